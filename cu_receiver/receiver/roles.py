"""Which emitter is the UAV: by its frames, by its line-of-sight Doppler, or by being alone."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from cu_receiver.channel import Path, Role
from cu_receiver.link.results import LinkReport

# A "miss" is the distance of an emitter's line of sight from the hint.
_HINT_ERROR_HZ = 10.0  # what the manual asks of a hint
_DOPPLER_ERROR_HZ = 5.0  # the allowance for our own estimate of a line of sight
_DECISIVE_MISS_HZ = _HINT_ERROR_HZ + _DOPPLER_ERROR_HZ  # no rival takes the role from one so near
_MAX_MISS_HZ = 60.0  # for an emitter that has no rival to be compared with
_MAX_CLEAR_MISS_HZ = 250.0  # for one that is clearly nearer than its rival
_CLEARLY_NEARER = 3.0  # the ratio of their misses
_HINT_AGEING_HZ_PER_S = 30.0  # the allowance for a UAV that manoeuvres after the hint is given
_MIN_LOS_AMPLITUDE = 0.85  # of the strongest path's; fading and the pulse blur 1.4 dB of order
_ECHO_MISS_WEIGHT = 25.0  # so a weaker path is within _MAX_MISS_HZ only if it is within 2 Hz
_COMPARING_S = 0.5  # from an emitter's first hop; after that its Doppler has drifted
_EXACT_HZ = 0.3  # an echo comes so near to the hint by chance about once in a thousand
_MAX_RECORDS = 16  # four times the emitters that can be on the air at once


@dataclass(frozen=True, eq=False)
class Hint:
    doppler_hz: float
    sample: int


@dataclass
class _Record:
    since_sample: int
    miss_hz: float = float("inf")
    echo_miss_hz: float = float("inf")
    known_jammer: bool = False
    """It has been on the air beside the UAV."""
    rival_ids: Set[int] = frozenset()
    """The emitters that the hint alone ruled out when this one became the UAV."""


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
            self._records[link.uav_id].rival_ids = frozenset()
        elif link and link.impostor_ids and hint is None and self._uav_id not in candidates:
            uav_id = None  # the UAV may be the one with the wrong key, so being left proves nothing
        else:
            uav_id = self._choose(candidates, sample)
        if uav_id is None:
            unsure = len(candidates) > 1
            return dict.fromkeys(emitters, Role.UNKNOWN if unsure else Role.JAMMER)
        self._uav_id = uav_id
        for number in emitters:
            self._records[number].known_jammer = number != uav_id
        return {number: Role.UAV if number == uav_id else Role.JAMMER for number in emitters}

    def doubt(self, roles: Mapping[int, Role]) -> str | None:
        """What is missing, if no emitter on the air is the UAV for sure, and any might be."""
        if Role.UAV in roles.values():
            return self._doubt_of_choice()
        if all(self._records[number].known_jammer for number in roles):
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

    def _doubt_of_choice(self) -> str | None:
        """Why the UAV's role is a guess. A rival that falls silent does not settle it."""
        assert self._uav_id is not None
        uav = self._records[self._uav_id]
        rivals = [self._records[number] for number in uav.rival_ids if number in self._records]
        if self._hint is None or not rivals:
            return None
        rival_miss_hz = min(rival.miss_hz for rival in rivals)
        if rival_miss_hz >= max(_HINT_ERROR_HZ, uav.miss_hz) + _DOPPLER_ERROR_HZ:
            return None
        return (
            f"the line-of-sight Doppler of {self._hint.doppler_hz:.0f} Hz cannot tell two emitters "
            f"apart, so the bits may be the jammer's: the one taken for the UAV is "
            f"{uav.miss_hz:.0f} Hz from it, and the other {rival_miss_hz:.0f} Hz; "
            "only frames (--framed) can settle it"
        )

    def _compare(
        self, emitters: Mapping[int, Sequence[Path]], sample: int, hint: Hint | None
    ) -> None:
        if hint is not self._hint:
            self._hint = hint
            self._records = {
                number: _Record(sample, known_jammer=old.known_jammer, rival_ids=old.rival_ids)
                for number, old in self._records.items()
            }
        for number, paths in emitters.items():
            record = self._records[number] = self._records.pop(number, _Record(sample))
            fresh = sample - record.since_sample < _COMPARING_S * self._rate_hz
            if hint and (fresh or record.miss_hz == float("inf")):
                age_s = min((sample - hint.sample) / self._rate_hz, 2 * _COMPARING_S)
                miss_hz, echo_miss_hz = _misses_hz(paths, hint.doppler_hz, age_s)
                record.miss_hz = min(record.miss_hz, miss_hz)
                record.echo_miss_hz = min(record.echo_miss_hz, echo_miss_hz)
        for number in list(self._records)[:-_MAX_RECORDS]:
            del self._records[number]

    def _choose(self, candidates: list[int], sample: int) -> int | None:
        records = self._records
        undecided = [number for number in candidates if not records[number].known_jammer]
        if self._hint is None:
            if self._uav_id in candidates:
                return self._uav_id
            return undecided[0] if len(undecided) == 1 else None
        ranked = sorted(candidates, key=lambda number: records[number].miss_hz)
        misses = [records[number].miss_hz for number in ranked]
        if not ranked:
            return None
        if self._uav_id in candidates:
            miss_hz = records[self._uav_id].miss_hz
            if miss_hz < max(_DECISIVE_MISS_HZ, 2 * misses[0]) or misses[0] > _MAX_MISS_HZ:
                return self._uav_id
        if len(undecided) == 1 and len(candidates) > 1 and misses[0] > _DECISIVE_MISS_HZ:
            return undecided[0]  # the UAV has come back beside the jammer that it left
        age_s = (sample - self._hint.sample) / self._rate_hz
        slack_hz = min(_HINT_AGEING_HZ_PER_S * age_s, _MAX_CLEAR_MISS_HZ)
        if len(ranked) == 1:
            return ranked[0] if undecided and misses[0] < _MAX_MISS_HZ + slack_hz else None
        faded = [number for number in undecided if records[number].echo_miss_hz < _DECISIVE_MISS_HZ]
        if misses[0] > _MAX_MISS_HZ and len(faded) == 1:
            return faded[0]  # one of them is the UAV, so its line of sight must be partly blocked
        clear_hz = min(misses[1] / _CLEARLY_NEARER, _MAX_CLEAR_MISS_HZ + slack_hz)
        if misses[0] >= max(_MAX_MISS_HZ, clear_hz):
            return None
        records[ranked[0]].rival_ids = set(undecided) - {ranked[0]}
        return ranked[0]


def _misses_hz(paths: Sequence[Path], doppler_hz: float, age_s: float) -> tuple[float, float]:
    """How far its line of sight was from the hint when that was given, and how far any path was.

    The line of sight is the strongest path, unless a weaker one meets the hint almost exactly.
    """
    strongest = max(abs(path.gain) for path in paths)
    misses = [abs(path.doppler_hz - path.drift_hz_per_s * age_s - doppler_hz) for path in paths]
    as_line_of_sight = (
        miss_hz
        if abs(path.gain) >= _MIN_LOS_AMPLITUDE * strongest
        else _HINT_ERROR_HZ * min(1.0, miss_hz / _EXACT_HZ) + _ECHO_MISS_WEIGHT * miss_hz
        for path, miss_hz in zip(paths, misses, strict=True)
    )
    return min(as_line_of_sight), min(misses)
