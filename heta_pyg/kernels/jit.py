"""How kernels are compiled, cached on disk and given threads."""

import os
from collections.abc import Callable, Iterator
from functools import cache, wraps
from pathlib import Path
from threading import current_thread, local, main_thread
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch
from filelock import FileLock
from numba.extending import intrinsic

# Parallel kernels cut their work into this many tasks, however many threads run them.
TASKS = 256
# These let sums vectorise. The other fast-math flags assume away infinities and NaN.
_FAST_MATH = {"reassoc", "contract"}
_IMPORTING_PROCESS = os.getpid()
_CALLER = local()

# Inlined by LLVM, which compiles much faster than inlining by Numba.
inlined = numba.njit(
    forceinline=True,
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    fastmath=_FAST_MATH,
    error_model="numpy",
)


def serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel for one thread."""
    return _compile(function, threaded=False)


def parallel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose `prange` loop runs on as many threads as torch uses."""
    one_thread, many_threads = _compile(function, threaded=False), _compile(function, threaded=True)

    @wraps(function)
    def run(*args: Any) -> Any:
        if (threads := kernel_threads()) == 1:
            return one_thread(*args)
        if getattr(_CALLER, "threads", None) != threads:  # Numba keeps this for each caller, and setting it is slow.
            numba.set_num_threads(min(threads, _start_threads()))
            _CALLER.threads = threads
        return many_threads(*args)

    return run


def kernel_threads() -> int:
    # OpenMP's threads do not survive a fork, such as that of a DataLoader worker.
    if os.getpid() != _IMPORTING_PROCESS or torch.get_num_threads() == 1:
        return 1
    _start_threads()
    # Numba's fallback pool, where OpenMP is missing, serves only one caller at a time.
    if numba.threading_layer() == "workqueue" and current_thread() is not main_thread():
        return 1
    return torch.get_num_threads()


def frozen(array: np.ndarray) -> np.ndarray:
    """A contiguous read-only view. Mapped files are read-only, and this way one compiled kernel serves both kinds."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def task_count(work: int, per_task: int) -> int:
    """For kernels whose tasks each have buffers of their own, so that small inputs need few. Eights divide well."""
    return min(TASKS, 8 * (1 + work // (8 * per_task)))


def tasks_for_lists(indptr: np.ndarray) -> int:
    """The same, for work that `balanced_share` divides."""
    return task_count(int(len(indptr) + indptr[-1]), per_task=4096)


@inlined
def even_share(count: int, task: int, tasks: int) -> tuple[Any, Any]:
    """The range of `count` items that falls to a task."""
    return count * np.int64(task) // tasks, count * (np.int64(task) + 1) // tasks


def no_task_taken() -> np.ndarray:
    """For `tasks_of`: how many tasks have been taken from each thread's share."""
    return np.zeros(kernel_threads(), np.int64)


@inlined
def tasks_of(thread: int, tasks: int, taken: np.ndarray) -> Iterator[int]:
    """A thread's own share, and then what is left of the others'. Tasks and cores are not all equally quick."""
    for step in range(len(taken)):
        owner = (np.int64(thread) + step) % len(taken)
        first, last = even_share(tasks, owner, len(taken))
        task = first + _count_up(taken, owner)
        while task < last:
            yield task
            task = first + _count_up(taken, owner)


@intrinsic
def _count_up(typing_context: Any, counts: Any, place: Any) -> Any:
    """Add one atomically, and return the count from before."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(context.make_array(counts)(context, builder, args[0]).data, [args[1]])
        return builder.atomic_rmw("add", address, args[1].type(1), "monotonic")

    return numba.int64(counts, numba.int64), emit


@inlined
def _row_at(indptr: np.ndarray, work: int) -> int:
    low, high = 0, len(indptr) - 1
    while low < high:
        middle = (low + high) // 2
        if indptr[middle] - indptr[0] + middle < work:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def balanced_share(indptr: np.ndarray, task: int, tasks: int) -> tuple[int, int]:
    """The range of rows that falls to a task, such that tasks get about equal numbers of rows plus edges."""
    begin, end = even_share(indptr[-1] - indptr[0] + len(indptr) - 1, task, tasks)
    return _row_at(indptr, begin), _row_at(indptr, end)


@cache
def _start_threads() -> int:
    # Numba shares torch's OpenMP pool, and resizes it when it starts.
    threads = torch.get_num_threads()
    numba.get_num_threads()
    torch.set_num_threads(threads)
    return int(numba.config.NUMBA_NUM_THREADS)


def _compile(function: Callable[..., Any], threaded: bool) -> Callable[..., Any]:
    # Numba's cache tells functions apart by name and not by flags, so each variant gets a name of its own.
    variant = FunctionType(function.__code__, function.__globals__)
    variant.__qualname__ = function.__qualname__ + ("_threaded" if threaded else "")
    kernel = numba.njit(variant, parallel=threaded, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    try:
        kernel.enable_caching()
    except RuntimeError:  # No folder can be written to, so every run compiles.
        return kernel
    compile_unguarded = kernel.compile

    def compile_in_turn(signature: Any) -> Any:
        # Ranks that write the cache at the same moment can file one signature's code under another.
        with FileLock(Path(kernel.stats.cache_path, f"{variant.__qualname__}.lock")):
            return compile_unguarded(signature)

    kernel.compile = compile_in_turn
    return kernel
