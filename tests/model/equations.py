"""The model in plain numpy, as slow and as literal as can be."""

from dataclasses import replace

import numpy as np

from cu_receiver import Modulation, Waveform
from cu_receiver.detection.decisions import Decisions, Noise
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import MARGIN, as_complex, to_grid
from cu_receiver.model.response import response_of
from cu_receiver.waveform import map_symbols

BLOCKS = 32
CASES = {
    "paper": {},
    "long and unaligned": {"lags": (-9, -1), "taps": 17},
    "empty lags between": {"lags": (-2, 3), "taps": (0, 1, 5, 9, 10, 11)},
    "a subcarrier apart": {"apart": 1},
    "small": {"waveform": Waveform(subcarriers=8, prefix=3, unused=(4,)), "apart": -2},
    "wide": {"waveform": Waveform(subcarriers=64, prefix=7, unused=(0, 31, 32))},
}


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_symbols(rng, waveform, blocks, modulation=Modulation.BPSK):
    """The bits, a row a block, and the symbols on every bin."""
    bits = rng.integers(0, 2, (blocks, replace(waveform, modulation=modulation).bits_per_block))
    symbols = np.zeros((blocks, waveform.subcarriers), complex)
    symbols[:, waveform.used] = map_symbols(bits, modulation)
    return bits, symbols


def ofdm_samples(symbols, waveform):
    bodies = np.fft.ifft(symbols, norm="ortho")
    return np.hstack([bodies[:, waveform.subcarriers - waveform.prefix :], bodies]).ravel()


def channel_matrix(paths, window):
    """Eq. (7) for a whole window: a row for each sample, a column for each block and subcarrier."""
    waveform, period = window.waveform, window.period
    size, time = waveform.subcarriers, np.arange(window.columns * period)
    block = np.exp(2j * np.pi * np.outer(np.arange(-waveform.prefix, size), np.arange(size)) / size)
    block[:, list(waveform.unused)] = 0
    matrix = np.zeros((len(time), window.columns, size), complex)
    for omega, taps in zip(paths.omega, paths.taps[0], strict=True):
        for lag, gain in zip(paths.lags, taps, strict=True):
            turn = gain * np.exp(1j * omega * (time - window.half_samples)) / np.sqrt(size)
            sent = time[(time >= lag) & (time - lag < len(time))]
            matrix[sent, (sent - lag) // period] += turn[sent, None] * block[(sent - lag) % period]
    return matrix.reshape(len(time), -1)


class Case:
    """Emitters of two paths each, with the receiver handed their true channels."""

    def __init__(
        self, seed, waveform=None, *, lags=(0, 0), taps=3, sjr_db=-3, snr_db=25, apart=0,
        modulations=(Modulation.BPSK,) * 2, doppler=0.01,
    ):  # fmt: skip
        rng, self.waveform = np.random.default_rng(seed), waveform or Waveform()
        period, self.noise_power = self.waveform.block_samples, 10 ** (-snr_db / 10)
        steps = np.arange(taps) if isinstance(taps, int) else np.array(taps)
        blank = Window.of(self.waveform, 0, np.ones(BLOCKS * period, np.complex64))
        self.paths = [
            Paths.steady(
                blank.centre_sample,
                blank.half_samples,
                rng.uniform(-doppler, doppler, 2)
                + 2 * np.pi * apart * n / self.waveform.subcarriers,
                lags[n % 2] + steps,
                gaussian(rng, 2, len(steps)) * 10 ** (-n * sjr_db / 20) / np.sqrt(2 * len(steps)),
            )
            for n in range(len(modulations))
        ]
        if not doppler:  # the two paths are one, whose power is then left to no chance
            self.paths = [
                replace(p, taps=p.taps * 10 ** (-n * sjr_db / 20) / np.linalg.norm(p.taps.sum(1)))
                for n, p in enumerate(self.paths)
            ]
        self.matrices = [channel_matrix(paths, blank) for paths in self.paths]
        drawn = [random_symbols(rng, self.waveform, BLOCKS, each) for each in modulations]
        self.bits, self.symbols = [bits for bits, _ in drawn], np.array([s for _, s in drawn])
        self.noise = np.sqrt(self.noise_power) * gaussian(rng, BLOCKS * period)
        self.samples = self.signal(self.symbols) + self.noise
        self.window = Window.of(self.waveform, 0, self.samples.astype(np.complex64))
        self.ofdm = self.window.ofdm
        self.taps = [Multipath.of(paths, blank, 0.0).taps for paths in self.paths]
        self.response = response_of(self.ofdm, blank.width, self.taps)
        self.decisions = Decisions.undecided(
            self.ofdm, self.window.samples, modulations, [True] * len(modulations)
        )

    def white(self, power=None):
        return Noise(power or self.noise_power, np.ones(self.decisions.soft.shape[:2], np.float32))

    def signal(self, symbols):
        return sum(h @ s.ravel() for h, s in zip(self.matrices, symbols, strict=True))

    def believe(self, symbols):
        for emitter, values in enumerate(symbols):
            rails = self.decisions.symbols_of(emitter)
            rails[..., MARGIN:-MARGIN] = [values.real.T, values.imag.T][: len(rails)]
        left = self.samples - self.signal(symbols)
        self.decisions.residual[...] = grid_of(left, self.waveform.block_samples)

    def believed(self):
        each = (by_block(self.decisions.symbols_of(n)) for n in range(len(self.symbols)))
        return np.array([rails[0] + 1j * rails[-1] * (len(rails) - 1) for rails in each])

    def block(self, index, first_sample):
        """Eq. (10): one block's M samples from `first_sample` on, and the emitters' matrix."""
        size = self.waveform.subcarriers
        rows = index * self.waveform.block_samples + first_sample + np.arange(size)
        columns = index * size + self.waveform.used
        return self.samples[rows], np.hstack([h[np.ix_(rows, columns)] for h in self.matrices])


def by_block(array):
    """From the kernels' (..., M, width) to (..., blocks, M)."""
    return np.swapaxes(array[..., MARGIN:-MARGIN], -1, -2)


def series(grid):
    return as_complex(grid).T[MARGIN:-MARGIN].ravel()


def grid_of(samples, period):
    return to_grid(samples.astype(np.complex64), period)
