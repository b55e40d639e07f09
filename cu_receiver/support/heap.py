"""The C library's heap, set up for arrays of megabytes that live for milliseconds.

By default glibc maps such arrays anew each time, in small pages. Page faults and misses of the
address cache then take a fifth of the receiver's time. Other C libraries are left as they are.
"""

import ctypes
import mmap
from typing import cast

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from malloc.h
_LARGEST_BYTES = 30 << 20  # glibc maps anything from 32 MB on by itself
_PIECES = 4  # together they hold a search's arrays; only the pages that are used take memory

_prepared_end_bytes = 0


class _Mallinfo(ctypes.Structure):
    """The heap's size, eight other counts, and how much of its top is free."""

    _fields_ = (
        ("arena", ctypes.c_uint),
        ("others", ctypes.c_uint * 8),
        ("keepcost", ctypes.c_uint),
    )


def prepare() -> None:
    """For a process that is about to receive. It must come before any thread starts."""
    global _prepared_end_bytes
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.mallopt(_M_ARENA_MAX, 1)
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_BYTES + mmap.PAGESIZE)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _PIECES * _LARGEST_BYTES)
        _ask_for_huge_pages()
        _prepared_end_bytes = _mallinfo().arena


def trim() -> None:
    """Give back the memory that is free, but for the part that `prepare` set up."""
    if hasattr(_LIBC, "malloc_trim"):
        heap = _mallinfo()
        in_use_bytes = heap.arena - heap.keepcost
        _LIBC.malloc_trim(ctypes.c_size_t(max(0, _prepared_end_bytes - in_use_bytes)))


def _mallinfo() -> _Mallinfo:
    _LIBC.mallinfo.restype = _Mallinfo
    return cast(_Mallinfo, _LIBC.mallinfo())


def _ask_for_huge_pages() -> None:
    """Grow the heap, and advise the kernel on the new part. The advice outlasts the blocks."""
    _LIBC.malloc.restype = ctypes.c_void_p
    blocks = [_LIBC.malloc(ctypes.c_size_t(_LARGEST_BYTES)) for _ in range(_PIECES)]
    for block in filter(None, blocks):
        start = ctypes.c_void_p(block - block % mmap.PAGESIZE)
        _LIBC.madvise(start, ctypes.c_size_t(_LARGEST_BYTES + mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
    for block in filter(None, blocks):
        _LIBC.free(ctypes.c_void_p(block))
