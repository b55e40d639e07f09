"""What the combiner did to a stretch of samples, for the operator."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Nulled:
    """A jammer that was taken out, as one antenna heard it within the waveform's band."""

    power: float
    """While it is on, in the input's units squared."""
    bandwidth_hz: float
    centre_hz: float
    """From the link's nominal centre."""
    duty: float
    depth_db: float
    """At least this: the noise that is left cannot be told from the jammer's remains."""


@dataclass(frozen=True, kw_only=True)
class Combining:
    antennas: int = 1
    """How many channels the source gives."""
    live_antennas: int = 1
    """Of two, those that give samples and are not deaf to a link that the other hears."""
    nulled: Nulled | None = None
