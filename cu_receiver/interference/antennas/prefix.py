"""How much of a signal is the link's waveform, measured by its cyclic prefix.

The prefix makes y(t + M) y(t)^H periodic in the block, whatever the constellation, the carrier or
the channel. Its harmonics are proportional to the link's own covariance across the antennas, and no
other waveform adds to them. In the STFT they are products of bins that lie a harmonic apart.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cu_receiver.interference.antennas.stft import SUBBAND_BINS, Stft
from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, conj, load, store
from cu_receiver.support.arrays import Array, Samples
from cu_receiver.waveform import Waveform

_HARMONICS = (1, 2)  # two emitters half a block apart cancel in the first alone
_SIGNIFICANCE = 3.0  # standard deviations, at both lags: noise passes once in 10^5 frames or fewer
_MIN_EIGENVALUE = 1e-6  # of the greatest: the rounding of single precision


@dataclass(frozen=True)
class LinkShares:
    shares: Array
    """The link's share of the power in each of the uncorrelated beams, the best first."""
    covariance: Array
    """The link's own, across the antennas. Zero if it does not show."""
    deviation: float
    """The standard deviation of a share."""


class _Harmonic(NamedTuple):
    number: int
    bins_apart: int
    pairs: int
    """Of bins so far apart within the link's band."""
    size: float
    """In a clean link of unit power."""


class PrefixMeter:
    def __init__(self, waveform: Waveform, stft: Stft) -> None:
        self._stft = stft
        self._period = waveform.block_samples * stft.ratio
        lag = waveform.subcarriers * stft.ratio
        bins = SUBBAND_BINS * (stft.band.stop - stft.band.start)
        time = np.arange(stft.size - round(lag))
        overlap = stft.taper[time] * stft.taper[time + round(lag)] / stft.step
        self._lags = np.exp(2j * np.pi * np.outer(np.arange(bins), [lag, -lag]) / stft.size)
        self._harmonics: list[_Harmonic] = []
        for number in _HARMONICS if waveform.prefix else ():
            apart = number * stft.size / self._period
            turn = math.pi * number / waveform.block_samples
            size = math.sin(turn * waveform.prefix) / (waveform.block_samples * math.sin(turn))
            size *= abs(overlap @ np.exp(2j * np.pi * (round(apart) - apart) * time / stft.size))
            pairs = (bins - round(apart)) // LANES * LANES
            self._harmonics.append(_Harmonic(number, round(apart), pairs, size * pairs / bins))

    def measure(self, spectra: Samples, covariance: Array, cells: float) -> LinkShares:
        """Of one signal or two. `covariance` is their mean in the band, over so many full cells.

        This is the cross-SCORE beamformer's eigenproblem: whitened, the harmonics' singular values
        are the shares.
        """
        powers, axes = np.linalg.eigh(covariance)
        if not self._harmonics or not powers[-1] > 0:
            return LinkShares(np.zeros(len(powers)), np.zeros_like(covariance), math.inf)
        roots = np.sqrt(np.maximum(powers, _MIN_EIGENVALUE * powers[-1]))
        whitening = axes.conj().T / roots[:, None]
        white = whitening @ self._harmonic_matrices(spectra) @ whitening.conj().T
        adjoint = white.conj().swapaxes(-1, -2)
        squares = (white @ adjoint + adjoint @ white) / 2
        sizes = np.array([harmonic.size for harmonic in self._harmonics])
        variances = self._stft.ratio / (cells * self._stft.cell_samples * sizes**2)
        beams = np.linalg.eigh(np.einsum("h,hlij->ij", sizes**2, squares))[1][:, ::-1]
        # A prefix shows at both lags. A sweep that happens to turn at a harmonic shows at one.
        seen = np.einsum("ib,hlij,jb->hlb", beams.conj(), squares, beams).real.min(axis=1)
        seen -= len(powers) * variances[:, None]
        seen[seen < _SIGNIFICANCE**2 * variances[:, None]] = 0
        shares = np.minimum(np.sqrt(seen.max(axis=0)), 1)
        signatures = axes * roots @ beams
        link = signatures * shares @ signatures.conj().T
        return LinkShares(shares, link, math.sqrt(variances[0]))

    def _harmonic_matrices(self, spectra: Samples) -> Array:
        """Shaped (harmonic, lag, antenna, antenna), and scaled to the link's covariance."""
        antennas, segments, _ = spectra.shape
        matrices = []
        for number, apart, pairs, size in self._harmonics:
            cycles = number * self._stft.step / self._period * np.arange(segments)
            sums = np.zeros((antennas, antennas, pairs), np.complex64)
            turns = np.exp(-2j * np.pi * cycles).astype(np.complex64)
            _add_harmonic(spectra, SUBBAND_BINS * self._stft.band.start, apart, turns, sums)
            matrices.append(sums @ self._lags[:pairs] / (segments * size))
        return np.moveaxis(np.array(matrices), -1, 1)


@lean_kernel
def _add_harmonic(spectra: Samples, first: int, apart: int, turns: Samples, sums: Samples) -> None:
    """sums[i, j, k] = the sum over segments of turn * y_i[first + k + apart] * y_j[first + k]*."""
    for segment in range(len(turns)):
        for i in range(len(spectra)):
            for k in range(0, sums.shape[2], LANES):
                upper = turns[segment] * load(spectra, (i, segment, first + k + apart))
                for j in range(len(spectra)):
                    product = upper * conj(load(spectra, (j, segment, first + k)))
                    store(sums, (i, j, k), load(sums, (i, j, k)) + product)
