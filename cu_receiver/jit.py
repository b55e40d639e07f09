"""How every kernel is compiled: cached on disk, and without the GIL so that threads overlap."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning, which input checks need.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile `function` with numba, keeping its signature for the type checker."""
    compiler = numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    return cast(_Function, compiler(function))
