"""How every kernel is compiled: cached on disk, and without the GIL so that threads overlap."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    # Reordering lets sums vectorise. NaN and infinity keep their meaning, which input checks need.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile `function` with numba, keeping its signature for the type checker."""
    return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def lean_kernel(function: _Function) -> _Function:
    """A kernel without numba's memory runtime: it cannot allocate, and counts no references."""
    return cast(_Function, numba.njit(cache=True, nogil=True, _nrt=False, **_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """A part of lean kernels. It is inlined, since its arrays would be a hundred arguments."""
    return cast(
        _Function,
        numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)(function),
    )


def allocating_subroutine(function: _Function) -> _Function:
    """The same for a part of an ordinary kernel."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def is_cached(compiled: Any) -> bool:
    """Whether a kernel is on disk already. numba has no public way to ask."""
    return bool(compiled._cache._cache_file._load_index())
