"""The daemon's figures and files in words, for `monitor` and `status`."""

from cu_receiver.outputs import jammers
from cu_receiver.outputs.messages import Header

_FIGURES = {
    "throughput_bps": ("throughput", "{:,.0f} bit/s"),
    "goodput_bps": ("goodput", "{:,.0f} bit/s"),
    "snr_db": ("SNR", "{:z.1f} dB"),
    "sjr_db": ("SJR", "{:z.1f} dB"),
    "jammer": ("jammer", "{}"),
    "estimated_ber": ("estimated BER", "{:.1e}"),
    "carrier_error_hz": ("carrier error", "{:z,.1f} Hz"),
    "clock_error_ppm": ("clock error", "{:z.1f} ppm"),
    "input_power_db": ("input level", "{:z.1f} dB"),
    "clipped_fraction": ("clipped", "{:.2%}"),
    "frames_lost": ("frames lost", "{:,}"),
    "lost_samples": ("samples lost", "{:,}"),
    "latency_s": ("latency", "{:z.2f} s"),
    "missed_messages": ("missed messages", "{:,}"),
}


def figures(stats: Header) -> list[tuple[str, str]]:
    """The name and the value of each one that is known."""
    known = [key for key in _FIGURES if stats.get(key) is not None]
    return [(_FIGURES[key][0], _FIGURES[key][1].format(stats[key])) for key in known]


def interference(stats: Header) -> list[str]:
    return [jammers.describe(entry) for entry in stats.get("interference", ())]


def antennas(stats: Header) -> str | None:
    """None for a single antenna, which goes without saying."""
    total = stats.get("antennas", 1)
    if total < 2:
        return None
    live = stats.get("live_antennas", total)
    return f"{total:.0f} antennas" if live >= total else f"{live:.0f} of {total:.0f} antennas alive"


def authentication(status: Header) -> str | None:
    if "authenticated" not in status:
        return None
    return "frames are authenticated" if status["authenticated"] else "frames are NOT authenticated"


def progress(file: Header) -> str:
    size = f"{file['size_bytes']:,} bytes"
    if file["complete"]:
        return f"arrived, {size}"
    done = f"{int(100 * file['fraction_done'])}% of {size}"
    if file["paused"]:
        return f"{done}, paused"
    return done if file.get("time_left_s") is None else f"{done}, {file['time_left_s']:.0f} s left"
