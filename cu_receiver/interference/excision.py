"""The three defences together: subtract a carrier, notch a band, and distrust pulses."""

from dataclasses import dataclass

from cu_receiver.interference.carrier import Carrier, row_power
from cu_receiver.interference.notch import Notch
from cu_receiver.interference.pulses import Pulses
from cu_receiver.model.grid import column_power, in_time_order
from cu_receiver.report import Interference
from cu_receiver.support.arrays import Array, Floats, Samples
from cu_receiver.waveform import Waveform

_LEFT_SHARE = 0.002  # of a jammer that is subtracted; bursts of this much are no other jammer
_MISFIT_SHARE = 0.015  # of the cancelled emitters; their wrong symbols leave bursts of this much


@dataclass(frozen=True, eq=False)
class Excision:
    """What was found in one grid. Its series are in time order, the grid's margins included."""

    carrier: Carrier | None
    notch: Notch | None
    pulses: Pulses | None
    uncertain_power: float
    """How much of the rest went with the carrier. A notch only filters it, as a channel does."""

    @staticmethod
    def find(
        waveform: Waveform, grid: Floats, valid: Array, trusted: Array,
        tolerable_power: float = 0.0, cancelled_power: float = 0.0, expected: bool = False,
    ) -> "Excision | None":  # fmt: skip
        """The masks are by column. Interference under `tolerable_power` is left in.

        `cancelled_power` is that of the emitters that have been taken out of `grid`.
        `expected` says that a carrier is likely, which saves a first look.
        """
        period = waveform.block_samples
        samples, power = in_time_order(grid), column_power(grid)
        samples.reshape(-1, period)[~valid] = 0
        count = int(valid.sum()) * period
        carrier = Carrier.find(waveform, samples, power, trusted, tolerable_power, expected)
        notch = None
        if not (carrier and carrier.steady and carrier.wide):
            notch = Notch.find(waveform, samples, count, tolerable_power)
        # Narrow noise can be followed for a while, and a slow carrier fills a narrow band.
        if carrier and notch and carrier.steady and carrier.gain_nats > notch.gain_nats:
            notch = None
        if notch:
            samples -= notch.samples
            power = row_power(samples.reshape(-1, period))
            least = tolerable_power + _LEFT_SHARE * notch.power
            carrier = Carrier.find(waveform, samples, power, trusted, least)
        if carrier:
            samples -= carrier.samples
            least = tolerable_power + _LEFT_SHARE * carrier.power
            if not notch and (notch := Notch.find(waveform, samples, count, least)):
                samples -= notch.samples
            power = row_power(samples.reshape(-1, period))
        remains = _LEFT_SHARE * sum(found.power for found in (carrier, notch) if found)
        remains += _MISFIT_SHARE * cancelled_power
        pulses = Pulses.find(waveform, samples, power, trusted, tolerable_power + remains)
        if not (carrier or notch or pulses):
            return None
        share = carrier.absorbed_share if carrier else 0.0
        rest = float(power[trusted & ~pulses.hit if pulses else trusted].mean())
        return Excision(carrier, notch, pulses, share * rest)

    @property
    def subtracted(self) -> Samples | None:
        if self.carrier and self.notch:
            return self.carrier.samples + self.notch.samples
        found = self.carrier or self.notch
        return found.samples if found else None

    @property
    def subtracted_power(self) -> float:
        return sum(found.power for found in (self.carrier, self.notch) if found)

    def lost(self, omega: Floats, lag: int) -> Floats | None:
        """The share of each symbol's energy that is subtracted too. See `Carrier.lost`."""
        lost = self.carrier.lost(omega, lag) if self.carrier else None
        if self.notch:
            notched = self.notch.lost(omega)[:, None]
            return notched if lost is None else notched + lost * (1 - notched)
        return lost

    def describe(self, left_power: Floats) -> list[Interference]:
        """`left_power` is the residual's, by column."""
        found = [self.carrier.describe(left_power)] if self.carrier else []
        if self.notch:
            found.append(self.notch.describe())
        # What a hop or a fade leaves of a carrier is distrusted too, but is no second jammer.
        if self.pulses and self.pulses.power * self.pulses.duty > 0.02 * self.subtracted_power:
            found.append(self.pulses.describe())
        return found
