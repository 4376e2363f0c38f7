"""From seeds to samples on the device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from heta_pyg.cache.store import InputStore, Request
from heta_pyg.data.schema import NodeIds
from heta_pyg.devices import Move, Uplink, send_together
from heta_pyg.distributed.cores import use_idle_time
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.nn.batch import Sample
from heta_pyg.sampling.blocks import Block
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.sampling.moments import BatchTimes
from heta_pyg.sampling.sampler import Draw, Sampler
from heta_pyg.training.stages import Stages


@dataclass(frozen=True)
class Job:
    """The seeds of a batch, what its random draws depend on, the links that it must not see, and its seeds' times."""

    seeds: NodeIds
    key: tuple[Any, ...]
    hidden: Hidden | None = None
    times: np.ndarray | None = None


@dataclass(frozen=True)
class Drawn:
    """What the host prepares for a batch."""

    seeds: NodeIds
    blocks: list[Block]
    request: Request

    def moved(self, move: Move) -> "Drawn":
        return Drawn(self.seeds, [block.moved(move) for block in self.blocks], self.request.moved(move))


class Feed:
    """One thread samples, gathers features and sends both a batch ahead, while a device computes or the ranks wait.

    That thread makes all the sampler's calls, on a process group of its own, so their order is the same on all ranks.
    One rank on the CPU has no idle time for it to use, and the caller's thread does the work.
    """

    def __init__(self, sampler: Sampler, store: InputStore, stages: Stages, takes_latest: bool) -> None:
        self.sampler, self.store, self.stages, self.takes_latest = sampler, store, stages, takes_latest
        is_ahead = store.device.type != "cpu" or store.ranks.size > 1
        self._thread = ThreadPoolExecutor(1, "heta-sampler", use_idle_time) if is_ahead else None
        self._uplink = Uplink(store.device)

    def with_sampler(self, sampler: Sampler) -> "Feed":
        """For another graph on the same nodes. It shares this one's thread."""
        other = copy(self)
        other.sampler = sampler
        return other

    def close(self, wait: bool) -> None:
        if self._thread is not None:
            self._thread.shutdown(wait)

    def prepared(self, draw: Callable[[], Drawn]) -> Drawn:
        """The result of something that uses the sampler, on the device."""
        return draw() if self._thread is None else self._taken_over(self._thread.submit(self._sent, draw))

    def start_draw(self, job: Job, split: bool = True) -> Draw:
        seeds, times = job.seeds, None
        if job.times is not None:
            ((node_type, ids),) = seeds.items()
            times, keys = BatchTimes.of(ids, np.broadcast_to(job.times, ids.shape), self.takes_latest)
            seeds = {node_type: keys}
        return Draw(job.key, seeds, Exchanges(self.store.ranks, self.store.device), split, job.hidden, times)

    def draw(self, job: Job, fanout: Sequence[int], stage: bool = True) -> Drawn:
        blocks, inputs = self.sampler.sample(fanout, self.start_draw(job))
        request = self.store.request(inputs, self.sampler.ranks, stage)
        return Drawn(job.seeds, blocks, replace(request, times=blocks[0].times))

    def samples(self, jobs: Iterable[Job], fanout: Sequence[int]) -> Iterator[Sample]:
        drawn = (self.draw(job, fanout) for job in jobs) if self._thread is None else self._ahead(jobs, fanout)
        while True:
            with self.stages.timing("sample"):
                ready = next(drawn, None)
            if ready is None:
                return
            yield self._finish(ready)
            del ready  # Or its rows would stay while the next batch gathers its own.

    def _ahead(self, jobs: Iterable[Job], fanout: Sequence[int]) -> Iterator[Drawn]:
        assert self._thread is not None
        pending: list[Future[Drawn]] = []
        for job in jobs:
            pending.append(self._thread.submit(self._sent, partial(self.draw, job, fanout)))
            if len(pending) > 1:
                yield self._taken_over(pending.pop(0))
        yield from map(self._taken_over, pending)

    def _sent(self, draw: Callable[[], Drawn]) -> Drawn:
        if self.store.device.type == "cpu":
            return draw()
        with self._uplink.sending():
            return send_together(draw().moved, self.store.device)

    def _taken_over(self, future: Future[Drawn]) -> Drawn:
        drawn = future.result()
        if self.store.device.type == "cpu":
            return drawn
        for rows in drawn.request.missed.values():
            self._uplink.take_over(rows)
        return drawn.moved(self._uplink.take_over)

    def _finish(self, drawn: Drawn) -> Sample:
        with self.stages.timing("fetch"):
            places = {node_type: self.sampler.scored(node_type, ids) for node_type, ids in drawn.seeds.items()}
            roots = {node_type: ids[places[node_type]] for node_type, ids in drawn.seeds.items()}
            return Sample(roots, places, self.store.read(drawn.request), drawn.request.ids, drawn.blocks)
