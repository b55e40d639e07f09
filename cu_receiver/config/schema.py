"""The one table of options. Each field of `Config` is a config key and a flag at once."""

# ruff: noqa: RUF009  (`_option` is `field` by another name)

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from cu_receiver.config import kinds
from cu_receiver.errors import InputError
from cu_receiver.outputs.endpoints import DEFAULT_PUBLISH, is_local
from cu_receiver.settings import MAX_CCCM_WINDOW_S, MIN_CCCM_WINDOW_S, Detector, Estimator, Settings
from cu_receiver.waveform import PULSES, Modulation, Waveform


@dataclass(frozen=True)
class Option:
    key: str
    """`section.name` in the config file."""
    flag: str | None
    """None for the source, which is an argument on the command line."""
    kind: kinds.Kind
    help: str
    default: object


def _option(key: str, flag: str | None, kind: kinds.Kind, help: str, default: object = None) -> Any:
    return field(default=default, metadata={"option": Option(key, flag, kind, help, default)})


@dataclass(frozen=True, kw_only=True)
class Config:
    """Everything that a user can set. None stands for "not given"."""

    # fmt: off
    source: str | None = _option(
        "source.name", None, kinds.TEXT, "A recording, - for stdin, soapy:ARGS or pluto:URI.")
    sample_rate_hz: float | None = _option(
        "source.sample_rate_hz", "--sample-rate", kinds.FREQUENCY,
        "The source's rate, such as 2.5M.")
    frequency_hz: float | None = _option(
        "source.frequency_hz", "--frequency", kinds.FREQUENCY,
        "The frequency on the air, such as 2.4G.")
    channels: tuple[int, ...] | None = _option(
        "source.channels", "--channels", kinds.CHANNELS,
        "The channels to use, such as 0,1 for two antennas. Unless given, a radio's first,"
        " and both of a recording that has two.")

    format: str | None = _option(
        "recording.format", "--format", kinds.TEXT,
        "The sample type, such as cf32_le, ci16_le or cu8.")
    swap_iq: bool = _option(
        "recording.swap_iq", "--swap-iq", kinds.SWITCH, "Swap a recording's I and Q.", False)

    gain_db: float | None = _option(
        "radio.gain_db", "--gain", kinds.DECIBELS, "The radio's gain.")
    bandwidth_hz: float | None = _option(
        "radio.bandwidth_hz", "--bandwidth", kinds.FREQUENCY, "The radio's analogue bandwidth.")
    antenna: str | None = _option(
        "radio.antenna", "--antenna", kinds.TEXT, "The radio's input, such as RX2.")
    clock_ppm: float | None = _option(
        "radio.clock_ppm", "--clock-ppm", kinds.number("PPM", -1000, 1000),
        "The known error of the radio's clock.")
    tune_offset_hz: float | None = _option(
        "radio.tune_offset_hz", "--tune-offset", kinds.SHIFT,
        "Tune this far from the link, to keep DC out of it.")
    downconverter_lo_hz: float | None = _option(
        "radio.downconverter_lo_hz", "--downconverter-lo", kinds.FREQUENCY,
        "The LO of a downconverter before the radio.")
    inverted: bool | None = _option(
        "radio.inverted", "--inverted", kinds.SWITCH, "The downconverter inverts the spectrum.")

    subcarriers: int = _option(
        "waveform.subcarriers", "--subcarriers", kinds.INTEGER,
        "The FFT size: a power of two, 8 to 256.", Waveform.subcarriers)
    prefix: int = _option(
        "waveform.prefix", "--prefix", kinds.INTEGER,
        "The cyclic prefix, in samples.", Waveform.prefix)
    waveform_rate_hz: float = _option(
        "waveform.rate_hz", "--waveform-rate", kinds.FREQUENCY,
        "The link's own sample rate.", Waveform.rate_hz)
    unused: tuple[int, ...] = _option(
        "waveform.unused", "--unused", kinds.BINS,
        "FFT bins that carry nothing, such as 0,7..9.", ())
    modulation: str = _option(
        "waveform.modulation", "--modulation", kinds.choice(Modulation),
        "The UAV's constellation. A jammer's is found from the samples.", "bpsk")

    los_doppler_hz: float | None = _option(
        "receiver.los_doppler_hz", "--los-doppler", kinds.SHIFT,
        "The frequency of the UAV's line-of-sight path at the start, carrier error included.")
    offset_hz: float = _option(
        "receiver.offset_hz", "--offset", kinds.SHIFT,
        "Where the link's centre sits in the captured band.", 0.0)
    detector: str = _option(
        "receiver.detector", "--detector", kinds.choice(Detector),
        "sic is the paper's Algorithm 1; mmse and unaware are its baselines.", "auto")
    estimator: str = _option(
        "receiver.estimator", "--estimator", kinds.choice(Estimator),
        "cccm is the paper's Algorithms 2 and 3, with no decision fed back.", "decisions")
    cccm_window_s: float = _option(
        "receiver.cccm_window_s", "--cccm-window",
        kinds.number("SECONDS", MIN_CCCM_WINDOW_S, MAX_CCCM_WINDOW_S),
        "The length of the cccm estimator's sliding window.", Settings.cccm_window_s)
    pulse: str | None = _option(
        "receiver.pulse", "--pulse", kinds.choice(PULSES),
        "The DAC and ADC pulse, for reported delays and gains only.")
    noise_floor_db: float | None = _option(
        "receiver.noise_floor_db", "--noise-floor", kinds.DECIBELS,
        "The radio's own noise power, in dB of the input's units. More is a jammer.")

    framed: bool | None = _option(
        "link.framed", "--framed", kinds.SWITCH,
        "Decode frames and files. A files folder or a key implies it.")
    files_dir: Path | None = _option(
        "link.files_dir", "--files-dir", kinds.FOLDER, "Where delivered files go.")
    key_file: Path | None = _option(
        "link.key_file", "--key-file", kinds.FILE, "The shared key that authenticates frames.")
    require_key: bool = _option(
        "link.require_key", "--require-key", kinds.SWITCH,
        "Refuse to start without a key, so that frames are never taken on trust.", False)

    bits: Path | None = _option(
        "output.bits", "--bits", kinds.FILE, "Write the UAV's bits, MSB first; - for stdout.")
    diagnostics: Path | None = _option(
        "output.diagnostics", "--diagnostics", kinds.FILE,
        "Write every message's header as JSON lines; - for stdout.")

    publish: str = _option(
        "daemon.publish", "--publish", kinds.ENDPOINT,
        "Where messages are published.", DEFAULT_PUBLISH)
    publish_bytes: str | None = _option(
        "daemon.publish_bytes", "--publish-bytes", kinds.ENDPOINT,
        "Also publish the bits as plain bytes, for GNU Radio's ZMQ SUB Source.")
    control: str | None = _option(
        "daemon.control", "--control", kinds.ENDPOINT,
        "Take status queries and changes of Doppler, gain and frequency here.")
    metrics: tuple[str, int] | None = _option(
        "daemon.metrics", "--metrics", kinds.ADDRESS, "Serve Prometheus metrics here.")
    fast: bool = _option(
        "daemon.fast", "--fast", kinds.SWITCH,
        "Replay a recording flat out, not at its own pace.", False)
    wait_for_subscriber: bool = _option(
        "daemon.wait_for_subscriber", "--wait-for-subscriber", kinds.SWITCH,
        "Read no samples until someone has subscribed.", False)
    buffer_s: float | None = _option(
        "daemon.buffer_s", "--buffer", kinds.number("SECONDS", 0.05, 60),
        "How much signal the ring buffer holds: unless given, 4 s or at most 112 MB.")
    on_file: tuple[str, ...] | None = _option(
        "daemon.on_file", "--on-file", kinds.COMMAND,
        "Run this on each file that arrives, with its path as the last argument and no shell.")
    on_file_timeout_s: float = _option(
        "daemon.on_file_timeout_s", "--on-file-timeout", kinds.number("SECONDS", 0.1, 86400),
        "Kill that command after this long.", 60.0)
    log_level: str = _option(
        "daemon.log_level", "--log-level", kinds.choice(("debug", "info", "warning", "error")),
        "The least level that is logged.", "info")

    curve_key_file: Path | None = _option(
        "curve.key_file", "--curve-key", kinds.FILE,
        "The daemon's .key_secret file, from `cu-receiver keygen`. Turns CURVE on.")
    curve_clients_dir: Path | None = _option(
        "curve.clients_dir", "--curve-clients", kinds.FOLDER,
        "A folder with the .key file of each allowed client.")

    snapshots_dir: Path | None = _option(
        "snapshots.dir", "--snapshots-dir", kinds.FOLDER,
        "Save the signal around each loss of lock and jammer's onset here.")
    snapshot_before_s: float = _option(
        "snapshots.before_s", "--snapshot-before", kinds.number("SECONDS", 0, 60),
        "How much to save before the event.", 2.0)
    snapshot_after_s: float = _option(
        "snapshots.after_s", "--snapshot-after", kinds.number("SECONDS", 0, 60),
        "How much to save after it.", 1.0)
    snapshot_quota_mb: float = _option(
        "snapshots.quota_mb", "--snapshot-quota", kinds.number("MB", 0.1, 1e7),
        "The oldest snapshots are deleted to stay within this size.", 1000.0)
    # fmt: on

    file: Path | None = None
    """The config file that was read, which no output may overwrite."""

    def __post_init__(self) -> None:
        _ = self.waveform
        if (self.curve_key_file is None) != (self.curve_clients_dir is None):
            raise InputError("CURVE needs both --curve-key and --curve-clients")
        if self.control and not is_local(self.control) and self.curve_key_file is None:
            raise InputError(
                f"anyone on the network could steer the receiver at {self.control}:"
                " keep --control on 127.0.0.1, or add --curve-key and --curve-clients"
            )
        if self.curve_key_file and self.publish_bytes and not is_local(self.publish_bytes):
            raise InputError("--publish-bytes cannot use CURVE, so keep it on 127.0.0.1")

    @property
    def decodes_frames(self) -> bool:
        """`framed` if it is given. Otherwise a files folder or a key implies frames."""
        if self.framed is not None:
            return self.framed
        return self.files_dir is not None or self.key_file is not None or self.require_key

    @property
    def waveform(self) -> Waveform:
        return Waveform(
            subcarriers=self.subcarriers,
            prefix=self.prefix,
            rate_hz=self.waveform_rate_hz,
            unused=self.unused,
            modulation=Modulation(self.modulation),
        )


OPTIONS: dict[str, Option] = {
    each.name: each.metadata["option"] for each in fields(Config) if each.metadata
}
"""Every option, by the name of its field in `Config`."""
