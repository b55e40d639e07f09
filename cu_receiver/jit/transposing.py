"""Between stretches of a series and rows of lanes, where each lane has a stretch of its own.

Both arrays are contiguous float32, and are taken as flat. So a complex row counts as two, and meets
a complex64 sample's two parts.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from cu_receiver.jit import subroutine
from cu_receiver.jit.lanes import LANES
from cu_receiver.support.arrays import Floats

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
# Three rounds of shuffles, each of which is one instruction on x86: how far apart the two rows lie,
# and the lanes that each of them then takes.
_ROUNDS = (
    (2, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
)


def _places(context: Any, builder: Any, kind: Any, array: Any, at: Any, step: Any) -> list[Any]:
    array, places = context.make_array(kind)(context, builder, array), []
    for _ in range(LANES):
        if config.BOUNDSCHECK:
            for end in (at, builder.add(at, at.type(LANES - 1))):
                cgutils.do_boundscheck(context, builder, end, array.nitems)
        places.append(builder.bitcast(builder.gep(array.data, [at]), _VECTOR.as_pointer()))
        at = builder.add(at, step)
    return places


def _square(
    context: Any, source: Any, start: Any, step: Any, target: Any, to: Any, to_step: Any
) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _places(context, builder, source, *values[:3])
        rows = [builder.load(place, align=4) for place in places]
        for apart, *picks in _ROUNDS:
            rows = [
                builder.shuffle_vector(
                    rows[row & ~apart], rows[row | apart], _INDICES(picks[bool(row & apart)])
                )
                for row in range(LANES)
            ]
        for row, place in zip(rows, _places(context, builder, target, *values[3:]), strict=True):
            builder.store(row, place, align=4)
        return context.get_dummy_value()

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), lower


_transpose_square = intrinsic(_square)


@subroutine
def to_lanes(series: Floats, start: int, step: int, count: int, rows: Floats) -> None:
    """rows[i, lane] = series[start + lane * step + i], for a `count` of LANES rows or more."""
    for first in range(0, count, LANES):
        at = min(first, count - LANES)
        _transpose_square(series, start + at, step, rows, at * LANES, LANES)


@subroutine
def from_lanes(rows: Floats, count: int, series: Floats, start: int, step: int) -> None:
    """The inverse of `to_lanes`."""
    for first in range(0, count, LANES):
        at = min(first, count - LANES)
        _transpose_square(rows, at * LANES, LANES, series, start + at, step)
