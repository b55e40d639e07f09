"""A look inside one hop, for the operator's spectrum and constellation."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.channel import Role
from cu_receiver.estimation.equalising import cleared
from cu_receiver.estimation.estimate import Estimate
from cu_receiver.estimation.interference import as_received
from cu_receiver.model.grid import MARGIN, as_complex
from cu_receiver.receiver.estimating import Hop
from cu_receiver.report import Report
from cu_receiver.support.arrays import Floats, Samples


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
    estimate, period = hop.finished.estimate, hop.estimate.window.period
    columns = _trusted_columns(estimate, max_samples // period)
    sample = (estimate.window.first_column + columns.start - MARGIN) * period
    received = cancelled = _series(as_received(estimate.window).samples, columns)
    symbols: Samples = np.zeros(0, np.complex64)
    if len(received) and (fit := estimate.fit):
        roles = {emitter.id: emitter.role for emitter in report.channel.emitters}
        by_slot = [None if t.id is None else roles.get(t.id) for t in estimate.state.tracks]
        grid = fit.residual_with([s for s in fit.heard_slots if by_slot[s] is not Role.JAMMER])
        cancelled = _series(grid, columns)
        if Role.UAV in by_slot:
            points = cleared(fit, by_slot.index(Role.UAV), columns)
            symbols = points.ravel().astype(np.complex64)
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
    trusted = as_received(estimate.window).trusted[estimate.columns]
    if not trusted.any():
        return slice(first, first)
    stop = int(np.flatnonzero(trusted)[-1]) + 1
    start = int(np.flatnonzero(~trusted[:stop]).max(initial=-1)) + 1
    return slice(first + max(start, stop - most), first + stop)


def _series(grid: Floats, columns: slice) -> Samples:
    return as_complex(grid[..., columns]).T.ravel()
