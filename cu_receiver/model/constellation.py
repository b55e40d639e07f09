"""Every constellation as one or two *rails*, the in-phase and the quadrature, of real levels."""

import math
from dataclasses import dataclass

from cu_receiver.waveform import Modulation, bits_per_rail, rails


@dataclass(frozen=True)
class Constellation:
    rails: int
    levels: int
    """On each rail: the odd multiples of `half_step`, centred on zero."""

    @property
    def half_step(self) -> float:
        """Half the distance between neighbouring levels, for symbols of unit mean power."""
        return math.sqrt(3 / (self.rails * (self.levels**2 - 1)))

    @property
    def entropy_nats(self) -> float:
        return self.rails * math.log(self.levels)


CONSTELLATIONS = {
    modulation: Constellation(rails(modulation), 2 ** bits_per_rail(modulation))
    for modulation in Modulation
}
