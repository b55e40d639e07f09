"""Which emitter the frames show to be the UAV, and how its symbols are turned."""

from dataclasses import dataclass

from cu_receiver.link.deframer import Decoded
from cu_receiver.link.frames import Body
from cu_receiver.link.layout import frame_turns
from cu_receiver.waveform import Modulation

# The UAV's role is open to another emitter after this many frames' time without a good one.
_HOLD_FRAMES = 25


@dataclass(frozen=True)
class _Claim:
    emitter_id: int
    burst_id: int
    quarter_turns: int
    fresh_until_sample: int
    """From then on, another emitter's new frames take the role."""
    heard_until_sample: int
    """From then on, another emitter's repeated frames may take it too."""


class FrameRoles:
    """The first emitter with a good frame is the UAV for as long as it keeps sending them.

    Under a key, a later burst takes the role at once: the earlier one can only be a recording.
    A repeater yields the role at once too, to the emitter that it copies.
    """

    def __init__(self, modulation: Modulation, *, keyed: bool) -> None:
        self._modulation = modulation
        self._keyed = keyed
        self._claim: _Claim | None = None
        self.uav_burst_id: int | None = None
        self._last_repeats: dict[int, tuple[int, int]] = {}
        self.impostor_ids: set[int] = set()
        self.repeater_ids: set[int] = set()

    @property
    def uav_id(self) -> int | None:
        return self._claim.emitter_id if self._claim else None

    @property
    def quarter_turns(self) -> int:
        return self._claim.quarter_turns if self._claim else 0

    def accepted(self, decoded: Decoded, body: Body) -> None:
        self.impostor_ids.discard(decoded.emitter_id)
        held = self._claim
        if (
            held is None
            or held.emitter_id == decoded.emitter_id
            or held.fresh_until_sample < decoded.sample
            or (self._keyed and held.burst_id < body.burst_id)
        ):
            self._grant(decoded, body, _expiry_sample(decoded))

    def repeated(self, decoded: Decoded, body: Body, latest_burst_id: int) -> None:
        """An authentic frame that was heard before: the UAV's own loop, or a recording of it.

        No frame tells those apart. So a loop of the UAV's burst gets the role only while nobody
        else has it, and yields to any new frame. After a restart, the UAV's burst is taken to be
        the latest one, once an emitter is seen to start it over.
        """
        emitter_id, held = decoded.emitter_id, self._claim
        last_burst_id, last_sequence = self._last_repeats.get(emitter_id, (None, 0))
        self._last_repeats[emitter_id] = (body.burst_id, body.sequence)
        starts_over = last_burst_id == body.burst_id and body.sequence <= last_sequence
        is_uav_burst = body.burst_id == self.uav_burst_id or (
            starts_over and body.burst_id == latest_burst_id
        )
        if held and held.emitter_id == emitter_id:
            self._grant(decoded, body, held.fresh_until_sample)
        elif is_uav_burst and (held is None or held.heard_until_sample < decoded.sample):
            self._grant(decoded, body, fresh_until_sample=decoded.sample - 1)
        else:
            self.impostor_ids.add(emitter_id)

    def copied(self, copy: Decoded, original: Decoded, body: Body) -> None:
        """Another emitter has just sent this frame."""
        if copy.emitter_id == self.uav_id:
            self._grant(original, body, _expiry_sample(original))
        self.impostor_ids.add(copy.emitter_id)
        self.repeater_ids.add(copy.emitter_id)

    def forged(self, emitter_id: int) -> None:
        self.forget(emitter_id)
        self.impostor_ids.add(emitter_id)

    def forget(self, emitter_id: int) -> None:
        self.impostor_ids.discard(emitter_id)
        self.repeater_ids.discard(emitter_id)
        self._last_repeats.pop(emitter_id, None)
        if emitter_id == self.uav_id:
            self._claim = None

    def _grant(self, decoded: Decoded, body: Body, fresh_until_sample: int) -> None:
        self.impostor_ids.discard(decoded.emitter_id)
        self.repeater_ids.discard(decoded.emitter_id)
        self.uav_burst_id = body.burst_id
        sent_turns = frame_turns(body.sequence, self._modulation)
        self._claim = _Claim(
            emitter_id=decoded.emitter_id,
            burst_id=body.burst_id,
            quarter_turns=(decoded.quarter_turns - sent_turns) % 4,
            fresh_until_sample=fresh_until_sample,
            heard_until_sample=_expiry_sample(decoded),
        )


def _expiry_sample(decoded: Decoded) -> int:
    return decoded.end_sample + _HOLD_FRAMES * (decoded.end_sample - decoded.sample)
