"""Joining the other ranks of a run, and telling them why this one leaves early."""

import gc
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta

import torch
import torch.distributed as dist

from heta_pyg.distributed.launch import RENDEZVOUS_FILE
from heta_pyg.distributed.ranks import Ranks, cause_of, lost
from heta_pyg.errors import HetaError, RankLostError

_CAUSE = "heta_pyg/cause"
# The store may be out of reach by the time that a rank fails, and its calls would then wait for long.
_STORE_SECONDS = 1.0
_IS_ALONE = ContextVar("is_alone", default=False)


@contextmanager
def alone() -> Iterator[None]:
    """Runs that start in this block leave out the other ranks."""
    token = _IS_ALONE.set(True)
    try:
        yield
    finally:
        _IS_ALONE.reset(token)


@contextmanager
def joined(timeout: float) -> Iterator[Ranks]:
    """The script's own process group if it has one, else that of torchrun or `--ranks`, else this process alone."""
    if dist.is_initialized() and not _IS_ALONE.get():
        yield Ranks(dist.group.WORLD)
        return
    size = int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1 or _IS_ALONE.get():
        yield Ranks()
        return
    rank = int(os.environ.get("RANK", "0"))
    store = _join(rank, size, timedelta(seconds=timeout))
    ranks = Ranks(dist.group.WORLD)
    try:
        yield ranks
    except GeneratorExit:  # An engine that was never closed is being collected, which is no failure.
        pass
    except BaseException as error:
        cause = _agree_on_cause(store, rank, error)
        # Destroying NCCL's group would wait for the machine's other ranks, which may be waiting for this one.
        _briefly(dist.distributed_c10d._abort_process_group)
        if cause is not None:
            raise RankLostError(cause) from None
        raise
    _leave(ranks, is_default=True)
    gc.collect()  # The engines that ran within this block are in cycles, and hold the group too.


def _leave(ranks: Ranks, is_default: bool) -> None:
    """Gloo's threads end only once nothing holds their group. One that frees a tensor as Python exits aborts it."""
    if dist.is_initialized():
        dist.destroy_process_group(None if is_default else ranks.group)
    ranks.group = None


def _agree_on_cause(store: dist.Store, rank: int, error: BaseException) -> str | None:
    """Tell the others why this rank leaves. If it only lost one of them, return what that one told."""
    causes: list[bytes] = []
    if isinstance(error, RankLostError):
        _briefly(lambda: causes.extend([store.get(_CAUSE)] if store.check([_CAUSE]) else []))
    else:
        cause = str(error) if isinstance(error, HetaError) else f"{type(error).__name__}: {error}"
        _briefly(lambda: store.compare_set(_CAUSE, "", f"Rank {rank} failed: {cause[:2000]}"))
    return causes[0].decode() if causes else None


@contextmanager
def second_group(ranks: Ranks, timeout: float) -> Iterator[Ranks]:
    """The same ranks in a group of their own, for host tensors that another thread sends."""
    if ranks.size == 1:
        yield ranks
        return
    try:
        second = Ranks(dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout)))
    except RuntimeError as error:
        raise lost(ranks.rank, error) from error
    yield second
    # Not after a failure, when the other thread may be inside a collective.
    _leave(second, is_default=False)


def _join(rank: int, size: int, timeout: timedelta) -> dist.Store:
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
    address = f"{os.environ.get('MASTER_ADDR')}, port {os.environ.get('MASTER_PORT')}"
    try:
        store: dist.Store
        if path := os.environ.get(RENDEZVOUS_FILE):
            store = dist.FileStore(path, size)  # It needs no port, so local ranks open only Gloo's, on the loopback.
        else:
            store, _, _ = next(dist.rendezvous("env://", rank, size, timeout=timeout))
        store.set_timeout(timeout)
        store = dist.PrefixStore(_attempt(store, rank, size, timeout), store)
        dist.init_process_group(backend, timeout=timeout, world_size=size, rank=rank, store=store)
    except (RuntimeError, ValueError) as error:
        if "EADDRINUSE" in str(error) or "address already in use" in str(error).lower():
            raise HetaError(f"The rendezvous address {address} is in use. Choose another --master-port.") from error
        raise RankLostError(
            f"Rank {rank} could not join the {size} ranks{'' if path else f' at {address}'}: "
            f"{cause_of(error)} Check that all of them started and can reach each other; "
            f"if they are only slow, raise --timeout."
        ) from error
    return store


def _attempt(store: dist.Store, rank: int, size: int, timeout: timedelta) -> str:
    """A name for this start of the ranks. torchrun keeps its store over restarts, with the dead ranks' addresses.

    Each other rank leaves a fresh word, and waits until rank 0 files the name under that word.
    """
    word = uuid.uuid4().hex
    if rank:
        store.set(f"heta_pyg/word/{rank}", word)
        name = store.get(f"heta_pyg/name/{word}").decode()
        store.set(f"{name}/here/{rank}", "")
        return name
    deadline = time.monotonic() + timeout.total_seconds()
    while absent := [peer for peer in range(1, size) if not store.check([f"{word}/here/{peer}"])]:
        if time.monotonic() > deadline:
            raise RuntimeError(f"rank {', '.join(map(str, absent))} did not arrive in {timeout.total_seconds():g} s.")
        for peer in absent:
            if store.check([key := f"heta_pyg/word/{peer}"]) and not store.check(
                [f"heta_pyg/name/{(theirs := store.get(key).decode())}"]
            ):
                store.set(f"heta_pyg/name/{theirs}", word)
        time.sleep(0.02)
    return word


def _briefly(call: Callable[[], object]) -> None:
    def attempt() -> None:
        with suppress(RuntimeError):
            call()

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_STORE_SECONDS)
