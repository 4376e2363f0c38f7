"""Tuning the garbage collector and the C allocator. Only the command line does this, as there the process is ours."""

import ctypes
import gc
import platform
from importlib import import_module

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED = 1 << 28


def import_libraries() -> None:
    """Import torch and PyG out of the collector's sight. Its passes over them take a third of a short command."""
    gc.disable()
    try:
        import_module("torch_geometric")
        gc.freeze()
    finally:
        gc.enable()


def keep_freed_memory() -> None:
    """Have glibc reuse a step's buffers in the next step. By default it returns them, and pays page faults again."""
    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED)
        library.mallopt(_M_TRIM_THRESHOLD, 4 * _LARGEST_REUSED)
