"""Which emitter is the UAV: by its frames, by its line-of-sight Doppler, or by being alone."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from cu_receiver.channel import Path, Role
from cu_receiver.link.results import LinkReport

# A path this near the hint settles it, and a rival cannot take the role over.
_SURE_HZ = 15.0
# How far off a lone emitter may be, and how far one that is three times nearer than its rival.
_ALONE_HZ, _NEARER_HZ = 60.0, 250.0
_AGEING_HZ_PER_S = 30.0
_HINT_ERROR_HZ = 10.0  # so an echo never beats a line of sight that is as near as promised
_AS_STRONG = 0.85  # in amplitude; fading and the pulse blur the order of paths within 1.4 dB
# An emitter is compared with a hint only for this long, as its Doppler then drifts away.
_COMPARING_S = 0.5
_REMEMBERED = 16


@dataclass(frozen=True, eq=False)
class Hint:
    doppler_hz: float
    sample: int


@dataclass
class _Record:
    since_sample: int
    miss_hz: float = float("inf")
    echo_miss_hz: float = float("inf")
    beaten: bool = False
    """It has been on the air beside the UAV."""


class Roles:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._hint: Hint | None = None
        self._records: dict[int, _Record] = {}
        self._uav_id: int | None = None

    def assign(
        self, emitters: Mapping[int, Sequence[Path]], sample: int, hint: Hint | None,
        link: LinkReport | None, foreign: Set[int | None] = frozenset(),
    ) -> dict[int, Role]:  # fmt: skip
        """The role of each emitter now on the air, given its paths at `sample`.

        The `foreign` ones send another constellation than the UAV's.
        """
        self._compare(emitters, sample, hint)
        ruled_out = {*foreign, *(link.impostor_ids if link else ())}
        candidates = [number for number in emitters if number not in ruled_out]
        if link and link.uav_id is not None and link.uav_id in emitters:
            uav_id: int | None = link.uav_id
        elif link and link.impostor_ids and hint is None and self._uav_id not in candidates:
            uav_id = None  # the UAV may be the one with the wrong key, so being left proves nothing
        else:
            uav_id = self._choose(candidates, sample)
        if uav_id is None:
            unsure = len(candidates) > 1
            return dict.fromkeys(emitters, Role.UNKNOWN if unsure else Role.JAMMER)
        self._uav_id = uav_id
        for number in emitters:
            self._records[number].beaten = number != uav_id
        return {number: Role.UAV if number == uav_id else Role.JAMMER for number in emitters}

    def doubt(self, roles: Mapping[int, Role]) -> str | None:
        """What is missing, if emitters are on the air and any of them might be the UAV."""
        if Role.UAV in roles.values() or all(self._records[number].beaten for number in roles):
            return None
        if self._hint is None:
            return (
                "two emitters are on the air, and nothing says which is the UAV: "
                "give its line-of-sight Doppler with --los-doppler, or use --framed"
            )
        miss_hz = min(self._records[number].miss_hz for number in roles)
        return (
            f"no emitter has a path clearly at the line-of-sight Doppler of "
            f"{self._hint.doppler_hz:.0f} Hz (the nearest is {miss_hz:.0f} Hz away): "
            "check --los-doppler, which includes the carrier error"
        )

    def _compare(
        self, emitters: Mapping[int, Sequence[Path]], sample: int, hint: Hint | None
    ) -> None:
        if hint is not self._hint:
            self._hint = hint
            self._records = {n: _Record(sample, beaten=r.beaten) for n, r in self._records.items()}
        for number, paths in emitters.items():
            record = self._records[number] = self._records.pop(number, _Record(sample))
            fresh = sample - record.since_sample < _COMPARING_S * self._rate_hz
            if hint and (fresh or record.miss_hz == float("inf")):
                age_s = min((sample - hint.sample) / self._rate_hz, 2 * _COMPARING_S)
                miss_hz, echo_miss_hz = _misses_hz(paths, hint.doppler_hz, age_s)
                record.miss_hz = min(record.miss_hz, miss_hz)
                record.echo_miss_hz = min(record.echo_miss_hz, echo_miss_hz)
        for number in list(self._records)[:-_REMEMBERED]:
            del self._records[number]

    def _choose(self, candidates: list[int], sample: int) -> int | None:
        records = self._records
        unbeaten = [number for number in candidates if not records[number].beaten]
        if self._hint is None:
            if self._uav_id in candidates:
                return self._uav_id
            return unbeaten[0] if len(unbeaten) == 1 else None
        ranked = sorted(candidates, key=lambda number: records[number].miss_hz)
        misses = [records[number].miss_hz for number in ranked]
        if not ranked:
            return None
        if self._uav_id in candidates:
            miss_hz = records[self._uav_id].miss_hz
            if miss_hz < max(_SURE_HZ, 2 * misses[0]) or misses[0] > _ALONE_HZ:
                return self._uav_id
        if len(unbeaten) == 1 and len(candidates) > 1 and misses[0] > _SURE_HZ:
            return unbeaten[0]  # the UAV has come back beside the jammer that it left
        slack_hz = min(_AGEING_HZ_PER_S * (sample - self._hint.sample) / self._rate_hz, _NEARER_HZ)
        if len(ranked) == 1:
            return ranked[0] if unbeaten and misses[0] < _ALONE_HZ + slack_hz else None
        faded = [number for number in unbeaten if records[number].echo_miss_hz < _SURE_HZ]
        if misses[0] > _ALONE_HZ and len(faded) == 1:
            return faded[0]  # one of them is the UAV, so its line of sight must be partly blocked
        clear = misses[0] < _ALONE_HZ or 3 * misses[0] < min(misses[1], 3 * (_NEARER_HZ + slack_hz))
        return ranked[0] if clear else None


def _misses_hz(paths: Sequence[Path], doppler_hz: float, age_s: float) -> tuple[float, float]:
    """How far its line of sight was from the hint when that was given, and how far any path was.

    The line of sight is the strongest path, unless a weaker one meets the hint almost exactly.
    """
    strongest = max(abs(path.gain) for path in paths)
    misses = [abs(path.doppler_hz - path.drift_hz_per_s * age_s - doppler_hz) for path in paths]
    as_line_of_sight = (
        miss_hz if abs(path.gain) >= _AS_STRONG * strongest else _HINT_ERROR_HZ + 25 * miss_hz
        for path, miss_hz in zip(paths, misses, strict=True)
    )
    return min(as_line_of_sight), min(misses)
