"""How a subroutine takes its arguments: each as one value.

numba passes every field of every array in a tuple by itself, which makes hundreds of arguments.
That suits a machine's calling convention, but a subroutine is inlined and never meets one.
"""

from functools import wraps
from typing import Any

from numba import types
from numba.core import imputils

from cu_receiver.jit.lowering import LeanLowering


class SubroutineLowering(LeanLowering):
    """The subroutine's side of a call."""

    context: Any

    def setup_function(self, description: Any) -> None:
        ordinary = self.context  # for the calls that it makes to numba's own functions
        self.context = _passing_whole(ordinary)
        super().setup_function(description)
        self.context = ordinary

    def extract_function_arguments(self) -> None:
        self.fnargs = self.call_conv.get_arguments(self.function)


def lowering_of_call(description: Any, library: Any) -> Any:
    """The caller's side. It passes an exception on, as after any other call."""
    ordinary = imputils.user_function(description, [library])

    @wraps(ordinary)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ordinary(_passing_whole(context), builder, signature, values)

    return lower


def _passing_whole(context: Any) -> Any:
    return context.subtarget(get_arg_packer=lambda kinds: _WholeArguments(context, kinds))


class _WholeArguments:
    """Stands in for numba's `ArgPacker`."""

    def __init__(self, context: Any, kinds: Any) -> None:
        # For an argument that is left to its default, numba passes the same dummy as for None.
        passed = (types.none if isinstance(kind, types.Omitted) else kind for kind in kinds)
        self.argument_types = [context.get_value_type(kind) for kind in passed]

    def as_arguments(self, builder: Any, values: Any) -> Any:
        return values

    def assign_names(self, values: Any, names: Any) -> None:
        pass
