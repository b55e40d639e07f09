"""The jammers on the air: as message entries, in words, and what would help against them."""

from collections.abc import Iterable
from typing import Any

from cu_receiver.channel import Role
from cu_receiver.report import Interference, JammerKind, Report
from cu_receiver.support.decibels import reported_db
from cu_receiver.support.units import format_hz

LOWER_CODE_RATE = "Send at a lower code rate if there is one: transmit --code-rate 1/2."
HIDDEN_NOISE = (
    "Wideband noise that was there from the start looks like the radio's own:"
    " --noise-floor tells them apart, and a second antenna would null it."
)

_NAMES = {"ofdm": "OFDM", "fm": "FM"}
_STEADY_DUTY = 0.95  # a gap shorter than this is more likely a fade than a pause


def uav_power(report: Report) -> float | None:
    return next((each.power for each in report.channel.emitters if each.role is Role.UAV), None)


def numbered(jammers: Iterable[Interference]) -> dict[tuple[JammerKind, int], Interference]:
    """By kind, and by number from 1 among those of that kind."""
    found: dict[tuple[JammerKind, int], Interference] = {}
    for jammer in jammers:
        found[jammer.kind, 1 + sum(kind is jammer.kind for kind, _ in found)] = jammer
    return found


def as_entry(jammer: Interference, uav_power: float | None) -> dict[str, Any]:
    """An item of `interference` in a `stats` message."""
    return {
        "kind": jammer.kind,
        "power_db": reported_db(jammer.power),
        "over_uav_db": reported_db(jammer.power / uav_power) if uav_power else None,
        "bandwidth_hz": round(jammer.bandwidth_hz, 0),
        "centre_hz": round(jammer.centre_hz, 0),
        "duty": round(jammer.duty, 3),
        "cancelled_db": round(jammer.cancelled_db, 1),
    }


def kind_name(kind: str) -> str:
    return _NAMES.get(kind, kind.replace("_", " "))


def facts(entry: dict[str, Any]) -> list[str]:
    """What is known of one jammer, a phrase for each figure."""
    phrases = []
    if (over_db := entry.get("over_uav_db")) is not None:
        phrases.append(f"{abs(over_db):.0f} dB {'below' if over_db < 0 else 'above'} the UAV")
    elif entry.get("power_db") is not None:
        phrases.append(f"at {entry['power_db']:z.0f} dB")
    if (centre_hz := entry.get("centre_hz")) is not None:
        width_khz = round((entry.get("bandwidth_hz") or 0) / 1e3)
        place = f"at {centre_hz / 1e3:+z,.0f} kHz"
        phrases.append(f"{width_khz:,} kHz wide {place}" if width_khz else place)
    if (duty := entry.get("duty")) is not None:
        phrases.append("steady" if duty > _STEADY_DUTY else f"{duty:.0%} duty")
    if (cancelled_db := entry.get("cancelled_db")) is not None:
        depth_db = round(cancelled_db)
        phrases.append(f"cancelled by {depth_db} dB" if depth_db > 0 else "not cancelled")
    return phrases


def describe(entry: dict[str, Any]) -> str:
    return ", ".join([kind_name(entry["kind"]), *facts(entry)])


def remedy(jammers: Iterable[Interference], antennas: int, live_antennas: int) -> str:
    """A sentence on the jammer of which most is left."""
    worst = max(jammers, key=lambda each: each.power * each.duty * 10 ** (-each.cancelled_db / 10))
    if live_antennas < antennas:
        return "One antenna is dead: mend it, since two can null a jammer."
    if worst.kind in (JammerKind.NARROWBAND, JammerKind.TONE):
        place = format_hz(round(worst.centre_hz, -3))
        return f"The jammer lies {place} from the link's centre: move the link away from it."
    if worst.kind is JammerKind.PULSED and antennas == 1:
        return (
            "Pulses that are in step with the interleaver spoil every frame: any other code rate"
            " breaks the step. A second antenna would null them."
        )
    if antennas > 1:
        return (
            "Two antennas null one jammer, and only from another direction than the UAV's:"
            " move them or turn the pair, or send with more power."
        )
    if worst.kind is JammerKind.NOISE:
        return "One antenna cannot remove wideband noise: a second one would null it."
    return "A second antenna would null the jammer. A directional one, or more power, would help."
