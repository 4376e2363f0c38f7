"""Dividing a machine's cores between its ranks. Imports no torch."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_TOPOLOGY = "/sys/devices/system/cpu/cpu{core}/topology/{name}"
# A tenth of the usual share of a busy core. With less, other programs on the machine could starve the thread.
_NICENESS = 10
_BEFORE_BINDING: list[int] = []


def usable_cores() -> list[int]:
    """Those of one socket stand together, and within it the threads of one physical core."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return sorted(cores, key=lambda core: (_place(core, "physical_package_id"), _place(core, "core_id"), core))


def share_of(cores: Sequence[int], rank: int, count: int) -> Sequence[int]:
    """If they do not divide evenly, the first ranks get one more."""
    size, more = divmod(len(cores), count)
    start = rank * size + min(rank, more)
    return cores[start : start + size + (rank < more)]


def keep_to_own_cores() -> None:
    """Bind this local rank, and the threads that it starts from now on, if the ranks' threads take all the cores.

    Unbound, a rank's threads for sending wake up on any core, where they hold up another rank. With cores to spare, or
    too few, the system places them better than we could.
    """
    given = [os.environ.get(name, "") for name in ("LOCAL_RANK", "LOCAL_WORLD_SIZE", "OMP_NUM_THREADS")]
    if not hasattr(os, "sched_setaffinity") or not all(map(str.isdecimal, given)):
        return
    rank, count, threads = map(int, given)
    if rank < count <= len(cores := usable_cores()) and len(own := share_of(cores, rank, count)) == threads:
        with suppress(OSError):  # Some sandboxes forbid it, which only costs speed.
            os.sched_setaffinity(0, own)
            _BEFORE_BINDING[:] = cores


def use_idle_time() -> None:
    """In a bound rank, let this thread run on any core, behind the others. The ranks are never quite even."""
    if _BEFORE_BINDING:
        with suppress(OSError):
            os.sched_setaffinity(0, _BEFORE_BINDING)
            os.nice(_NICENESS)  # Linux keeps both for each thread.


def _place(core: int, name: str) -> int:
    try:
        return int(Path(_TOPOLOGY.format(core=core, name=name)).read_text())
    except (OSError, ValueError):
        return 0
