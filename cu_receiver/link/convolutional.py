"""The CCSDS convolutional code of constraint length 7, and its punctured rates."""

from functools import cache

import numpy as np

from cu_receiver.support.arrays import Array, Bytes

MEMORY = 6
TAPS = np.array([[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]], np.uint8)
"""The generators 171 and 133 (octal). Column d multiplies the input of d steps ago."""
_TAPPED = np.argwhere(TAPS).tolist()

# For each generator, the steps of a period at which its output is sent.
_PUNCTURING = {
    "1/2": ("1", "1"),
    "2/3": ("10", "11"),
    "3/4": ("101", "110"),
    "5/6": ("10101", "11010"),
    "7/8": ("1000101", "1111010"),
}
CODE_RATES = tuple(_PUNCTURING)
DEFAULT_CODE_RATE = "5/6"


@cache
def kept_positions(message_bits: int, code_rate: str) -> Array:
    """Where each bit that is sent stands in the rate 1/2 code word."""
    period = np.array([[flag == "1" for flag in row] for row in _PUNCTURING[code_rate]])
    return np.flatnonzero(np.resize(period.T, 2 * (message_bits + MEMORY)))


def encode(bits: Bytes, code_rate: str) -> Bytes:
    """The punctured code word of `bits`, with the tail that returns the encoder to state 0."""
    outputs = np.zeros((2, len(bits) + MEMORY), np.uint8)
    for generator, delay in _TAPPED:
        outputs[generator, delay : delay + len(bits)] ^= bits
    word: Bytes = np.column_stack(tuple(outputs)).take(kept_positions(len(bits), code_rate))
    return word
