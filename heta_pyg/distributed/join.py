"""Joining the other ranks of a run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from heta_pyg.distributed.launch import RENDEZVOUS_FILE
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import RankLostError


@contextmanager
def joined(timeout: float) -> Iterator[Ranks]:
    """The script's own process group if it has one, else that of torchrun or `--ranks`, else this process alone."""
    if dist.is_initialized():
        yield Ranks(dist.group.WORLD)
        return
    size = int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1:
        yield Ranks()
        return
    rank, path = int(os.environ.get("RANK", "0")), os.environ.get(RENDEZVOUS_FILE)
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
    try:
        # A file needs no port, so local ranks open none beyond Gloo's on the loopback.
        store = dist.FileStore(path, size) if path else None
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout), world_size=size, rank=rank, store=store)
    except (RuntimeError, ValueError) as error:
        raise RankLostError(
            f"Rank {rank} could not join the {size} ranks ({str(error).splitlines()[0]}). "
            f"Check that all of them started; if they are only slow, raise --timeout."
        ) from error
    try:
        yield Ranks(dist.group.WORLD)
    finally:
        dist.destroy_process_group()
