"""Which emitter the frames show to be the UAV, and with what polarity."""

from dataclasses import dataclass

from cu_receiver.link.deframer import Decoded
from cu_receiver.link.frames import Body

# The UAV's role is open to another emitter after this many frames' time without a good one.
_PATIENCE_FRAMES = 25


@dataclass(frozen=True)
class _Claim:
    emitter_id: int
    burst_id: int
    expiry_sample: int
    inverted: bool


class Roles:
    """The first emitter with a good frame is the UAV for as long as it keeps sending them.

    Under a key, a later burst takes the role at once: the earlier one can only be a recording.
    """

    def __init__(self, *, keyed: bool) -> None:
        self._keyed = keyed
        self._claim: _Claim | None = None
        self.impostor_ids: set[int] = set()

    @property
    def uav_id(self) -> int | None:
        return self._claim.emitter_id if self._claim else None

    @property
    def inverted(self) -> bool:
        return self._claim is not None and self._claim.inverted

    def accepted(self, decoded: Decoded, body: Body) -> None:
        self.impostor_ids.discard(decoded.emitter_id)
        held = self._claim
        if (
            held is None
            or held.emitter_id == decoded.emitter_id
            or held.expiry_sample < decoded.sample
            or (self._keyed and held.burst_id < body.burst_id)
        ):
            patience = _PATIENCE_FRAMES * (decoded.end_sample - decoded.sample)
            inverted = decoded.negated != (body.sequence % 2 == 1)
            self._claim = _Claim(
                decoded.emitter_id, body.burst_id, decoded.end_sample + patience, inverted
            )

    def forged(self, emitter_id: int) -> None:
        self.forget(emitter_id)
        self.impostor_ids.add(emitter_id)

    def replayed(self, emitter_id: int) -> None:
        """The UAV itself may play its burst in a loop, and keeps its role if it does."""
        if emitter_id != self.uav_id:
            self.impostor_ids.add(emitter_id)

    def forget(self, emitter_id: int) -> None:
        self.impostor_ids.discard(emitter_id)
        if emitter_id == self.uav_id:
            self._claim = None
