"""From seeds to batches on the device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from heta_pyg.cache.store import InputStore, Request
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.nn.batch import Batch
from heta_pyg.sampling.blocks import Block
from heta_pyg.sampling.sampler import Draw, Sampler
from heta_pyg.training.stages import Stages

_Result = TypeVar("_Result")
# The seeds of a batch, and what its random draws depend on.
Job = tuple[np.ndarray, tuple[Any, ...]]


@dataclass(frozen=True)
class _Sampled:
    seeds: np.ndarray
    blocks: list[Block]
    request: Request


class Feed:
    """With an accelerator, one thread samples and gathers features a batch ahead, while the device computes.

    That thread makes all the sampler's calls, on a process group of its own, so their order is the same on all ranks.
    On the CPU there are no idle cores for it to use, and the caller's thread does the work.
    """

    def __init__(self, sampler: Sampler, store: InputStore, labels: np.ndarray, stages: Stages) -> None:
        self.sampler, self.store, self.labels, self.stages = sampler, store, labels, stages
        self._thread = None if store.device.type == "cpu" else ThreadPoolExecutor(1, thread_name_prefix="heta-sampler")

    def close(self, wait: bool) -> None:
        if self._thread is not None:
            self._thread.shutdown(wait)

    def run(self, work: Callable[[], _Result]) -> _Result:
        """Do something that uses the sampler."""
        return work() if self._thread is None else self._thread.submit(work).result()

    def draw(self, key: tuple[Any, ...], size: int, split: bool = True) -> Draw:
        return Draw(key, size, Exchanges(self.store.ranks, self.store.device), split)

    def sample(self, job: Job, fanout: Sequence[int], stage: bool = True) -> _Sampled:
        seeds, key = job
        blocks, inputs = self.sampler.sample(seeds, fanout, self.draw(key, len(seeds)))
        return _Sampled(seeds, blocks, self.store.request(inputs, self.sampler.ranks, stage))

    def batches(self, jobs: Iterable[Job], fanout: Sequence[int]) -> Iterator[Batch]:
        sampled = (self.sample(job, fanout) for job in jobs) if self._thread is None else self._ahead(jobs, fanout)
        while True:
            with self.stages.timing("sample"):
                ready = next(sampled, None)
            if ready is None:
                return
            yield self._finish(ready)
            del ready  # Or its rows would stay while the next batch gathers its own.

    def _ahead(self, jobs: Iterable[Job], fanout: Sequence[int]) -> Iterator[_Sampled]:
        assert self._thread is not None
        pending: list[Future[_Sampled]] = []
        for job in jobs:
            pending.append(self._thread.submit(self.sample, job, fanout))
            if len(pending) > 1:
                yield pending.pop(0).result()
        yield from (future.result() for future in pending)

    def _finish(self, sampled: _Sampled) -> Batch:
        with self.stages.timing("fetch"):
            device, scored = self.store.device, self.sampler.scored(sampled.seeds)
            labels = torch.from_numpy(self.labels[scored].astype(np.int64)).to(device)
            blocks = [block.to(device) for block in sampled.blocks]
            return Batch(
                scored, labels, len(sampled.seeds), self.store.read(sampled.request), sampled.request.ids, blocks
            )
