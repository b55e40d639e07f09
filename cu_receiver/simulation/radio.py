"""What a receiving radio adds: noise, then the faults of its mixer, amplifier and converter."""

import math

import numpy as np

from cu_receiver.simulation.jamming import gaussian
from cu_receiver.simulation.resampling import unit_phasor
from cu_receiver.simulation.truth import Truth
from cu_receiver.support.arrays import Array, Samples
from cu_receiver.support.decibels import amplitude

_PHASE_NOISE_CORNER_HZ = 1e3
_ADC_HEADROOM_DB = 14.0  # where a converter's range ends if the scene does not say


class SimulatedRadio:
    """One channel of the radio. It takes the air's samples in order, from the first."""

    def __init__(self, truth: Truth, antenna: int) -> None:
        scene = self._scene = truth.scene
        # The channels share an oscillator, and so its phase noise.
        self._noise_rng, self._phase_rng, rng = (
            np.random.default_rng([truth.seed, part]) for part in ((1, 2, 3), (4, 2, 5))[antenna]
        )
        second_gain = amplitude(scene.second_gain_db) * unit_phasor(scene.second_phase_deg / 360)
        self._gain = second_gain if antenna else 1.0
        noise_power = truth.noise_power * scene.rate_hz / scene.waveform.rate_hz
        rays = [ray for _, sender in truth.emitters for ray in sender.rays + sender.scatter]
        self._noise_rms = math.sqrt(noise_power)
        self._input_rms = math.sqrt(noise_power + sum(abs(ray.gain) ** 2 for ray in rays))
        self._image_phasor, self._dc_phasor = np.exp(1j * rng.uniform(0, math.tau, 2)).tolist()
        self._phase_state = rng.standard_normal(1)
        self._agc_step_samples = np.ceil(np.array(truth.agc_steps_s) * scene.rate_hz)

    def receive(self, air: Samples, first_sample: int) -> Samples:
        scene = self._scene
        samples = air + self._noise_rms * gaussian(self._noise_rng, len(air))
        samples *= self._gain
        if scene.phase_noise_deg:
            radians = self._wander(len(air)).astype(np.float32) * math.radians(
                scene.phase_noise_deg
            )
            samples *= np.cos(radians) + 1j * np.sin(radians)
        if scene.image_db is not None:
            samples += amplitude(scene.image_db) * self._image_phasor * samples.conj()
        if scene.dc_db is not None:
            samples += amplitude(scene.dc_db) * self._input_rms * self._dc_phasor
        if scene.gain_step_db:
            step_sample = math.ceil(scene.gain_step_s * scene.rate_hz)
            samples[max(step_sample - first_sample, 0) :] *= amplitude(scene.gain_step_db)
        if scene.agc_step_db:
            indices = np.arange(first_sample, first_sample + len(samples))
            steps = np.searchsorted(self._agc_step_samples, indices, side="right")
            samples[steps % 2 == 1] *= amplitude(scene.agc_step_db)
        if scene.clip_db is not None or scene.adc_bits is not None:
            self._convert(samples.view(np.float32))
        return samples

    def _wander(self, count: int) -> Array:
        """Low-pass noise of unit power."""
        from scipy.signal import lfilter

        pole = math.exp(-math.tau * _PHASE_NOISE_CORNER_HZ / self._scene.rate_hz)
        white = self._phase_rng.standard_normal(count)
        wander, self._phase_state = lfilter(
            [math.sqrt(1 - pole**2)], [1, -pole], white, zi=self._phase_state
        )
        return np.asarray(wander)

    def _convert(self, rails: Array) -> None:
        clip_db, bits = self._scene.clip_db, self._scene.adc_bits
        full_scale = self._input_rms * amplitude(_ADC_HEADROOM_DB if clip_db is None else clip_db)
        step = 0.0 if bits is None else full_scale / 2 ** (bits - 1)
        np.clip(rails, -full_scale, full_scale - step, out=rails)
        if step:
            rails[:] = np.round(rails / step) * step
