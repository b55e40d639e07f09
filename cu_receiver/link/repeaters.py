"""Tells a repeater by its frames: they are those that another emitter sent a moment before."""

from cu_receiver.link.deframer import Decoded

# Half of the shortest burst. A later copy could as well be the start of the sender's next loop.
MAX_DELAY_S = 0.2


class RecentFrames:
    """The frames that were accepted lately. They must come in the order of their ends."""

    def __init__(self, rate_hz: float) -> None:
        self._max_delay_samples = MAX_DELAY_S * rate_hz
        self._frames: dict[bytes, Decoded] = {}

    def add(self, decoded: Decoded) -> None:
        self._frames.pop(decoded.frame, None)
        self._frames[decoded.frame] = decoded
        while self._is_too_old(oldest := next(iter(self._frames.values())), decoded):
            del self._frames[oldest.frame]

    def original_of(self, decoded: Decoded) -> Decoded | None:
        earlier = self._frames.get(decoded.frame)
        if earlier is None or earlier.emitter_id == decoded.emitter_id:
            return None
        return None if self._is_too_old(earlier, decoded) else earlier

    def forget(self, emitter_id: int) -> None:
        self._frames = {
            frame: each for frame, each in self._frames.items() if each.emitter_id != emitter_id
        }

    def _is_too_old(self, earlier: Decoded, now: Decoded) -> bool:
        return now.end_sample - earlier.end_sample > self._max_delay_samples
