"""The one word that says how the receiver is doing, and a sentence that says why."""

from dataclasses import dataclass

from cu_receiver.channel import Role
from cu_receiver.outputs import jammers
from cu_receiver.outputs.conditions import HARMFUL_CLIPPING, Condition
from cu_receiver.report import Quality, Report, State
from cu_receiver.support.decibels import reported_db

_HOPELESS_BER = 0.1  # Shannon's limit for our strongest code, of rate 1/2, with hard decisions.
_STRAINING_BER = 0.01  # About where the default code, of rate 5/6, loses most frames.
_NOTABLE_LOSS = 0.01


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Counts and shares are those of the last few seconds."""

    preparing: str | None = None
    """What the daemon is doing before it reads its source."""
    waiting_for: str | None = None
    stalled: tuple[str, ...] = ()
    overloaded: bool = False
    dropping: bool = False
    """A backlog has lately been dropped. Until then the receiver may still catch up."""
    decoded_share: float = 1.0
    """Signal decoded, over time gone by."""
    lost_share: float = 0.0
    report: Report | None = None
    ambiguity: str | None = None
    frames: int | None = None
    """Good frames, and authentic ones that were heard before. None if too early to say."""
    foreign_frames: int = 0
    keyed: bool = False
    knows_noise_floor: bool = False


def condition_of(seen: Evidence) -> tuple[Condition, str]:
    """The first fault on the way from the radio to the frames hides those behind it."""
    if seen.preparing:
        return Condition.STARTING, _sentence(seen.preparing)
    if stuck := [name for name in seen.stalled if name != "capture"]:
        thread = stuck[-1].replace("_", " ")
        return Condition.STALLED, f"The {thread} thread is stuck, and nothing is being decoded."
    if seen.waiting_for:
        return Condition.NO_RADIO, _sentence(seen.waiting_for)
    if seen.stalled:
        return Condition.NO_RADIO, "The source has stopped giving samples."
    if seen.overloaded:
        return Condition.OVERLOADED, _overload(seen)
    if seen.report is None:
        return Condition.SEARCHING, "Listening to the first samples."
    condition, reason = _on_the_air(seen, seen.report)
    quality = seen.report.quality
    if (clipped := quality.clipped_fraction) > HARMFUL_CLIPPING:
        reason += f" {clipped:.0%} of the samples are clipped: lower the gain."
    if condition is not Condition.JAMMED and quality.live_antennas < quality.antennas:
        reason += " One antenna is dead."
    if seen.lost_share > _NOTABLE_LOSS:
        reason += f" The source lost {seen.lost_share:.0%} of the latest samples."
    return condition, reason


def _overload(seen: Evidence) -> str:
    rest = "drops the rest" if seen.dropping else "is falling behind"
    return (
        f"This computer decodes {min(seen.decoded_share, 1):.0%} of the signal in time, and {rest}."
        " Free some CPU, or lower the sample rate."
    )


def _on_the_air(seen: Evidence, report: Report) -> tuple[Condition, str]:
    quality = report.quality
    if seen.keyed and seen.foreign_frames and not seen.frames:
        return Condition.WRONG_KEY, (
            "Frames arrive, but none carries our key. The UAV has another key or none,"
            " or the sender is an impostor."
        )
    if quality.state is State.LOCKED:
        return _locked(seen, quality)
    if seen.ambiguity:
        return Condition.SEARCHING, _sentence(seen.ambiguity)
    if any(emitter.role is Role.UNKNOWN for emitter in report.channel.emitters):
        return Condition.SEARCHING, "Emitters are on the air, and none has shown itself as the UAV."
    if quality.jammer:
        return Condition.JAMMED, (
            f"Only {_jammer(quality)} can be heard. The UAV is too far below it, or is not sending."
            + _remedy(quality)
        )
    if (level_db := reported_db(quality.input_power)) is None:
        return Condition.SEARCHING, "Every sample is zero or missing."
    absent = "The UAV is no longer heard" if quality.state is State.LOST else "No UAV is heard"
    reason = f"{absent}, and no jammer stands out. The input level is {level_db:.0f} dB."
    if quality.state is State.SEARCHING and quality.antennas == 1 and not seen.knows_noise_floor:
        reason += f" {jammers.HIDDEN_NOISE}"
    return Condition.SEARCHING, reason


def _locked(seen: Evidence, quality: Quality) -> tuple[Condition, str]:
    ber = quality.estimated_ber or 0.0
    if quality.jammer and ber > _HOPELESS_BER and not seen.frames:
        reason = f"The UAV is heard, but {_jammer(quality)} spoils {ber:.0%} of its bits."
        return Condition.JAMMED, reason + _remedy(quality)
    reason = (
        f"Receiving the UAV through {_jammer(quality)}."
        if quality.jammer
        else "Receiving the UAV, with no jammer."
    )
    if seen.frames == 0:
        reason += " No frames are being decoded."
        if ber > _STRAINING_BER:
            reason += f" {jammers.LOWER_CODE_RATE}{_remedy(quality)}"
    return Condition.LOCKED, reason


def _jammer(quality: Quality) -> str:
    kind = jammers.kind_name(str(quality.jammer))
    jammer = f"{'an' if kind in ('OFDM', 'FM') else 'a'} {kind} jammer"
    if quality.sjr_db is None:
        return jammer
    relation = "louder" if quality.sjr_db < 0 else "weaker"
    return f"{jammer} that is {abs(quality.sjr_db):.0f} dB {relation}"


def _remedy(quality: Quality) -> str:
    """With a space before it, or else empty."""
    if not quality.interference:
        return ""
    return " " + jammers.remedy(quality.interference, quality.antennas, quality.live_antennas)


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:].rstrip(".") + "."
