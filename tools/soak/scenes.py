"""Any named scene as a loop for the stand-in radio, and the scoring of its bits.

Scatter and drifting clocks cannot be made to join up, so the loop has a seam. To the receiver each
seam is an unflagged jump of every emitter, after which the timing and the polarity may differ.
"""

from dataclasses import replace

import numpy as np
from scipy import signal

from cu_receiver.simulation import SCENES, simulate

LOOP_S = 8.0  # 160 MB at 2.5 MS/s, which the stand-in holds inside the daemon.

_PEAK = 0.7  # Of a radio's full scale.
_SLICE_BLOCKS = 256
_LEAST_BLOCKS = 64  # Enough to be placed beyond doubt.
_PLACING_BITS = 2  # Of each block.
_MISPLACED = 0.25  # Halfway between no wrong bits and chance.


class SceneLoop:
    def __init__(self, name, seed):
        scene = replace(SCENES[name], seconds=LOOP_S)
        simulation = simulate(scene, seed)
        self.samples = simulation.samples * np.float32(_PEAK / np.abs(simulation.samples).max())
        self.rate_hz = scene.rate_hz
        self.waveform = scene.waveform
        self.los_doppler_hz = simulation.truth.hint_hz
        self.sent = simulation.truth.bits
        self.options = [
            f"--sample-rate={scene.rate_hz}",
            f"--offset={scene.offset_hz}",
            f"--subcarriers={scene.waveform.subcarriers}",
            f"--prefix={scene.waveform.prefix}",
            f"--modulation={scene.waveform.modulation}",
        ]


class LoopScore:
    """Counts wrong bits among the locked ones, and each time that they have to be placed anew."""

    def __init__(self, loop):
        self._sent = loop.sent
        self._signs = 1 - 2 * loop.sent[:, :_PLACING_BITS].astype(np.float32)
        self.bits = self.wrong = self.bits_since_gap = 0
        self.alignments = []
        """Each shift in blocks that has held, and whether the bits were inverted."""
        self._gap_sample = 0

    @property
    def bit_error_rate(self):
        return self.wrong / self.bits

    def add(self, message):
        header = message.header
        if message.topic == "event" and header["kind"] == "gap":
            self._gap_sample, self.bits_since_gap = header["sample"], 0
        if message.topic != "bits" or not header["locked"]:
            return
        run = np.unpackbits(np.frombuffer(message.payload, np.uint8)).reshape(header["blocks"], -1)
        attempts = 3  # A seam needs two. Placing is slow, so rubbish does not get more.
        for start in range(0, len(run), _SLICE_BLOCKS):
            bits, block = run[start : start + _SLICE_BLOCKS], header["first_block"] + start
            wrong = self._wrong(bits, block, *self.alignments[-1]) if self.alignments else bits.size
            if wrong > _MISPLACED * bits.size and len(bits) >= _LEAST_BLOCKS and attempts:
                attempts -= 1
                alignment = self._place(bits, block)
                if (fewer := self._wrong(bits, block, *alignment)) < _MISPLACED * bits.size:
                    self.alignments.append(alignment)
                    wrong = fewer
            self.wrong += wrong
            self.bits += bits.size
        self.bits_since_gap += run.size * (header["sample"] >= self._gap_sample)

    def _place(self, bits, block):
        signs = 1 - 2 * bits[::-1, :_PLACING_BITS].astype(np.float32)
        match = signal.oaconvolve(self._signs, signs, "valid", axes=0).sum(axis=1)
        start = int(np.abs(match).argmax())
        return start - block, bool(match[start] < 0)

    def _wrong(self, bits, block, shift, inverted):
        sent = self._sent.take(block + shift + np.arange(len(bits)), axis=0, mode="wrap")
        return np.count_nonzero(bits ^ inverted != sent)
