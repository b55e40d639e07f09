"""The C library's heap, set up for arrays of megabytes that live for milliseconds.

By default glibc maps such arrays anew each time, and page faults then take a fifth of the
receiver's time. Other C libraries are left as they are.

Huge pages would save under 2% more. In a virtual machine they can take 0.1 s to touch first.
"""

import ctypes

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_LARGEST_BYTES = 30 << 20  # glibc maps anything from 32 MB on by itself
_KEPT_BYTES = 240 << 20  # more than any search frees at once


def prepare() -> None:
    """For a process that is about to receive. It must come before any thread starts."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_BYTES)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def trim() -> None:
    """Give back the memory that is free."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(ctypes.c_size_t(0))
