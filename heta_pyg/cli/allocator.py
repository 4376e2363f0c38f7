"""Tuning the C allocator. Only the command line does this, because there the process is ours."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED = 1 << 28


def keep_freed_memory() -> None:
    """Have glibc reuse a step's buffers in the next step. By default it returns them, and pays page faults again."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        library.mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_REUSED)
