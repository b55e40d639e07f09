"""Eight float32 or complex64 values side by side, as number types for numba kernels.

A kernel written with them reads like scalar arithmetic and is vectorised by construction. They are
plain LLVM vectors, which LLVM splits into whatever registers the CPU has: no instruction set is
assumed. A complex array is best *planar*: float32, with the real and imaginary planes on axis 0.
A complex64 one serves too, for a shuffle at each access.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)
from numba.mviewbuf import memoryview_get_buffer as _buffer_address

from cu_receiver.support.arrays import Floats

LANES = 8
ALIGNMENT_BYTES = 64
_PREFETCH_BYTES = 128

Lanes = Any  # exists only inside kernels, where the type checker cannot follow

unsigned: Callable[[Any], int] = cast(Any, np.uint64)
"""For an index that is never negative, which spares numba's test for counting from the end."""


def aligned_empty(*shape: int) -> Floats:
    """A float32 array that starts on a cache line: a load that straddles two costs double."""
    raw = np.empty(4 * math.prod(shape) + ALIGNMENT_BYTES, np.uint8)
    return np.ndarray(shape, np.float32, raw, -_buffer_address(raw) % ALIGNMENT_BYTES)


def aligned_zeros(*shape: int) -> Floats:
    array = aligned_empty(*shape)
    array.view(np.uint8).fill(0)  # numpy fills bytes with memset, and floats with a slower loop
    return array


def whole_lanes(count: int) -> int:
    """`count`, rounded up to a multiple of the lanes."""
    return -(-count // LANES) * LANES


class _RealType(types.Type):  # type: ignore[misc]
    pass


class _ComplexType(types.Type):  # type: ignore[misc]
    pass


_REAL, _COMPLEX = _RealType("real_lanes"), _ComplexType("complex_lanes")
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_INTERLEAVED = ir.VectorType(ir.FloatType(), 2 * LANES)
_SCALARS = (types.Number, types.Boolean)
_FLAGS = ("contract", "reassoc", "arcp", "nsz")

register_model(_RealType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_ComplexType)(
    lambda manager, kind: models.StructModel(manager, kind, [("real", _REAL), ("imag", _REAL)])
)
make_attribute_wrapper(_ComplexType, "real", "real")
make_attribute_wrapper(_ComplexType, "imag", "imag")


def _is_complex(kind: Any) -> bool:
    return isinstance(kind, _ComplexType | types.Complex)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Any number as its real vector, and its imaginary one if it has one."""
    if kind == _REAL:
        return [value]
    if kind == _COMPLEX:
        return [builder.extract_value(value, part) for part in (0, 1)]
    if _is_complex(kind):
        scalars = [builder.extract_value(value, part) for part in (0, 1)]
        return [_parts(context, builder, kind.underlying_float, part)[0] for part in scalars]
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, _INDICES(None))]


def _join(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _add(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    sums = [builder.fadd(a, b, flags=_FLAGS) for a, b in zip(left, right, strict=False)]
    return sums + left[len(sums) :] + right[len(sums) :]


def _subtract(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    return _add(builder, left, [builder.fneg(part, flags=_FLAGS) for part in right])


def _multiply(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    terms = [builder.fmul(a, b, flags=_FLAGS) for a in left for b in right]
    if len(terms) < 4:
        return terms
    return _add(builder, terms[:2], [builder.fneg(terms[3], flags=_FLAGS), terms[2]])


def _divide(builder: Any, left: list[Any], right: list[Any]) -> list[Any]:
    (divisor,) = right
    return [builder.fdiv(part, divisor) for part in left]


def _overload(operation: Any, emit: Callable[[Any, list[Any], list[Any]], list[Any]]) -> None:
    def infer(left: Any, right: Any) -> Any:
        kinds = (left, right)
        numbers = all(isinstance(k, (_RealType, _ComplexType, *_SCALARS)) for k in kinds)
        if not numbers or (_REAL not in kinds and _COMPLEX not in kinds):
            return None
        return _COMPLEX if any(map(_is_complex, kinds)) else _REAL

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_parts(context, builder, signature.args[i], values[i]) for i in (0, 1))
        return _join(builder, emit(builder, left, right))

    type_callable(operation)(lambda context: infer)
    for ours in (_RealType, _ComplexType):
        for scalar in _SCALARS:
            lower_builtin(operation, scalar, ours)(lower)
        for other in (_RealType, _ComplexType, *_SCALARS):
            lower_builtin(operation, ours, other)(lower)


for _operations, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), _divide),
):
    for _operation in _operations:
        _overload(_operation, _emit)


def _function(arity: int, result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one or two numbers. `emit` gets the builder, then all of their parts."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(signature.args, values, strict=True)
        return emit(builder, *(part for pair in given for part in _parts(context, builder, *pair)))

    def unary(context: Any, x: Any) -> Any:
        return result(x), lower

    def binary(context: Any, x: Any, y: Any) -> Any:
        return result(x, y), lower

    function: Callable[..., Any] = intrinsic(unary if arity == 1 else binary)
    return function


def _llvm(builder: Any, name: str, result: Any, *arguments: Any, flags: Any = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, fastmath=flags)


def _real_dot(builder: Any, a_real: Any, a_imag: Any, b_real: Any, b_imag: Any) -> Any:
    real, imag = _multiply(builder, [a_real], [b_real]), _multiply(builder, [a_imag], [b_imag])
    return _add(builder, real, imag)[0]


def _first_if(builder: Any, x: Any, relation: str, y: Any) -> Any:
    """Unfenced, a choice that is stored back becomes a masked store, which is slow on AMD cores."""
    chosen = builder.select(builder.fcmp_ordered(relation, x, y), x, y)
    return _llvm(builder, "arithmetic.fence", _VECTOR, chosen)


def _first_equal(builder: Any, vector: Any, wanted: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered("==", vector, wanted), ir.IntType(LANES))
    return builder.zext(builder.cttz(mask, ir.IntType(1)(0)), ir.IntType(64))


def _pair_sums(builder: Any, vector: Any) -> Any:
    picks = (_INDICES(list(range(first, 2 * LANES, 2))) for first in (0, 1))
    even, odd = (builder.shuffle_vector(vector, _VECTOR(None), pick) for pick in picks)
    return builder.fadd(even, odd, flags=_FLAGS)


splat = _function(1, _REAL, lambda b, x: x)
"""splat(x): a real scalar in every lane."""
counting = _function(1, _REAL, lambda b, x: b.fadd(x, _VECTOR([float(n) for n in range(LANES)])))
"""counting(x): x in the first lane, x + 1 in the next, and so on."""
pair = _function(2, _COMPLEX, lambda b, real, imag: _join(b, [real, imag]))
"""pair(real, imag): complex lanes."""
conj = _function(1, _COMPLEX, lambda b, real, imag: _join(b, [real, b.fneg(imag, flags=_FLAGS)]))
dot = _function(2, _REAL, _real_dot)
"""dot(a, b): the real part of conj(a) b, in each lane."""
absolute = _function(1, _REAL, lambda b, x: _llvm(b, "fabs", _VECTOR, x))
signed = _function(2, _REAL, lambda b, x, y: _llvm(b, "copysign", _VECTOR, x, y))
"""signed(x, y): the size of x with the sign of y."""
root = _function(1, _REAL, lambda b, x: _llvm(b, "sqrt", _VECTOR, x))
nearest = _function(1, _REAL, lambda b, x: _llvm(b, "rint", _VECTOR, x))
larger = _function(2, _REAL, lambda b, x, y: _first_if(b, x, ">", y))
smaller = _function(2, _REAL, lambda b, x, y: _first_if(b, x, "<", y))
total = _function(
    1,
    types.float32,
    lambda b, x: _llvm(b, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), x, flags=_FLAGS),
)
"""total(x): the sum over the lanes."""
pair_sums = _function(1, _REAL, _pair_sums)
"""pair_sums(x): the sums of neighbouring lanes, and then zeros."""
least = _function(
    1,
    types.float32,
    lambda b, x: _llvm(b, "vector.reduce.fmin", ir.FloatType(), x, flags=("nnan",)),
)
"""least(x): the minimum over the lanes."""
find = _function(2, types.int64, _first_equal)
"""find(x, value): the first lane that holds `value`, or LANES."""


def _indexed(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Where the lanes start. An array with one axis more than the index is planar: two places."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    given = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    if config.BOUNDSCHECK:
        shape = cgutils.unpack_tuple(builder, array.shape)[-len(index) :]
        last = builder.add(index[-1], index[-1].type(LANES - 1))
        for at, size in (*zip(index, shape, strict=True), (last, shape[-1])):
            cgutils.do_boundscheck(context, builder, at, size)
    if _is_complex(kinds[0].dtype):
        pointer = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
        return [builder.bitcast(pointer, _INTERLEAVED.as_pointer())]
    planes = [[context.get_constant(types.intp, plane)] for plane in (0, 1)]
    return [
        builder.bitcast(
            cgutils.get_item_pointer(context, builder, kinds[0], array, plane + index),
            _VECTOR.as_pointer(),
        )
        for plane in (planes if kinds[0].ndim > len(index) else [[]])
    ]


def _by_row(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The same for a row of a small array, whose stride is a constant and so costs nothing."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    row, parts = context.cast(builder, values[1], kinds[1], types.intp), kinds[0].ndim - 1
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0))
    rows = builder.bitcast(array.data, ir.ArrayType(_VECTOR, parts).as_pointer())
    return [builder.gep(rows, [row, row.type(part)], inbounds=True) for part in range(parts)]


def _accessors(locate: Any, axes: Callable[[Any], int]) -> tuple[Any, Any]:
    """A reader and a writer. An array with more axes than `axes(index)` holds complex lanes."""

    def element(array: Any, index: Any) -> Any:
        if array.dtype not in (types.float32, types.complex64) or array.layout != "C":
            raise TypeError(f"lanes need a contiguous float32 or complex64 array, not {array}")
        return _COMPLEX if _is_complex(array.dtype) or array.ndim > axes(index) else _REAL

    def lower_read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = locate(context, builder, signature.args, values)
        parts = [builder.load(place, align=4) for place in places]
        if _is_complex(signature.args[0].dtype):
            picks = (_INDICES(list(range(part, 2 * LANES, 2))) for part in (0, 1))
            parts = [builder.shuffle_vector(parts[0], parts[0], pick) for pick in picks]
        return _join(builder, parts)

    def lower_write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(context, builder, signature.args[2], values[2])
        if _is_complex(signature.args[0].dtype):
            order = [lane + part * LANES for lane in range(LANES) for part in (0, 1)]
            parts = [
                builder.shuffle_vector(*parts, ir.VectorType(ir.IntType(32), 2 * LANES)(order))
            ]
        for place, part in zip(
            locate(context, builder, signature.args, values), parts, strict=True
        ):
            builder.store(part, place, align=4)
        return context.get_dummy_value()

    def read(context: Any, array: Any, index: Any) -> Any:
        return element(array, index)(array, index), lower_read

    def write(context: Any, array: Any, index: Any, value: Any) -> Any:
        return types.void(array, index, element(array, index)), lower_write

    return intrinsic(read), intrinsic(write)


def _pick(context: Any, rows: Any, indices: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, lanes = context.make_array(indices)(context, builder, values[1]), _VECTOR(None)
        for lane in range(LANES):
            at = cgutils.get_item_pointer(context, builder, indices, array, [cgutils.intp_t(lane)])
            (row,) = _by_row(context, builder, (rows, indices.dtype), (values[0], builder.load(at)))
            blend = _INDICES([each + LANES * (each == lane) for each in range(LANES)])
            lanes = builder.shuffle_vector(lanes, builder.load(row, align=4), blend)
        return lanes

    return _REAL(rows, indices), lower


def _prefetcher(locate: Any, ahead_bytes: int, parts: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for place in locate(context, builder, signature.args, values)[:parts]:
            ahead = builder.gep(builder.bitcast(place, byte), [word(ahead_bytes)])
            builder.call(function, [ahead, word(0), word(3), word(1)])  # data, to be read and kept
        return context.get_dummy_value()

    return intrinsic(lambda context, array, index: (types.void(array, index), lower))


prefetch_row = _prefetcher(_by_row, 0, 1)
"""prefetch_row(rows, row): start to read a row of complex lanes, which is one cache line."""
prefetch = _prefetcher(_indexed, _PREFETCH_BYTES, 2)
"""prefetch(array, index): start to read what `load` will need a few vectors after `index`.

A kernel walks along dozens of a grid's rows at once, which is more than a CPU foresees by itself.
"""
# The last five check their bounds under NUMBA_BOUNDSCHECK=1, as numba's own indexing does.
pick = intrinsic(_pick)
"""pick(rows, indices): for each lane of an array shaped (n, LANES), the row that it names."""
load, store = _accessors(_indexed, len)
"""load(array, index), store(array, index, lanes): from `index` on, along the last axis."""
get, put = _accessors(_by_row, lambda row: 2)
"""get(rows, row), put(rows, row, lanes): for arrays shaped (n, LANES) or (n, 2, LANES)."""
