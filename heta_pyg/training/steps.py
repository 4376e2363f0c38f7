"""From the cases of a step to what is sampled for them, and from that sample to a rank's batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from heta_pyg.data.pairs import united
from heta_pyg.data.schema import NodeIds
from heta_pyg.devices import send
from heta_pyg.nn.batch import Batch, PairBatch, Sample
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.tasks.cases import PairCases
from heta_pyg.tasks.task import Task
from heta_pyg.training.feed import Feed, Job


@dataclass(frozen=True)
class Step:
    """The same on all ranks."""

    cases: np.ndarray
    negatives: NodeIds
    job: Job


def make_step(task: Task, cases: np.ndarray, key: tuple[Any, ...], negative_count: int) -> Step:
    negatives, hidden = task.negatives(cases, negative_count, key), None
    if isinstance(task.cases, PairCases):
        hidden = Hidden.of(task.cases.pairs.take(cases), task.cases.families)
    times = None if task.moments is None else task.moments.times[cases]
    return Step(cases, negatives, Job(united(task.seeds(cases), negatives), key, hidden, times))


def make_batch(task: Task, feed: Feed, step: Step, sample: Sample) -> Batch:
    sampler, pairs = feed.sampler, None
    if isinstance(task.cases, PairCases):
        own, seeds = sampler.share_to_score(step.cases), step.job.seeds
        by_rank = {
            root: seeds[root][np.concatenate([sampler.scored(root, seeds[root], rank) for rank in sampler.scorers])]
            for root in task.roots
            if root in seeds
        }
        pairs = PairBatch(task.cases.pairs.take(own), step.negatives, sampler.scorers, by_rank)
    else:
        own = step.cases[sample.places[task.target]]
    y = task.targets(own)
    y = y.to(feed.store.dtype) if y.is_floating_point() else y
    return Batch(**vars(sample), seeds=own, y=send(y, feed.store.device), size=len(step.cases), pairs=pairs)
