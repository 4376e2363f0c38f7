"""Finding the ranks that run the same script, and keeping them in step."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any, Self

import torch.distributed as dist

from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError, RankLostError

_TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT = "HETA_TIMEOUT", 600
_SAME_CALLS = "Every rank must make the same forward and backward calls, in evaluation too."
_REMEDY_FOR_LOSS = (
    f"Look at the other ranks' output for the cause. {_SAME_CALLS} "
    f"If a rank is only slow, set {_TIMEOUT_VARIABLE} to more seconds, or raise the timeout of your group."
)


class Peers(Ranks):
    """Ranks whose group need not be known to `torch.distributed`."""

    def tell(self, stage: str, value: Any) -> list[Any]:
        """Every rank's value. Each exchange starts with this, so ranks that took different paths find out."""
        stages, values = zip(*self.gather_json([stage, value]), strict=True)
        for rank, theirs in enumerate(stages):
            if theirs != stages[0]:
                raise HetaError(f"Rank 0 is at {stages[0]} of a layer, and rank {rank} at {theirs}. {_SAME_CALLS}")
        return list(values)

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Give a lost rank the remedy that fits a script, which has no `--timeout`."""
        try:
            yield
        except RankLostError as error:
            raise RankLostError(f"Rank {self.rank} lost contact with another rank. {_REMEDY_FOR_LOSS}") from error


class Membership:
    """Which ranks a module shards over. A copy keeps the group; a pickle, which may outlive it, does not."""

    # Once true it stays so: a script that has left its group may well go on with one rank alone.
    _script_made_group = False

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise HetaError(f"group={group!r} is not a process group with this rank in it. Pass one, or None.")
        self._group = group
        self._notice_group()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Membership, ()

    def is_shared(self) -> bool:
        if self._group is not None:
            return dist.is_initialized() and self._group.size() > 1
        self._notice_group()
        launched = "MASTER_ADDR" in os.environ and "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
        return launched and not Membership._script_made_group

    def peers(self) -> Peers:
        return _private_peers() if self._group is None else Peers(self._group)

    @staticmethod
    def _notice_group() -> None:
        if dist.is_available() and dist.is_initialized():
            Membership._script_made_group = True


@cache
def _private_peers() -> Peers:
    peers = Peers(_private_group())
    # This ends Gloo's threads. One that frees a tensor while Python shuts down would abort the process.
    atexit.register(setattr, peers, "group", None)
    return peers


def _private_group() -> Any:
    """torchrun's ranks. The default group is left unmade, for the script and its libraries would see it.

    Gloo, because an unchanged script puts all ranks of a machine on one GPU, which NCCL refuses.
    """
    try:
        timeout = timedelta(seconds=float(os.environ.get(_TIMEOUT_VARIABLE, _DEFAULT_TIMEOUT)))
    except (ValueError, OverflowError):
        raise HetaError(f"{_TIMEOUT_VARIABLE} is {os.environ[_TIMEOUT_VARIABLE]!r}. Give it in seconds.") from None
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        # torchrun's store outlives a restart, and still holds the addresses of the ranks that died.
        prefix = f"heta_pyg/{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}"
        return dist.ProcessGroupGloo(dist.PrefixStore(prefix, store), rank, size, timeout)
    except (RuntimeError, ValueError) as error:
        raise RankLostError(f"Rank {os.environ['RANK']} could not join the other ranks. {_REMEDY_FOR_LOSS}") from error
