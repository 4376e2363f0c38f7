"""One rank's side of a run."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from heta_pyg.averaging.spread import average
from heta_pyg.cache.store import InputStore, StoreSettings
from heta_pyg.data.graph import Graph
from heta_pyg.data.mirrors import with_all_links
from heta_pyg.data.sources import Data
from heta_pyg.devices import autocast, choose_device
from heta_pyg.distributed.join import joined, second_group
from heta_pyg.errors import OUT_OF_MEMORY_REMEDY, HetaError, is_out_of_memory
from heta_pyg.kernels.adam import Adam
from heta_pyg.nn.batch import Batch
from heta_pyg.options import make_options
from heta_pyg.sampling.sampler import make_sampler
from heta_pyg.tasks.cases import PairCases
from heta_pyg.tasks.metrics import Scores
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.training.feed import Feed
from heta_pyg.training.gradients import GradientSums
from heta_pyg.training.inexact import InexactModules, describe
from heta_pyg.training.inference import Inference, InferenceSettings, Scored
from heta_pyg.training.pair_inference import PairInference
from heta_pyg.training.problem import pose
from heta_pyg.training.saved import load_model, save_model
from heta_pyg.training.snapshots import State, warn_of_state_dicts
from heta_pyg.training.stages import Stages
from heta_pyg.training.startup import check_agreement, place, with_shared_lists
from heta_pyg.training.steps import Step, make_batch, make_step
from heta_pyg.training.trained_on import LaterData

# Pre-sampling for the cache takes two epochs, or this many batches if that is less.
_PRESAMPLED_BATCHES = 256


class Engine:
    """A model with this rank's part of a graph and of its learned tables, for a training loop of your own.

    The same script runs alone and under torchrun. Every rank must make the same calls in the same order.

    .. code-block:: python

        with Engine(data, model="rgat", fanout=(25, 20)) as engine:
            optimizer = torch.optim.Adam(engine.model.parameters(), lr=0.01)
            for batch in engine.batches(epoch=0):
                optimizer.zero_grad()
                engine.backward(engine.loss(engine.model(batch), batch))
                optimizer.step()
                engine.update_tables(batch)
            print(engine.scores("val"), engine.baseline("val"))

    Args:
        data: A `HeteroData`, or anything that `heta train` takes as DATA.
        scratch: A folder for what does not fit in memory. By default a temporary one.
        **options: The options of `heta train`, with underscores. `model` may also be a subclass of `HGNN`, or any
            function from a `ModelSpec` to an `HGNN`.

    Attributes:
        rank: This process's rank.
        plan: Who holds and computes what.
        model: The model, with the same weights on every rank.
        notes: What `heta train` would say about the data.
    """

    pairs: PairInference | None = None

    def __init__(self, data: Data | LaterData, scratch: str | os.PathLike[str] | None = None, **options: Any) -> None:
        with ExitStack() as stack:
            given = make_options(options)
            stack.push(_add_remedy)
            self.ranks = stack.enter_context(joined(given.timeout))
            self.rank, self.stages = self.ranks.rank, Stages()
            self.scratch = Path(scratch or stack.enter_context(tempfile.TemporaryDirectory(prefix="heta-")))
            with self.ranks.together():
                self.device = choose_device(given.device, is_for_a_rank=True)
                self._read_and_plan(data, options)
            self._take_a_part()
            self._load_the_part(stack)
            self._warm_cache()
            warn_of_state_dicts(self.model, self.plan)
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
        return -(-len(self.task.splits["train"]) // self.options.batch_size)

    @property
    def bytes_sent(self) -> int:
        return sum(ranks.bytes_sent for ranks in {self.ranks, self.feed.sampler.ranks})

    def autocast(self) -> AbstractContextManager[Any]:
        """The context for the forward pass that `precision` asks for."""
        return autocast(self.device) if self.options.precision == "bf16" else nullcontext()

    def batches(self, epoch: int, skip: int = 0) -> Iterator[Batch]:
        """The training batches of an epoch, which counts from 0, after the first `skip` of them."""
        steps, ahead = tee(islice(self._steps(epoch), skip, None))
        return map(
            partial(make_batch, self.task, self.feed),
            steps,
            self.feed.samples((step.job for step in ahead), self.problem.fanout),
        )

    def backward(self, loss: Tensor) -> float:
        """Run the backward pass of this rank's share of the loss, and return the whole loss.

        Afterwards the model's parameters have the whole gradient on every rank. Call it once in a step.
        """
        return self.start_backward(loss, self.model.parameters())()

    def start_backward(self, loss: Tensor, weights: Iterable[nn.Parameter]) -> Callable[[], float]:
        """The same, once the result is called. The tables can be updated while the weights' gradients travel.

        `weights` are all the model's. Finding them takes a pass over its modules, so a loop should keep the list.
        """
        with self.stages.timing("backward"):
            loss.backward()
        with self.stages.timing("sum gradients"):
            self._warn_if_inexact()
            finish = self._gradient_sums.start(loss, weights)
        return self.stages.timing("sum gradients")(finish)

    def update_tables(self, batch: Batch, lr: float | None = None) -> None:
        """Take a step of sparse Adam on the learned rows that any rank read for this batch."""
        with self.stages.timing("update tables"):
            adam = Adam(self.options.lr if lr is None else lr, dense=self.options.dense_adam)
            self.store.update(batch.input_ids, batch.x, adam)

    def loss(self, outputs: Tensor, batch: Batch) -> Tensor:
        """This rank's share of the loss that `heta train` lowers, for `backward`. `outputs` are the model's."""
        return self.task.loss(outputs, batch.y) / batch.size

    def predict(
        self, ids: Any = None, fanout: Sequence[int] | None = None, vectors: bool = False, details: bool = False
    ) -> Predictions:
        """Answer for cases, given as numbers or a mask, by default all. Every rank gets the result.

        A case is a target node, or in the data's order a node at a time or an edge. Scored links get their ranks.

        Args:
            fanout: With this, or the option `eval="sampled"`, neighbors are sampled. Otherwise all are used.
            vectors: Whether rank 0 also gets the hidden vectors.
            details: Whether to keep every probability, and not only the highest.
        """
        task, cases = self.task, self.task.find_cases(ids)
        if self.pairs is not None:
            return self.pairs.predict(task, cases, fanout, details)
        return self.inference.answer(task, cases, task.moments, fanout, vectors, details)

    def scores(self, split: str, predictions: Predictions | None = None) -> Scores:
        """The task's metrics on `train`, `val` or `test`, of the model or of earlier predictions. Empty if that is."""
        if not len(cases := self.task.cases_of(split)):
            return {}
        for doubt in filter(None, [self.task.obstacle(), *self.task.doubts] if self.rank == 0 else ()):
            warnings.warn(doubt, stacklevel=2)
        return self.task.scores(split, predictions or self.predict(cases))

    def baseline(self, split: str) -> Scores:
        """The same metrics for the trivial answer, which is the best one that ignores the graph."""
        return self.task.baseline(split)

    def accuracy(self, split: str, predictions: Predictions | None = None) -> float | None:
        """The accuracy among `scores`. None if the split is empty."""
        if "accuracy" not in self.task.metrics:
            raise HetaError(f"The task here is {self.task.name}, which has no accuracy. Call scores({split!r}).")
        return self.scores(split, predictions).get("accuracy")

    def save(self, folder: str | os.PathLike[str], optimizer: torch.optim.Optimizer | None = None) -> None:
        """Write the weights, the learned rows with their Adam state, and any optimizer's, over an earlier save."""
        save_model(Path(folder), State(self.model, self.store, optimizer), self.task)

    def load(self, folder: str | os.PathLike[str], optimizer: torch.optim.Optimizer | None = None) -> None:
        """Read what `save` wrote on any number of ranks, or a run's best model. Rows are matched by id."""
        load_model(Path(folder), State(self.model, self.store, optimizer), self.task)

    def infer(self, ids: np.ndarray, fanout: Sequence[int] | None = None) -> Iterator[Scored]:
        """For sorted target nodes, chunk by chunk: the ids that this rank scores, their vectors and the outputs."""
        return self.inference.run(ids, fanout, moments=self.task.moments)

    def _read_and_plan(self, data: Data | LaterData, given: Mapping[str, Any]) -> None:
        given = {**given, "on_one_machine": self.ranks.on_one_machine}
        self.problem = problem = pose(data, given, self.scratch, self.ranks.size)
        self.dataset, self.graph, self.task = problem.dataset, problem.dataset.graph, problem.task
        self.options = replace(problem.options, task=self.task.name, metric=self.task.metric)
        self.model, self.plan, self.notes = problem.model, problem.plan, problem.notes()
        self.digest = self.task.digest()
        self.autocast()  # Refuses a precision that the device lacks.

    def _take_a_part(self) -> None:
        check_agreement(
            self.ranks, self.digest, self.options, self.plan, self.problem.graph_plan.metapaths, self.device
        )
        self.placement = place(self.ranks, self.graph, self.plan, self.options.untied)
        self._gradient_sums = GradientSums(self.ranks, self.placement.weight_groups)

    def _load_the_part(self, stack: ExitStack) -> None:
        ranks, options = self.ranks, self.options
        graph = self._averages() if self.model.spec.paths else with_shared_lists(ranks, self.graph, self.placement)
        sampling = stack.enter_context(second_group(ranks, options.timeout))
        with ranks.together():
            sampler = make_sampler(graph, self.placement, sampling, options.fanout_across)
            settings = options.pick(StoreSettings)
            self.store = InputStore(graph, self.placement, ranks, settings, self.device, self.scratch)
            self.model.to(self.device, self.store.dtype)
        self.feed = Feed(sampler, self.store, self.stages, takes_latest=options.temporal_strategy == "last")
        asked = options.pick(InferenceSettings)
        self.inference = Inference(self.model, self.feed, self.problem.fanout, asked, self.scratch, self.autocast)
        if isinstance(self.task.cases, PairCases):
            self.pairs = PairInference(self.task.cases, self.inference, self._inference_on_all_links)
        stack.push(lambda failure, *_: self.feed.close(wait=failure is None or not issubclass(failure, Exception)))

    def _inference_on_all_links(self) -> Inference:
        assert self.dataset.withheld is not None
        graph, inference = with_all_links(self.graph, self.dataset.withheld), copy(self.inference)
        with self.ranks.together():
            sampler = make_sampler(graph, self.placement, self.feed.sampler.ranks, self.options.fanout_across)
        inference.feed = self.feed.with_sampler(sampler)
        return inference

    def _averages(self) -> Graph:
        task, paths = self.task, self.model.spec.paths
        held = [self.placement.part(rank).rows.get(task.target, range(0)) for rank in range(self.ranks.size)]
        return average(self.dataset, task.known_to_model(), paths, self.ranks, held, self.scratch)

    def _steps(self, epoch: int, *purpose: str) -> Iterator[Step]:
        seed, size = self.options.seed, self.options.batch_size
        order = self.task.training_order(seed, epoch, *purpose)
        for index in range(self.steps_per_epoch):
            key = seed, epoch * self.steps_per_epoch + index + 1, *purpose
            yield make_step(self.task, order[index * size : (index + 1) * size], key, self.options.negatives or 0)

    def _warm_cache(self) -> None:
        if self.store.tiered:
            caches = self.options.cache_size != 0 and self.options.cache_policy != "none"
            steps = chain(self._steps(0, "cache"), self._steps(1, "cache"))
            jobs = (step.job for step in islice(steps, _PRESAMPLED_BATCHES if caches else 0))
            self.store.warm(self.feed.draw(job, self.problem.fanout, stage=False).request for job in jobs)

    def _warn_if_inexact(self) -> None:
        if self._inexact is not None:
            found = {
                name: what for some in self.ranks.gather_json(self._inexact.finish()) for name, what in some.items()
            }
            self._inexact = None
            if found and self.rank == 0:
                warnings.warn(describe(found), stacklevel=4)


def _add_remedy(kind: object, error: BaseException | None, trace: object) -> None:
    if error is not None and is_out_of_memory(error):
        error.add_note(OUT_OF_MEMORY_REMEDY)
