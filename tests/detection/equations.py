"""The model and the paper's detectors in plain numpy, as slow and as literal as can be."""

import numpy as np

from cu_receiver import Waveform
from cu_receiver.detection.grid import MARGIN, as_complex, to_grid
from cu_receiver.estimation.fit import Air, Fit
from cu_receiver.estimation.tones import no_tones
from cu_receiver.estimation.track import steady_track
from cu_receiver.estimation.window import Window

BLOCKS = 32


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def channel_matrix(track, window):
    """Eq. (7) for a whole window: a row for each sample, a column for each block and subcarrier."""
    waveform, period = window.waveform, window.period
    size, time = waveform.subcarriers, np.arange(window.columns * period)
    block = np.exp(2j * np.pi * np.outer(np.arange(-waveform.prefix, size), np.arange(size)) / size)
    block[:, list(waveform.unused)] = 0
    matrix = np.zeros((len(time), window.columns, size), complex)
    for omega, taps in zip(track.omega, track.taps[0], strict=True):
        for lag, gain in enumerate(taps, track.first_lag):
            turn = gain * np.exp(1j * omega * (time - window.half_samples)) / np.sqrt(size)
            sent = time[(time >= lag) & (time - lag < len(time))]
            matrix[sent, (sent - lag) // period] += turn[sent, None] * block[(sent - lag) % period]
    return matrix.reshape(len(time), -1)


class Case:
    """Two emitters of two paths each, with the receiver handed their true channels."""

    def __init__(self, seed, waveform=None, *, lags=(0, 0), taps=3, sjr_db=-3, snr_db=25, apart=0):
        rng, self.waveform = np.random.default_rng(seed), waveform or Waveform()
        period, self.noise_power = self.waveform.block_samples, 10 ** (-snr_db / 10)
        blank = Window.of(self.waveform, 0, np.ones(BLOCKS * period, np.complex64))
        self.tracks = tuple(
            steady_track(
                blank,
                (rng.uniform(-0.3, 0.3, 2) + 2 * np.pi * shift) / self.waveform.subcarriers,
                lag,
                gaussian(rng, 2, taps) * 10 ** (level_db / 20) / np.sqrt(2 * taps),
            )
            for lag, level_db, shift in zip(lags, (0, -sjr_db), (0, apart), strict=True)
        )
        self.matrices = [channel_matrix(track, blank) for track in self.tracks]
        self.symbols = rng.choice([-1.0, 1.0], (2, BLOCKS, self.waveform.subcarriers))
        self.symbols[..., list(self.waveform.unused)] = 0
        self.noise = np.sqrt(self.noise_power) * gaussian(rng, BLOCKS * period)
        self.samples = self.signal(self.symbols) + self.noise
        self.window = Window.of(self.waveform, 0, self.samples.astype(np.complex64))
        self.fit = Fit(self.window, Air(self.tracks, no_tones(blank), 0j, self.noise_power))
        assert [t.first_lag for t in self.fit.tracks] == list(lags)

    def signal(self, symbols):
        return sum(h @ s.ravel() for h, s in zip(self.matrices, symbols, strict=True))

    def believe(self, symbols):
        self.fit.decisions.symbols[..., MARGIN:-MARGIN] = np.swapaxes(symbols, 1, 2)
        self.fit.redraw()

    def block(self, index, first_sample):
        """Eq. (10): one block's M samples from `first_sample` on, and both emitters' matrix."""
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
