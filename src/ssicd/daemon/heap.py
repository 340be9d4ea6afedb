"""Keeps freed memory in the process, so that recovery does not pay a page fault for each array it makes."""

import ctypes
from contextlib import suppress

KEPT_BYTES = 32 << 20
"""The most free memory that stays at the top of a heap."""
WORKING_BYTES = 16 << 20
"""About the most that recovery works with at a time in crowded air."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    with suppress(AttributeError):  # the C library is not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, KEPT_BYTES // 8)


def grow_heap() -> None:
    """Touch the calling thread's working memory now, and free it again for `keep_freed_memory` to hold.

    In a virtual machine a page fault can take 20 µs, and the packets that need most memory are late already.
    """
    blocks = [bytearray(1 << 20) for _ in range(WORKING_BYTES >> 20)]
    blocks.clear()
