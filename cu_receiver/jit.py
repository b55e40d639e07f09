"""How every kernel is compiled: cached on disk, and without the GIL so that threads overlap."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {
    # Reordering lets sums vectorise. NaN and infinity keep their meaning, which input checks need.
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_PACKAGE = Path(__file__).parent
_kernels: list[Any] = []


def kernel(function: _Function) -> _Function:
    """Compile `function` with numba, keeping its signature for the type checker."""
    return _cached(function)


def lean_kernel(function: _Function) -> _Function:
    """A kernel without numba's memory runtime: it cannot allocate, and counts no references."""
    return _cached(function, _nrt=False)


def subroutine(function: _Function) -> _Function:
    """A part of lean kernels. It is inlined, since its arrays would be a hundred arguments."""
    compiler = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)
    return cast(_Function, compiler(function))


def allocating_subroutine(function: _Function) -> _Function:
    """A part of an ordinary kernel."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def uncompiled(*packages: str) -> list[str]:
    """The imported kernels of these packages that are not on disk yet."""
    ours = [each for each in _kernels if each.__module__.startswith(packages)]
    return [each.__name__ for each in ours if not each._cache._cache_file._load_index()]


def _cached(function: _Function, **options: bool) -> _Function:
    compiled = numba.njit(cache=True, nogil=True, **options, **_OPTIONS)(function)
    # numba watches only the kernel's own file, and would keep stale code when a part of it in
    # another file changes. It has no public way to say so, nor to ask what is cached.
    compiled._cache._cache_file._source_stamp = _stamp(Path(function.__code__.co_filename).parent)
    _kernels.append(compiled)
    return cast(_Function, compiled)


@cache
def _stamp(folder: Path) -> tuple[tuple[int, int], ...]:
    shared = [_PACKAGE / "jit.py", _PACKAGE / "lanes.py", *(_PACKAGE / "detection").glob("*.py")]
    facts = [path.stat() for path in sorted({*shared, *folder.glob("*.py")})]
    return tuple((fact.st_mtime_ns, fact.st_size) for fact in facts)
