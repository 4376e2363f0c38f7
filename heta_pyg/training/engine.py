"""One rank's side of a run."""

import math
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.store import InputStore, StoreSettings
from heta_pyg.data.datasets import accuracy
from heta_pyg.data.labels import distinct
from heta_pyg.devices import CPU, autocast, choose_device
from heta_pyg.distributed.join import joined, second_group
from heta_pyg.errors import HetaError, choices
from heta_pyg.kernels.adam import Adam
from heta_pyg.kernels.hashing import key_of, shuffled
from heta_pyg.nn.batch import Batch
from heta_pyg.options import make_options
from heta_pyg.partitioning.inputs import Data, open_data, plan_for
from heta_pyg.partitioning.planner import whole_plan
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.sampling.sampler import make_sampler
from heta_pyg.training import inference
from heta_pyg.training.feed import Feed, Job
from heta_pyg.training.gradients import sum_gradients
from heta_pyg.training.inexact import InexactModules, describe
from heta_pyg.training.models import build_model, traits_of
from heta_pyg.training.stages import Stages
from heta_pyg.training.startup import check_agreement, place, with_shared_lists

# Pre-sampling for the cache takes two epochs, or this many batches if that is less.
_PRESAMPLED_BATCHES = 256


@dataclass(frozen=True)
class Predictions:
    """For each of the sorted target nodes `ids`: its likeliest class, the probability of that, and its vector."""

    ids: np.ndarray
    classes: np.ndarray
    probabilities: np.ndarray
    vectors: np.ndarray | None


class Engine:
    """A model with this rank's part of a graph and of its learned tables, for a training loop of your own.

    The same script runs alone and under torchrun. Every rank must make the same calls in the same order.

    .. code-block:: python

        with Engine(data, model="rgat", fanout=(25, 20)) as engine:
            optimizer = torch.optim.Adam(engine.model.parameters(), lr=0.01)
            for batch in engine.batches(epoch=0):
                optimizer.zero_grad()
                engine.backward(F.cross_entropy(engine.model(batch), batch.y, reduction="sum") / batch.size)
                optimizer.step()
                engine.update_tables(batch)
            print(engine.accuracy("val"))

    Args:
        data: A `HeteroData`, or anything that `heta train` takes as DATA.
        scratch: A folder for what does not fit in memory. By default a temporary one.
        **options: The options of `heta train`, with underscores. `model` may also be a subclass of `HGNN`, or any
            function from a `ModelSpec` to an `HGNN`.

    Attributes:
        rank: This process's rank.
        plan: Who holds and computes what.
        model: The model, with the same weights on every rank.
    """

    def __init__(self, data: Data, scratch: str | os.PathLike[str] | None = None, **options: Any) -> None:
        with ExitStack() as stack:
            given = make_options(options)
            self.ranks = stack.enter_context(joined(given.timeout))
            self.rank, self.stages = self.ranks.rank, Stages()
            self.scratch = Path(scratch or stack.enter_context(tempfile.TemporaryDirectory(prefix="heta-")))
            with self.ranks.together():
                self.device = choose_device(given.device)
                self.graph, self.options = open_data(data, options, self.scratch)
                self.digest, whole = self.graph.digest(), whole_plan(self.graph.schema, self.options.pick(PlanSettings))
                self.model = build_model(self.graph.schema, self.options)
                self.plan = plan_for(
                    self.graph, whole, self.options.pick(PlanSettings), traits_of(self.model, whole), self.ranks.size
                )
                self.autocast()
            check_agreement(self.ranks, self.digest, self.options, self.plan, self.device)
            self.placement = place(self.ranks, self.graph, self.plan, self.options.untied)
            graph = with_shared_lists(self.ranks, self.graph, self.placement)
            sampling = (
                self.ranks if self.device == CPU else stack.enter_context(second_group(self.ranks, given.timeout))
            )
            with self.ranks.together():
                self.store = InputStore(
                    graph, self.placement, self.ranks, self.options.pick(StoreSettings), self.device, self.scratch
                )
                sampler = make_sampler(graph, self.placement, sampling, self.options.fanout_across)
                self.model.to(self.device, self.store.dtype)
            self.feed = Feed(sampler, self.store, graph.labels, self.stages)
            stack.push(lambda failure, *_: self.feed.close(wait=failure is None or not issubclass(failure, Exception)))
            self._warm_cache()
            self._inexact = InexactModules(self.model, self.device) if self.ranks.size > 1 else None
            self._cleanup = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def close(self) -> None:
        """Leave the process group, if the engine made it."""
        self._cleanup.close()

    @property
    def steps_per_epoch(self) -> int:
        return -(-len(self.graph.splits["train"]) // self.options.batch_size)

    @property
    def bytes_sent(self) -> int:
        return sum(ranks.bytes_sent for ranks in {self.ranks, self.feed.sampler.ranks})

    def autocast(self) -> AbstractContextManager[Any]:
        """The context for the forward pass that `precision` asks for."""
        return autocast(self.device) if self.options.precision == "bf16" else nullcontext()

    def batches(self, epoch: int, skip: int = 0) -> Iterator[Batch]:
        """The training batches of an epoch, which counts from 0, after the first `skip` of them."""
        return self.feed.batches(islice(self._jobs(epoch), skip, None), self.options.fanout)

    def backward(self, loss: Tensor) -> float:
        """Run the backward pass of this rank's share of the loss, and return the whole loss.

        Afterwards the model's parameters have the whole gradient on every rank. Call it once in a step.
        """
        with self.stages.timing("backward"):
            loss.backward()
        with self.stages.timing("sum gradients"):
            sum_gradients(list(self.model.parameters()), self.ranks, self.placement.weight_groups)
            self._warn_if_inexact()
            return self.ranks.sum_(loss.detach().cpu().to(torch.float64, copy=True)).item()

    def update_tables(self, batch: Batch, lr: float | None = None) -> None:
        """Take a step of sparse Adam on the learned rows that any rank read for this batch."""
        with self.stages.timing("update tables"):
            adam = Adam(self.options.lr if lr is None else lr, dense=self.options.dense_adam)
            self.store.update(batch.input_ids, batch.x, adam)

    def predict(self, ids: Any = None, fanout: Sequence[int] | None = None, vectors: bool = False) -> Predictions:
        """Classify target nodes, by default all. Every rank gets the result, and rank 0 the `vectors` if asked for.

        With `fanout`, or the option `eval="sampled"`, neighbors are sampled. Otherwise all are used, layer by layer.
        """
        count = len(self.graph.labels)
        ids = np.arange(count) if ids is None else distinct(np.asarray(ids, np.int64))
        if len(ids) and (ids[0] < 0 or ids[-1] >= count):
            raise HetaError(f"The ids to predict run from {ids[0]} to {ids[-1]}. Give ids from 0 to {count - 1}.")
        shape, dtype = (len(ids), inference.vector_width(self.model)), np.dtype(np.float32)
        kept = inference.new_matrix(self.scratch, shape, dtype) if vectors and self.rank == 0 else None
        result = Predictions(ids, np.zeros(len(ids), np.int64), np.zeros(len(ids), np.float32), kept)
        for some, hidden, logits in self.infer(ids, fanout):
            best = logits.float().softmax(1).max(1)
            message = [torch.from_numpy(np.searchsorted(ids, some)), best.indices.cpu(), best.values.cpu()]
            for places, *values in self.ranks.gather([*message, hidden.float().cpu() if vectors else None]):
                for out, value in zip((result.classes, result.probabilities, kept), values, strict=True):
                    if out is not None and places is not None and value is not None and len(places):
                        out[places.numpy()] = value.numpy()
        return result

    def accuracy(self, split: str, predictions: Predictions | None = None) -> float | None:
        """The accuracy on `train`, `val` or `test`, of the model or of earlier predictions. None if it is empty."""
        if split not in self.graph.splits:
            raise HetaError(f"There is no split {split!r}. {choices(split, self.graph.splits)}")
        if not len(ids := self.graph.splits[split]):
            return None
        predictions = predictions or self.predict(ids)
        predicted = predictions.classes[np.searchsorted(predictions.ids, ids)]
        return accuracy(self.graph.about.get("benchmark"), self.graph.labels[ids], predicted)

    def infer(self, ids: np.ndarray, fanout: Sequence[int] | None = None) -> Iterator[inference.Scored]:
        """For sorted target nodes, chunk by chunk: the ids that this rank scores, their vectors and their logits."""
        options, was_training = self.options, self.model.training
        if fanout is None and options.eval == "full":
            chunks = inference.LayerWise(self.model, self.feed, self.scratch).run(ids) if len(ids) else iter(())
        else:
            # Fewer seeds where the fanout is larger than in training, so that a batch is no larger.
            fanout = fanout or options.fanout
            size = max(1, int(options.batch_size * min(1.0, abs(math.prod(options.fanout) / math.prod(fanout)))))
            chunks = inference.sampled(self.model, self.feed, ids, fanout, size, options.seed)
        self.model.eval()
        try:
            while True:
                with torch.no_grad(), self.autocast():
                    chunk = next(chunks, None)
                if chunk is None:
                    return
                yield chunk
        finally:
            self.model.train(was_training)

    def _jobs(self, epoch: int, *purpose: str) -> Iterator[Job]:
        seed, size = self.options.seed, self.options.batch_size
        order = shuffled(self.graph.splits["train"], key_of(seed, "order", epoch, *purpose))
        for index in range(self.steps_per_epoch):
            yield order[index * size : (index + 1) * size], (seed, epoch * self.steps_per_epoch + index + 1, *purpose)

    def _warm_cache(self) -> None:
        if self.store.tiered:
            caches = self.options.cache_size != 0 and self.options.cache_policy != "none"
            jobs = islice(chain(self._jobs(0, "cache"), self._jobs(1, "cache")), _PRESAMPLED_BATCHES if caches else 0)
            self.store.warm(self.feed.sample(job, self.options.fanout, stage=False).request for job in jobs)

    def _warn_if_inexact(self) -> None:
        if self._inexact is not None:
            found = {
                name: what for some in self.ranks.gather_json(self._inexact.finish()) for name, what in some.items()
            }
            self._inexact = None
            if found and self.rank == 0:
                warnings.warn(describe(found), stacklevel=3)
