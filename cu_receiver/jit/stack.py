"""Working arrays on a kernel's own stack, which cost no allocation and no argument.

Each starts as zeros, on a cache line, and lasts until the function that made it returns. So it
must not be returned, nor made within a loop. A thread has a few megabytes of stack, so none
may be as large as a grid.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from cu_receiver.jit.lanes import ALIGNMENT_BYTES, LANES


def _maker(dtype: Any, *last_axes: int) -> Any:
    def make(context: Any, shape: Any) -> Any:
        sizes = tuple(shape) if isinstance(shape, types.BaseTuple) else (shape,)
        kind = types.Array(dtype, len(sizes) + len(last_axes), "C")

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = values if sizes == (shape,) else cgutils.unpack_tuple(builder, values[0])
            axes = [
                *(
                    context.cast(builder, *each, types.intp)
                    for each in zip(given, sizes, strict=True)
                ),
                *(cgutils.intp_t(size) for size in last_axes),
            ]
            strides = [cgutils.intp_t(dtype.bitwidth // 8)]
            for size in reversed(axes):
                strides.insert(0, builder.mul(strides[0], size))
            size_bytes, *strides = strides
            data = builder.alloca(ir.IntType(8), size_bytes)
            data.align = ALIGNMENT_BYTES
            cgutils.memset(builder, data, size_bytes, 0)
            array = context.make_array(kind)(context, builder)
            typed = builder.bitcast(data, array.data.type)
            return populate_array(array, typed, axes, strides, strides[-1], None)._getvalue()

        return kind(shape), lower

    return intrinsic(make)


# Each takes a length or a shape.
integers = _maker(types.int64)
indices = _maker(types.uint32)
reals = _maker(types.float64)
complexes = _maker(types.complex128)
complex_floats = _maker(types.complex64)
floats = _maker(types.float32)
real_rows = _maker(types.float32, LANES)
"""Rows of real lanes, for `get` and `put`."""
complex_rows = _maker(types.float32, 2, LANES)
