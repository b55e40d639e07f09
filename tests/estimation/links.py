"""One emitter over one window, built sample by sample from eq. (2)."""

import numpy as np

from cu_receiver import Modulation, Waveform
from cu_receiver.estimation.tracking.least_squares import least_squares
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.multipath_fit import Effort, fit_multipath
from cu_receiver.estimation.tracking.paths import Paths
from cu_receiver.estimation.window import Window
from cu_receiver.model.grid import column_power, copy_of
from cu_receiver.model.propagation import subtract_arrival
from cu_receiver.model.response import response_of
from cu_receiver.waveform import PULSES
from tests.model.equations import gaussian, grid_of, ofdm_samples, random_symbols

HZ = 2 * np.pi / 625e3
BLOCKS = 2048
LAGS = np.arange(-8, 19)


def noise_window(blocks, seed=0):
    return Window.of(Waveform(), 0, gaussian(np.random.default_rng(seed), 20 * blocks).astype("c8"))


class Link:
    """Each ray is a gain, a Doppler in hertz and a delay. `fading` multiplies the whole signal."""

    def __init__(
        self, rays, modulation=Modulation.BPSK, *, snr_db=30, echo=None, fading=1, drift=0.0,
        ppm=0.0, transmitter=lambda x: x, added=0, seed=0,
    ):  # fmt: skip
        rng, time = np.random.default_rng(seed), np.arange(20 * BLOCKS) - 10 * BLOCKS
        _, self.symbols = random_symbols(rng, Waveform(), BLOCKS, modulation)
        self.sent, shape = ofdm_samples(self.symbols, Waveform()), PULSES["sinc"].shape
        x, self.signal, taps = transmitter(self.sent), 0, []
        for gain, doppler_hz, delay in rays:
            taps.append(gain * shape(LAGS - delay))
            if echo:
                taps[-1] = taps[-1] + echo[1] * np.roll(taps[-1], echo[0])
            late = 1e-6 * ppm * time
            delayed = sum(
                (gain * shape(lag - delay - late) if ppm else tap) * np.roll(x, lag)
                for lag, tap in zip(LAGS, taps[-1], strict=True)
            )
            self.signal += delayed * np.exp(1j * HZ * time * (doppler_hz + drift * time / 1.25e6))
        self.noise_power = 10 ** (-snr_db / 10)
        samples = self.signal * fading + np.sqrt(self.noise_power) * gaussian(rng, len(x)) + added
        self.window = Window.of(Waveform(), 0, samples.astype(np.complex64))
        omega = HZ * np.array([ray[1] for ray in rays])
        self.paths = Paths.steady(10 * BLOCKS, 10 * BLOCKS, omega, LAGS, np.array(taps))

    def residual(self, channel):
        left, window = copy_of(self.window.samples), self.window
        response = response_of(window.ofdm, window.width, [channel.taps])
        subtract_arrival(response, 0, grid_of(self.sent, 20), left)
        return left

    def excess(self, channel):
        """The residual's power over the noise's, away from the window's ends."""
        return column_power(self.residual(channel))[100:-100].mean() / self.noise_power

    def fitted(self, passes=6, off_hz=2.0):
        """With the true symbols as pilots, from a wrong guess at the first path alone."""
        window, first = self.window, self.paths.only(np.array([0]))
        guess = Paths.steady(
            first.centre_sample,
            first.half_samples,
            first.omega + off_hz * HZ,
            LAGS,
            first.taps[0] / 2,
        )
        channel = Multipath.of(guess, window, 0.0)
        for _ in range(passes):
            left = self.residual(channel)
            raw = least_squares(
                window, channel.taps, LAGS, grid_of(self.sent, 20), 1.0, left, column_power(left),
                window.trusted.astype(np.float32),
            )  # fmt: skip
            channel = fit_multipath(channel, raw, self.noise_power, Effort.THOROUGH)
        return channel
