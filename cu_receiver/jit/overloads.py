"""Which overload of a function fits given argument types, worked out once for all lean code.

numba searches dozens of candidates for each `+` and each index, in every round of type inference
and again when it lowers. It must, since its callers' options differ. Those of lean code do not.
"""

from typing import Any

from numba import types

_chosen: dict[Any, tuple[Any, Any]] = {}


class RememberedOverloads:
    """Stands in for numba's typing context."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            # Or it would be compiled again for each constant, and for a variable's first value.
            arguments = tuple(map(types.unliteral, arguments))
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        call = function, tuple(arguments)
        if call not in _chosen:
            signature = self._context.resolve_function_type(function, arguments, keywords)
            _chosen[call] = signature, function.get_impl_key(signature)
        signature, implementation = _chosen[call]
        # numba lowers the last one that was chosen, and other code may have chosen since.
        function._impl_keys[signature.args] = implementation
        return signature
