"""From seeds to samples on the device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from typing import Any, TypeVar

from heta_pyg.cache.store import InputStore, Request
from heta_pyg.data.schema import NodeIds
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.nn.batch import Sample
from heta_pyg.sampling.blocks import Block
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.sampling.sampler import Draw, Sampler
from heta_pyg.training.stages import Stages

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Job:
    """The seeds of a batch, what its random draws depend on, and the links that it must not see."""

    seeds: NodeIds
    key: tuple[Any, ...]
    hidden: Hidden | None = None


@dataclass(frozen=True)
class _Drawn:
    seeds: NodeIds
    blocks: list[Block]
    request: Request


class Feed:
    """With an accelerator, one thread samples and gathers features a batch ahead, while the device computes.

    That thread makes all the sampler's calls, on a process group of its own, so their order is the same on all ranks.
    On the CPU there are no idle cores for it to use, and the caller's thread does the work.
    """

    def __init__(self, sampler: Sampler, store: InputStore, stages: Stages) -> None:
        self.sampler, self.store, self.stages = sampler, store, stages
        self._thread = None if store.device.type == "cpu" else ThreadPoolExecutor(1, thread_name_prefix="heta-sampler")

    def with_sampler(self, sampler: Sampler) -> "Feed":
        """For another graph on the same nodes. It shares this one's thread."""
        other = copy(self)
        other.sampler = sampler
        return other

    def close(self, wait: bool) -> None:
        if self._thread is not None:
            self._thread.shutdown(wait)

    def run(self, work: Callable[[], _Result]) -> _Result:
        """Do something that uses the sampler."""
        return work() if self._thread is None else self._thread.submit(work).result()

    def start_draw(self, job: Job, split: bool = True) -> Draw:
        sizes = {node_type: len(ids) for node_type, ids in job.seeds.items()}
        return Draw(job.key, sizes, Exchanges(self.store.ranks, self.store.device), split, job.hidden)

    def draw(self, job: Job, fanout: Sequence[int], stage: bool = True) -> _Drawn:
        blocks, inputs = self.sampler.sample(job.seeds, fanout, self.start_draw(job))
        return _Drawn(job.seeds, blocks, self.store.request(inputs, self.sampler.ranks, stage))

    def samples(self, jobs: Iterable[Job], fanout: Sequence[int]) -> Iterator[Sample]:
        drawn = (self.draw(job, fanout) for job in jobs) if self._thread is None else self._ahead(jobs, fanout)
        while True:
            with self.stages.timing("sample"):
                ready = next(drawn, None)
            if ready is None:
                return
            yield self._finish(ready)
            del ready  # Or its rows would stay while the next batch gathers its own.

    def _ahead(self, jobs: Iterable[Job], fanout: Sequence[int]) -> Iterator[_Drawn]:
        assert self._thread is not None
        pending: list[Future[_Drawn]] = []
        for job in jobs:
            pending.append(self._thread.submit(self.draw, job, fanout))
            if len(pending) > 1:
                yield pending.pop(0).result()
        yield from (future.result() for future in pending)

    def _finish(self, drawn: _Drawn) -> Sample:
        with self.stages.timing("fetch"):
            roots = {node_type: self.sampler.scored(node_type, ids) for node_type, ids in drawn.seeds.items()}
            blocks = [block.to(self.store.device) for block in drawn.blocks]
            return Sample(roots, self.store.read(drawn.request), drawn.request.ids, blocks)
