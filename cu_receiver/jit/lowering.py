"""From numba's typed code to LLVM's, in far fewer instructions than numba would write.

numba copies a variable, an array or a loop's state into memory to read one field of it. LLVM
undoes that, but writing and undoing it is slow. Here the common cases use the values directly,
and mean just what they do in numba. All others are left to numba.
"""

import operator
from collections import Counter
from functools import partial, reduce
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils, ir, lowering
from numba.np import arrayobj

from cu_receiver.jit.overloads import RememberedOverloads


class _Array(NamedTuple):
    """The fields of an array, in numba's order."""

    meminfo: Any
    parent: Any
    nitems: Any
    itemsize: Any
    data: Any
    shape: Any
    strides: Any


class LeanLowering(lowering.Lower):  # type: ignore[misc]
    def _find_singly_assigned_variable(self) -> None:
        """These need no memory. numba finds only those that never leave their block."""
        assignments = [
            (statement.target.name, label)
            for label, block in self.blocks.items()
            for statement in block.find_insts(ir.Assign)
        ]
        counts = Counter(name for name, _ in assignments)
        assigned_in = {name: label for name, label in assignments if counts[name] == 1}
        lifetime = self.func_ir.variable_lifetime
        for label, dominators in lifetime.cfg.dominators().items():
            # Blocks are lowered in the order of their labels.
            earlier = {each for each in dominators if each < label}
            for name in lifetime.usedefs.usemap[label] & assigned_in.keys():
                if assigned_in[name] not in earlier:
                    del assigned_in[name]
        self._singly_assigned_vars = set(assigned_in)
        self._blk_local_varmap: dict[str, Any] = {}

    def alloca(self, name: str, kind: Any) -> Any:
        """numba also works out its size, which only a debugger needs."""
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind), name=name)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        match expr.op:
            case "getiter" if self._is_unit_range(expr.value):
                return _start_unit_range(self.builder, self._value(expr.value))
            case "iternext" if isinstance(self._type(expr.value), types.RangeIteratorType):
                return _next_in_range(self.builder, self._value(expr.value))
            case "pair_first":
                return self.builder.extract_value(self._value(expr.value), 0)
            case "pair_second":
                return self.builder.extract_value(self._value(expr.value), 1)
            case "getattr" if expr.attr == "shape" and _is_array(self._type(expr.value)):
                return self._shape(expr.value)
            case "call" if self._calls(expr, len) and _is_array(self._type(expr.args[0])):
                return self.builder.extract_value(self._shape(expr.args[0]), 0)
        return super().lower_expr(result, expr)

    def lower_binop(self, result: Any, expr: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expr]
        squaring = operation is operator.pow and self._type(expr.rhs) == types.literal(2)
        if squaring and isinstance(signature.return_type, types.Float):
            # numba writes a loop over the exponent's bits, and counts on LLVM to unroll it.
            base = self._cast_var(expr.lhs, signature.return_type)
            square = self.builder.fmul(base, base)
            return self.context.cast(self.builder, square, signature.return_type, result)
        overloads = RememberedOverloads(self.context.typing_context)
        function = overloads.resolve_value_type(operation)
        overload = overloads.resolve_function_type(function, signature.args, {})
        operands = tuple(map(self._cast_var, (expr.lhs, expr.rhs), signature.args))
        value = self.context.get_function(function, overload)(self.builder, operands)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(self, result: Any, expr: Any, array: Any, index: Any, signature: Any) -> Any:
        if not _indexes_by_integers(self._type(array), signature.args[1]):
            return super().lower_getitem(result, expr, array, index, signature)
        part = self._part(array, index, signature.args[1])
        if part.shape:
            value = _view(self.builder, part)
        else:
            value = arrayobj.load_item(self.context, self.builder, self._type(array), part.data)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        kind, (_, index_kind, value_kind) = self._type(array), signature.args
        if not _indexes_by_integers(kind, index_kind) or len(_axes(index_kind)) < kind.ndim:
            super().lower_setitem(array, index, value, signature)
            return
        data = self._part(array, index, index_kind).data
        given = self._cast_var(value, value_kind)
        item = self.context.cast(self.builder, given, value_kind, kind.dtype)
        arrayobj.store_item(self.context, self.builder, kind, item, data)

    def _part(self, array: Any, index: Any, index_kind: Any) -> _Array:
        """Its shape and strides are lists, which are empty for a single item."""
        whole = _Array(*cgutils.unpack_tuple(self.builder, self._value(array), len(_Array._fields)))
        at, several = self._cast_var(index, index_kind), isinstance(index_kind, types.BaseTuple)
        indices = cgutils.unpack_tuple(self.builder, at, len(index_kind)) if several else [at]
        data, shape, strides = arrayobj.basic_indexing(
            self.context, self.builder, self._type(array), whole, _axes(index_kind), indices,
            boundscheck=self.context.enable_boundscheck,
        )  # fmt: skip
        return whole._replace(data=data, shape=shape, strides=strides)

    def _shape(self, array: Any) -> Any:
        return self.builder.extract_value(self._value(array), _Array._fields.index("shape"))

    def _is_unit_range(self, variable: Any) -> bool:
        return all(
            self._calls(source, range) and len(source.args) < 3
            for source in self.func_ir._definitions[variable.name]
        )

    def _calls(self, expr: Any, function: Any) -> bool:
        if not isinstance(expr, ir.Expr) or expr.op != "call" or expr.vararg:
            return False
        return getattr(self._type(expr.func), "typing_key", None) is function

    def _type(self, variable: Any) -> Any:
        return self.typeof(variable.name)

    def _value(self, variable: Any) -> Any:
        return self.loadvar(variable.name)


def _is_array(kind: Any) -> bool:
    """A subclass may have other fields."""
    return type(kind) is types.Array


def _axes(index: Any) -> list[Any]:
    return list(index) if isinstance(index, types.BaseTuple) else [index]


def _indexes_by_integers(kind: Any, index: Any) -> bool:
    return _is_array(kind) and all(isinstance(each, types.Integer) for each in _axes(index))


def _view(builder: Any, part: _Array) -> Any:
    nitems = reduce(partial(builder.mul, flags=["nsw"]), part.shape)
    shape, strides = (cgutils.pack_array(builder, each) for each in (part.shape, part.strides))
    fields = part._replace(nitems=nitems, shape=shape, strides=strides)
    return cgutils.make_anonymous_struct(builder, fields)


def _start_unit_range(builder: Any, bounds: Any) -> Any:
    """numba's iterator, which points to the next value and to how many are left."""
    start, stop, step = cgutils.unpack_tuple(builder, bounds, 3)
    span, zero = builder.sub(stop, start), start.type(0)
    length = builder.select(builder.icmp_signed(">", span, zero), span, zero)
    upcoming, remaining = (cgutils.alloca_once_value(builder, each) for each in (start, length))
    return cgutils.make_anonymous_struct(builder, [upcoming, stop, step, remaining])


def _next_in_range(builder: Any, iterator: Any) -> Any:
    """The value, and whether there was one."""
    upcoming, _, step, remaining = cgutils.unpack_tuple(builder, iterator, 4)
    value, count = builder.load(upcoming), builder.load(remaining)
    valid = builder.icmp_signed(">", count, count.type(0))
    with builder.if_then(valid):  # Without the branch, LLVM spends a register more on each loop.
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), remaining)
        builder.store(builder.add(value, step), upcoming)
    return cgutils.make_anonymous_struct(builder, [value, valid])
