"""Which blocks each emitter sent: a jammer switches on and off, and the UAV comes and goes.

A block counts as sent only if it takes more out of the residual than its bits cost. So an emitter
that is drowned, or whose channel has gone stale, falls silent, and passes no guesses on.
"""

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import LANES, larger, load, smaller, splat, store, total
from cu_receiver.model.grid import MARGIN
from cu_receiver.support.arrays import Array, Floats

# A block's evidence is about +1 if it was sent and -1 if not, and is capped there. A switch needs
# this many blocks to agree, so that one wild block makes none.
_SWITCH_BLOCKS = 6.0


@subroutine
def update_activity(evidence: Floats, trail: Floats, active: Floats, busy: Array) -> int:
    """Mark each emitter's blocks as sent or not. Returns how many marks changed.

    `evidence` is shaped (emitters, 2, width): the energy that each block gains, and its own.
    """
    stop, changed = active.shape[1] - MARGIN, 0
    for emitter in range(len(active)):
        energy = against = splat(0)
        for column in range(MARGIN, stop, LANES):
            energy += load(evidence, (emitter, 1, column))
        scale = (stop - MARGIN) / total(energy) if total(energy) > 0 else 0.0
        for column in range(MARGIN, stop, LANES):
            # A drowned block in a fade counts for no more than a clear one there would.
            own = smaller(1, scale * load(evidence, (emitter, 1, column)))
            gain = larger(0 - own, smaller(1, scale * load(evidence, (emitter, 0, column))))
            store(trail, (column,), gain)
            against += larger(0, 0 - gain) + _SWITCH_BLOCKS * (1 - load(active, (emitter, column)))
        if total(against) >= _SWITCH_BLOCKS or not scale:  # else "on throughout" stays the best
            changed += _best_runs(trail, active[emitter], busy)
    return changed


@subroutine
def _best_runs(trail: Floats, active: Floats, busy: Array) -> int:
    """A two-state Viterbi search, over each block's evidence in `trail`."""
    stop = len(active) - MARGIN
    lead = 0.0  # of the best run that ends "on" over the best that ends "off"
    for column in range(MARGIN, stop):
        lead = min(_SWITCH_BLOCKS, max(-_SWITCH_BLOCKS, lead)) + trail[column]
        trail[column] = lead
    on, changed = lead > 0, 0
    for column in range(stop - 1, MARGIN - 1, -1):
        on = trail[column] > (-_SWITCH_BLOCKS if on else _SWITCH_BLOCKS)
        if on != active[column]:
            active[column], busy[column // LANES] = on, True
            changed += 1
    return changed
