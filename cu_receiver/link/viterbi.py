"""Maximum-likelihood decoding of the convolutional code from soft values."""

import numpy as np

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.stack import floats
from cu_receiver.link.convolutional import MEMORY, TAPS, kept_positions
from cu_receiver.support.arrays import Bytes, Floats

_STATES = 1 << MEMORY
_HALF = _STATES // 2
_UNREACHABLE = np.float32(-1e9)

# A state is the last six inputs, the newest in bit 0. These are the two symbols, as +1 or -1,
# on the branch from state j to state 2j.
_PAST_INPUTS = np.arange(_HALF)[:, None] >> np.arange(MEMORY) & 1
_SYMBOLS = np.ascontiguousarray(1 - 2 * (TAPS[:, 1:] @ _PAST_INPUTS.T & 1), np.float32)


def decode(soft: Floats, message_bits: int, code_rate: str) -> Bytes:
    """The likeliest message, from a finite log-likelihood ratio for each bit that was sent."""
    word = np.zeros(2 * (message_bits + MEMORY), np.float32)
    word[kept_positions(message_bits, code_rate)] = soft
    steps = len(word) // 2
    inputs = np.empty(steps, np.uint8)
    _best_path(word, _SYMBOLS, np.empty((steps, _STATES), np.uint8), inputs)
    return inputs[:message_bits]


@lean_kernel
def _best_path(word: Floats, symbols: Floats, from_upper: Bytes, inputs: Bytes) -> None:
    """Write the `inputs` along the best path from state 0 to state 0.

    States j and j + 32 both lead to 2j and 2j + 1. Each generator taps both ends of the register,
    so those four branches share one metric up to its sign, and the 32 butterflies of a step fill
    vector lanes. Results are stored by input bit and shuffled afterwards, to keep that loop plain.
    """
    steps, metric, best = len(inputs), floats(_STATES), floats(_STATES)
    for state in range(1, _STATES):
        metric[state] = _UNREACHABLE
    for step in range(steps):
        first, second = word[2 * step], word[2 * step + 1]
        for j in range(_HALF):
            branch = first * symbols[0, j] + second * symbols[1, j]
            lower_0, upper_0 = metric[j] + branch, metric[j + _HALF] - branch
            lower_1, upper_1 = metric[j] - branch, metric[j + _HALF] + branch
            from_upper[step, j] = upper_0 > lower_0
            from_upper[step, j + _HALF] = upper_1 > lower_1
            best[j] = upper_0 if upper_0 > lower_0 else lower_0
            best[j + _HALF] = upper_1 if upper_1 > lower_1 else lower_1
        for j in range(_HALF):
            metric[2 * j] = best[j]
            metric[2 * j + 1] = best[j + _HALF]

    state = 0
    for step in range(steps - 1, -1, -1):
        bit, j = state & 1, state >> 1
        inputs[step] = bit
        state = j + _HALF * int(from_upper[step, j + _HALF * bit])
