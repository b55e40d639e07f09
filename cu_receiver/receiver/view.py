"""A look inside one hop, for the operator's spectrum and constellation."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Floats, Samples
from cu_receiver.channel import Role
from cu_receiver.detection.cancellation import explain
from cu_receiver.detection.grid import MARGIN, as_complex
from cu_receiver.estimation.estimator import Estimate
from cu_receiver.receiver.estimating import Hop
from cu_receiver.report import Report


@dataclass(frozen=True, kw_only=True, eq=False)
class View:
    """The arrays are one-dimensional, in the input's units, and empty if samples are missing."""

    sample: int
    """Where `received` starts."""
    shift_hz: float
    """How far above the link's nominal centre 0 Hz of the samples lies."""
    received: Samples
    """An unbroken stretch of the hop, at the waveform's rate."""
    cancelled: Samples
    """The same stretch less the jammers: the UAV, and whatever is left unexplained."""
    symbols: Samples
    """The UAV's equalised symbols in that stretch, of unit mean power. Empty without a UAV."""


def view_of(hop: Hop, report: Report, max_samples: int) -> View:
    """At most `max_samples` of `hop`, whose roles are in `report`. Neither is changed."""
    estimate, period = hop.estimate, hop.estimate.window.period
    columns = _trusted_columns(estimate, max_samples // period)
    sample = (estimate.window.first_column + columns.start - MARGIN) * period
    received = cancelled = _series(estimate.window.samples, columns)
    symbols: Samples = np.zeros(0, np.complex64)
    if len(received):
        roles = {emitter.id: emitter.role for emitter in report.channel.emitters}
        by_slot = [roles.get(track.id) for track in estimate.air.tracks]
        jammers = [slot for slot, role in enumerate(by_slot) if role is Role.JAMMER]
        cancelled = _series(_samples_less(estimate, jammers), columns)
        if Role.UAV in by_slot:
            symbols = _equalised(estimate, by_slot.index(Role.UAV), columns, cancelled)
    return View(
        sample=sample,
        shift_hz=hop.shift_hz,
        received=received,
        cancelled=cancelled,
        symbols=symbols,
    )


def _trusted_columns(estimate: Estimate, most: int) -> slice:
    """The end of the hop's last unbroken run of samples."""
    first = estimate.columns.start
    trusted = estimate.window.trusted[estimate.columns]
    if not trusted.any():
        return slice(first, first)
    stop = int(np.flatnonzero(trusted)[-1]) + 1
    start = int(np.flatnonzero(~trusted[:stop]).max(initial=-1)) + 1
    return slice(first + max(start, stop - most), first + stop)


def _series(grid: Floats, columns: slice) -> Samples:
    return as_complex(grid[..., columns]).T.ravel()


def _samples_less(estimate: Estimate, slots: list[int]) -> Floats:
    if not slots:
        return estimate.samples
    decisions = estimate.decisions.copy()
    decisions.symbols[[slot for slot in range(len(decisions.symbols)) if slot not in slots]] = 0
    explain(estimate.window.ofdm, estimate.response, estimate.samples, decisions)
    return decisions.residual


def _equalised(estimate: Estimate, slot: int, columns: slice, cancelled: Samples) -> Samples:
    """Zero forcing, with each subcarrier's gain read off the UAV's rebuilt signal."""
    window, track = estimate.window, estimate.air.tracks[slot]
    waveform, period = window.waveform, window.period
    rebuilt = cancelled - _series(estimate.decisions.residual, columns)
    later, start = divmod(round(track.timing_samples) + waveform.prefix - 1, period)
    blocks = max(0, (len(cancelled) - start) // period)
    sent_in = slice(columns.start - later, columns.start - later + blocks)
    present = estimate.decisions.present[slot, sent_in] > 0
    unturn = np.exp(-1j * track.main_omega * np.arange(waveform.subcarriers))

    def subcarriers(samples: Samples) -> Array:
        bodies = samples[start : start + blocks * period].reshape(blocks, period)
        return np.fft.fft(bodies[present, : waveform.subcarriers] * unturn)[:, waveform.used]

    decided = estimate.decisions.symbols[slot, :, sent_in].T[present][:, waveform.used]
    with np.errstate(divide="ignore", invalid="ignore"):
        symbols = (decided * subcarriers(cancelled) / subcarriers(rebuilt)).ravel()
    return np.asarray(symbols[np.isfinite(symbols)], np.complex64)
