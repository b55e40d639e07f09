"""A finished run in a few lines of plain words."""

from cu_receiver.link.results import FileStatus, LinkTotals
from cu_receiver.outputs import jammers
from cu_receiver.outputs.conditions import HARMFUL_CLIPPING
from cu_receiver.outputs.tally import Tally
from cu_receiver.report import EventKind
from cu_receiver.settings import Settings
from cu_receiver.support.decibels import reported_db
from cu_receiver.support.units import format_hz, format_rate

COMPILING = "Compiling the kernels for this machine. This happens once, and takes about a minute."

# Blind acquisition needs about this much signal.
_ENOUGH_BLOCKS = 2000
_WHOLE_TIME_SHARE = 0.9  # a jammer is first reported a hop or two after it starts


def summarise(
    tally: Tally, settings: Settings, elapsed_s: float, cause: str | None = None
) -> list[str]:
    """`cause` is why nothing was decoded, if a trial has shown it. It replaces any guess."""
    seconds = tally.samples / settings.waveform.rate_hz
    if not tally.locked_blocks and tally.link and tally.link.frames_rejected:
        verdict = "No new frames" if tally.link.files else "No link found"
        lines = [f"{verdict} in {seconds:.2f} s of signal.", _frames(tally.link, seconds)]
        return lines + [describe_file(status) for status in tally.incomplete.values()]
    if not tally.locked_blocks:
        lines = [f"No link found in {seconds:.2f} s of signal.", f"Seen: {_seen(tally)}."]
        lines += _air(tally)
        if known := cause or tally.ambiguity:
            return [*lines, f"Cause: {known}."]
        return [*lines, f"Check {_advice(tally, settings)}", *remedies(tally, settings)]
    lines = [
        f"Locked for {tally.locked_blocks / tally.blocks:.1%} of {seconds:.2f} s:"
        f" {tally.locked_bits:,} bits, {tally.locked_bits / seconds / 1e3:,.1f} kbit/s."
        f" Losses of lock: {tally.events[EventKind.LOSS]}. Gaps: {tally.events[EventKind.GAP]}.",
        _quality(tally),
        *_air(tally),
    ]
    if tally.guess:
        lines.append(f"Warning: {tally.guess}.")
    if cause:
        lines.append(f"No frames found. Cause: {cause}.")
    elif tally.link is not None:
        lines.append(_frames(tally.link, seconds))
    loses_frames = tally.link and (tally.link.frames_lost or not tally.link.frames)
    if tally.exit_status and loses_frames and not cause and tally.lasting_jammers():
        lines += [jammers.LOWER_CODE_RATE, *remedies(tally, settings)]
    lines.append(f"Took {elapsed_s:.2f} s: {seconds / elapsed_s:.1f} times real time.")
    return lines + [describe_file(status) for status in tally.incomplete.values()]


def describe_file(file: FileStatus) -> str:
    if file.complete:
        fate = f"saved as {file.path}" if file.path else "not saved: add --files-dir"
        return f"Received {file.name}, {file.size_bytes:,} bytes, {fate}"
    if not file.missing_bytes and file.size_bytes:
        return f"Incomplete: all of {file.name} was heard, but it is not stored: check the disk."
    return f"Incomplete: {file.name} lacks {file.missing_bytes:,} of {file.size_bytes:,} bytes."


def _quality(tally: Tally) -> str:
    figures = {
        "SNR {:.1f} dB": tally.snr_db.value,
        "SJR {:.1f} dB": tally.sjr_db.value,
        "estimated BER {:.1e}": tally.estimated_ber.value,
    }
    parts = [form.format(value) for form, value in figures.items() if value is not None]
    jammer = f"jammer: {' and '.join(sorted(tally.jammers))}" if tally.jammers else "no jammer"
    return ", ".join([*parts, jammer, *_clipping(tally)]) + "."


def _air(tally: Tally) -> list[str]:
    """A line for each jammer, and one for an antenna that is dead."""
    lines = []
    for jammer, share in tally.lasting_jammers().values():
        text = jammers.describe(jammers.as_entry(jammer, tally.uav_power.value))
        when = "" if share > _WHOLE_TIME_SHARE else f" for {share:.0%} of the time"
        lines.append(f"Jammer{when}: {text}.")
    if (live := tally.usual_live_antennas) < tally.antennas:
        lines.append(f"Only {live} of {tally.antennas} antennas gave a signal.")
    return lines


def remedies(tally: Tally, settings: Settings) -> list[str]:
    """What would help against the jammers of a run in which the link was not received."""
    if lasting := [jammer for jammer, _ in tally.lasting_jammers().values()]:
        return [jammers.remedy(lasting, tally.antennas, tally.usual_live_antennas)]
    only_noise = tally.input_power.value and not tally.most_emitters and not tally.jammers
    may_hide = only_noise and tally.antennas == 1 and settings.noise_floor_db is None
    return [jammers.HIDDEN_NOISE] if may_hide else []


def _frames(link: LinkTotals, seconds: float) -> str:
    if not link.frames and link.frames_rejected:
        repeats = link.frames_repeated == link.frames_rejected
        reason = "they were received before" if repeats else "the wrong key, or an impostor"
        return f"All {link.frames_rejected:,} frames were rejected: {reason}."
    if not link.frames:
        return (
            "No frames found: check that the UAV sends them with this waveform and --modulation,"
            " and that the spectrum is not mirrored."
        )
    return (
        f"{link.frames:,} frames, {link.frames_lost:,} lost, {link.frames_rejected:,} rejected,"
        f" {link.corrected_bits:,} bits corrected;"
        f" goodput {8 * link.payload_bytes / seconds / 1e3:,.1f} kbit/s."
    )


def _clipping(tally: Tally) -> list[str]:
    clipped = tally.clipped_fraction.value or 0.0
    return [f"{clipped:.0%} of samples clipped"] if clipped > HARMFUL_CLIPPING else []


def _seen(tally: Tally) -> str:
    level_db = reported_db(tally.input_power.value)
    if level_db is None:
        return "silence (every sample is zero or missing)"
    emitters = f"{tally.most_emitters or 'no'} emitter{'s' * (tally.most_emitters > 1)}"
    kinds = [f"interference ({kind})" for kind in sorted(tally.jammers)]
    parts = [f"a level of {level_db:.1f} dB", f"{emitters} of this waveform"]
    return ", ".join(parts + kinds + _clipping(tally))


def _advice(tally: Tally, settings: Settings) -> str:
    waveform = settings.waveform
    rate_hz = settings.source_rate_hz or waveform.rate_hz
    if tally.samples < _ENOUGH_BLOCKS * waveform.block_samples:
        enough_s = _ENOUGH_BLOCKS * waveform.block_samples / waveform.rate_hz
        return f"the length. Finding a link takes about {enough_s:.2g} s of signal."
    if not tally.input_power.value:
        return "that the radio was streaming, and --format."
    if _clipping(tally):
        return "the radio's gain: lower it until no samples are clipped."
    if tally.most_emitters:
        hint = "" if settings.los_doppler_hz is None else ", --los-doppler"
        return (
            f"--modulation (now {waveform.modulation}){hint},"
            " and that the UAV was on the air and within reach."
        )
    return (
        f"that the UAV was on the air, --sample-rate (now {format_rate(rate_hz)}), --format,"
        f" --offset (now {format_hz(settings.offset_hz)}), and that the link has"
        f" {waveform.subcarriers} subcarriers and a prefix of {waveform.prefix}"
        f" at {format_rate(waveform.rate_hz)}."
    )
