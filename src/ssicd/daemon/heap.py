"""Keeps freed memory in the process, so that recovery does not pay a page fault for each array it makes."""

import ctypes
from contextlib import suppress

KEPT_BYTES = 32 << 20
"""The most free memory that stays at the top of a heap."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    with suppress(AttributeError):  # the C library is not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, KEPT_BYTES // 8)
