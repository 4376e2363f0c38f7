"""The errors that users can act on."""

from collections.abc import Iterable
from difflib import get_close_matches


class HetaError(ValueError):
    """A problem with the input, the options or the machine. The message names the cause and a remedy."""


class NothingToLearnError(HetaError):
    """The data is sound, but has no answers to train on."""


class RankLostError(HetaError):
    """Another rank died or stopped answering, so the cause is to be found there."""


class StoppedError(BaseException):
    """The run saved a checkpoint and stopped because of a signal."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


OUT_OF_MEMORY_REMEDY = "Lower --batch-size, --fanout, --hidden or --embed-dim, or on a GPU --cache-size."


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a `RuntimeError` for it, on the CPU a plain one."""
    words = "out of memory", "can't allocate memory", "not enough memory"
    is_torchs = type(error).__name__ == "OutOfMemoryError" or any(each in str(error) for each in words)
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and is_torchs)


def choices(wrong: str, known: Iterable[str]) -> str:
    """A sentence that lists the valid names, led by the nearest one."""
    names = list(known)
    by_lower_case = {name.lower(): name for name in names}
    nearest = get_close_matches(wrong.lower(), by_lower_case, n=1)
    hint = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {', '.join(map(repr, names))}."
