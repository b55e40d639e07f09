"""Which blocks each emitter sent: a jammer switches on and off, and the UAV comes and goes."""

from cu_receiver.arrays import Array, Floats
from cu_receiver.detection.grid import MARGIN
from cu_receiver.detection.response import EMITTERS
from cu_receiver.jit import lean_kernel
from cu_receiver.lanes import LANES

# A block's evidence is about +1 if it was sent and -1 if not. Capping it keeps one wild block from
# counting for many, and the cost of a switch is what several blocks must agree on.
_EVIDENCE_CAP = 1.0
_SWITCH_COST = 6.0


@lean_kernel
def update_presence(evidence: Floats, trail: Floats, present: Floats, busy: Array) -> bool:
    """The best on and off runs, by a two-state Viterbi search. True if any tile is still busy.

    `evidence` holds, for each emitter, the energy that its blocks explain, and then their own.
    """
    stop = present.shape[1] - MARGIN
    for emitter in range(EMITTERS):
        energy = 0.0
        for column in range(MARGIN, stop):
            energy += evidence[EMITTERS + emitter, column]
        scale = (stop - MARGIN) / energy if energy > 0 else 0.0
        lead = 0.0  # of the best run that ends "on" over the best that ends "off"
        for column in range(MARGIN, stop):
            gain = min(_EVIDENCE_CAP, max(-_EVIDENCE_CAP, scale * evidence[emitter, column]))
            lead = min(_SWITCH_COST, max(-_SWITCH_COST, lead)) + gain
            trail[column] = lead
        on = lead > 0
        for column in range(stop - 1, MARGIN - 1, -1):
            on = trail[column] > (-_SWITCH_COST if on else _SWITCH_COST)
            if on != present[emitter, column]:
                present[emitter, column] = on
                busy[column // LANES] = True
    waiting = 0
    for tile in range(1, len(busy) - 1):
        waiting += busy[tile]
    return waiting > 0
