"""How every kernel is compiled: cached on disk, and without the GIL so that threads overlap.

To check every array index, start a process with NUMBA_BOUNDSCHECK=1. An index out of range then
raises IndexError. Those kernels are cached in files of their own, beside the ordinary ones.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba

from cu_receiver.jit.cache import KernelCache
from cu_receiver.jit.compilers import LeanCompiler, SubroutineCompiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    # Reordering lets sums vectorise. NaN and infinity keep their meaning, which input checks need.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_kernels: list[Any] = []


def kernel(function: _Function) -> _Function:
    """Compile `function` with numba, keeping its signature for the type checker."""
    return _cached(function)


def lean_kernel(function: _Function) -> _Function:
    """A kernel without numba's memory runtime: it cannot allocate, and counts no references."""
    return _cached(function, _nrt=False, pipeline_class=LeanCompiler)


def subroutine(function: _Function) -> _Function:
    """A part of lean kernels. It is inlined, so its tuples of arrays cost nothing to pass."""
    compiler = numba.njit(
        no_cpython_wrapper=True, _nrt=False, forceinline=True, pipeline_class=SubroutineCompiler,
        **_OPTIONS,
    )  # fmt: skip
    return cast(_Function, compiler(function))


def uncompiled(*packages: str, but: tuple[str, ...] = ()) -> list[str]:
    """The imported kernels of these packages that are neither in memory nor whole on disk."""
    return [
        each.__name__
        for each in _kernels
        if each.__module__.startswith(packages) and not each.__module__.startswith(but)
        if not each.signatures and not each._cache.holds_code_for(each.targetctx)
    ]


def cache_trouble() -> str | None:
    """Why compiled kernels cannot be kept on disk, if this process has found that they cannot."""
    return next(filter(None, (each._cache.trouble for each in _kernels)), None)


def _cached(function: _Function, **options: Any) -> _Function:
    compiled = numba.njit(nogil=True, **options, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    if compiled is not function:  # It is the same under NUMBA_DISABLE_JIT=1.
        compiled._compiler.compile = _collecting_once()(compiled._compiler.compile)
    _kernels.append(compiled)
    return cast(_Function, compiled)


@contextmanager
def _collecting_once() -> Iterator[None]:
    """Pauses the garbage collector. Little that a compilation makes is garbage before its end."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)  # All that was made meanwhile is still in the youngest generation.
        gc.enable()
