"""A simulated scene that a radio can play in a loop for ever, and the scoring of its bits."""

import math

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
        self.blocks = round(_SECONDS * scene.waveform.rate_hz / scene.waveform.block_samples)
        self._sent = simulation.truth.uav.bits(0, self.blocks)
        self._spectrum = np.fft.rfft(1.0 - 2.0 * self._sent, axis=0)

    def locate(self, bits):
        """The block of the loop at which `bits`, shaped (blocks, bits_per_block), begin."""
        spectrum = np.fft.rfft(1.0 - 2.0 * bits[: self.blocks], self.blocks, axis=0)
        correlation = np.fft.irfft((self._spectrum * spectrum.conj()).sum(axis=1), self.blocks)
        return int(np.argmax(np.abs(correlation)))

    def differences(self, bits, first_block):
        return np.count_nonzero(
            bits != self._sent[(first_block + np.arange(len(bits))) % self.blocks]
        )


class Score:
    """Counts wrong bits among the locked ones, in memory that does not grow with them.

    The place in the loop and the polarity are found at the start and after each gap, and must hold
    in between: a dropped block shows as half the bits wrong.
    """

    _ENOUGH_BLOCKS = 32  # To be placed beyond doubt.

    def __init__(self, air):
        self._air = air
        self.bits = self.wrong = 0
        self.alignments = []
        """For each stretch between gaps: its shift in blocks, and whether it is inverted."""
        self._gaps_ahead = [-math.inf]
        self._bits_since_gap = 0

    @property
    def bit_error_rate(self):
        return self.wrong / self.bits

    @property
    def bits_since_gap(self):
        return 0 if self._gaps_ahead else self._bits_since_gap

    def add(self, message):
        header = message.header
        if message.topic == "event" and header["kind"] == "gap":
            self._gaps_ahead.append(header["sample"] - self._air.waveform.block_samples)
        if message.topic != "bits" or not header["locked"]:
            return
        bits = np.unpackbits(np.frombuffer(message.payload, np.uint8)).reshape(header["blocks"], -1)
        if self._gaps_ahead and self._gaps_ahead[0] <= header["sample"]:
            if len(bits) < self._ENOUGH_BLOCKS:
                return
            self._align(bits, header)
        shift, inverted = self.alignments[-1]
        self.wrong += self._air.differences(bits ^ inverted, header["first_block"] + shift)
        self.bits += bits.size
        self._bits_since_gap += bits.size

    def _align(self, bits, header):
        start = self._air.locate(bits)
        inverted = bool(self._air.differences(bits, start) > bits.size / 2)
        self.alignments.append(((start - header["first_block"]) % self._air.blocks, inverted))
        self._gaps_ahead = [sample for sample in self._gaps_ahead if sample > header["sample"]]
        self._bits_since_gap = 0
