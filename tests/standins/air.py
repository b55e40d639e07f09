"""A simulated scene that a radio can play in a loop for ever, and the scoring of its bits."""

import numpy as np

from cu_receiver.simulation import Jammer, Ray, Scene, simulate

_SECONDS = 0.4
# Every Doppler makes whole turns in a loop, so the channel has no seam.
_UAV = (
    Ray(gain=1.0, doppler_hz=410.0, delay_samples=0.3),
    Ray(gain=0.3 - 0.3j, doppler_hz=-655.0, delay_samples=1.6),
)
_JAMMER = (
    Ray(gain=0.6 + 0.8j, doppler_hz=1330.0, delay_samples=0.7),
    Ray(gain=-0.4j, doppler_hz=-1105.0, delay_samples=2.2),
)
_LEVEL = 0.08  # The peaks of both emitters together stay within a radio's full scale.


class Air:
    def __init__(self, *, rate_hz=None, offset_hz=0.0, jammed=True):
        scene = Scene(
            seconds=_SECONDS,
            uav_paths=_UAV,
            jammer_paths=_JAMMER,
            jammer=Jammer.OFDM if jammed else Jammer.NONE,
            level=_LEVEL,
            source_rate_hz=rate_hz,
            offset_hz=offset_hz,
        )
        simulation = simulate(scene, seed=1)
        self.samples = simulation.samples
        self.rate_hz = scene.rate_hz
        self.waveform = scene.waveform
        self.los_doppler_hz = simulation.truth.los_doppler_hz
        blocks = round(_SECONDS * scene.waveform.rate_hz / scene.waveform.block_samples)
        self._sent = simulation.truth.uav.bits(0, blocks)
        self._spectrum = np.fft.rfft(1.0 - 2.0 * self._sent, axis=0)

    def locate(self, bits):
        """The block of the loop at which `bits`, shaped (blocks, bits_per_block), begin."""
        blocks = len(self._sent)
        spectrum = np.fft.rfft(1.0 - 2.0 * bits[:blocks], blocks, axis=0)
        correlation = np.fft.irfft((self._spectrum * spectrum.conj()).sum(axis=1), blocks)
        return int(np.argmax(np.abs(correlation)))

    def differences(self, bits, first_block):
        return np.count_nonzero(
            bits != self._sent[(first_block + np.arange(len(bits))) % len(self._sent)]
        )


class Score:
    """Counts wrong bits among the locked ones, in memory that does not grow with them.

    The place in the loop and the polarity are found once, and must then hold: a dropped block or a
    missized gap shows as half the bits wrong. Only `realign` lets them be found anew.
    """

    _ENOUGH_BLOCKS = 32  # To be placed beyond doubt.

    def __init__(self, air):
        self._air = air
        self.bits = self.wrong = 0
        self.realign()

    def realign(self):
        self._shift = None

    @property
    def bit_error_rate(self):
        return self.wrong / self.bits

    def add(self, header, payload):
        """Take a `bits` message."""
        if not header["locked"]:
            return
        bits = np.unpackbits(np.frombuffer(payload, np.uint8)).reshape(header["blocks"], -1)
        if self._shift is None:
            if len(bits) < self._ENOUGH_BLOCKS:
                return
            start = self._air.locate(bits)
            self._shift = start - header["first_block"]
            self._inverted = self._air.differences(bits, start) > bits.size / 2
        self.wrong += self._air.differences(
            bits ^ self._inverted, header["first_block"] + self._shift
        )
        self.bits += bits.size
