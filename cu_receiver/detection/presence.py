"""Which blocks each emitter sent: a jammer switches on and off, and the UAV comes and goes."""

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN
from cu_receiver.detection.response import EMITTERS
from cu_receiver.jit import subroutine
from cu_receiver.lanes import LANES, larger, load, smaller, splat, store, total

# A block's evidence is about +1 if it was sent and -1 if not. Capping it keeps one wild block from
# counting for many, and the cost of a switch is what several blocks must agree on.
_EVIDENCE_CAP = 1.0
_SWITCH_COST = 6.0


@subroutine
def update_presence(evidence: Floats, present: Floats, busy: Array) -> int:
    """Mark each emitter's blocks as sent or not. Returns how many marks changed.

    The rows of `evidence` are the energy that each emitter's blocks explain, then their own
    energy, then working room.
    """
    stop, changed = present.shape[1] - MARGIN, 0
    for emitter in range(EMITTERS):
        energy = against = splat(0)
        for column in range(MARGIN, stop, LANES):
            energy += load(evidence, (EMITTERS + emitter, column))
        scale = (stop - MARGIN) / total(energy) if total(energy) > 0 else 0.0
        for column in range(MARGIN, stop, LANES):
            gain = larger(
                -_EVIDENCE_CAP, smaller(_EVIDENCE_CAP, scale * load(evidence, (emitter, column)))
            )
            store(evidence, (2 * EMITTERS, column), gain)
            against += larger(0, 0 - gain) + _SWITCH_COST * (1 - load(present, (emitter, column)))
        if total(against) >= _SWITCH_COST or not scale:  # else "on throughout" stays the best
            changed += _best_runs(evidence[-1], present[emitter], busy)
    return changed


@subroutine
def _best_runs(trail: Floats, present: Floats, busy: Array) -> int:
    """A two-state Viterbi search, over each block's evidence in `trail`."""
    stop = len(present) - MARGIN
    lead = 0.0  # of the best run that ends "on" over the best that ends "off"
    for column in range(MARGIN, stop):
        lead = min(_SWITCH_COST, max(-_SWITCH_COST, lead)) + trail[column]
        trail[column] = lead
    on, changed = lead > 0, 0
    for column in range(stop - 1, MARGIN - 1, -1):
        on = trail[column] > (-_SWITCH_COST if on else _SWITCH_COST)
        if on != present[column]:
            present[column], busy[column // LANES] = on, True
            changed += 1
    return changed
