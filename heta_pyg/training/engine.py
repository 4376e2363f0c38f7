"""One rank's side of a run."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.store import InputStore
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.join import joined
from heta_pyg.distributed.ranks import CPU
from heta_pyg.errors import HetaError, choices
from heta_pyg.kernels.hashing import key_of, shuffled
from heta_pyg.nn.batch import Batch
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.options import make_options
from heta_pyg.partitioning.inputs import Data, open_data, plan_for
from heta_pyg.partitioning.placement import Placement
from heta_pyg.sampling.sampler import Sampler
from heta_pyg.training.gradients import sum_gradients
from heta_pyg.training.inexact import InexactModules, describe
from heta_pyg.training.models import build_model, make_spec


class Engine:
    """Holds this rank's part of a graph and its learned tables, for a training loop of your own.

    The same script runs alone and under torchrun. Every rank must make the same calls in the same order.

    .. code-block:: python

        with Engine(data, fanout=(25, 20)) as engine:
            model = engine.build("rgcn")
            optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
            for batch in engine.batches(epoch=0):
                optimizer.zero_grad()
                engine.backward(F.cross_entropy(model(batch), batch.y, reduction="sum") / batch.size)
                optimizer.step()
                engine.update_tables(batch)
            print(engine.accuracy("val"))

    Args:
        data: A `HeteroData`, or anything that `heta train` takes as DATA.
        **options: The options of `heta train`, with underscores.

    Attributes:
        rank: This process's rank.
        plan: Who holds and computes what.
        spec: What a model is built from.
    """

    model: HGNN

    def __init__(self, data: Data, **options: Any) -> None:
        with ExitStack() as stack:
            self.ranks = stack.enter_context(joined(make_options(options).timeout))
            self.rank, self.device = self.ranks.rank, CPU
            with self.ranks.together():
                self.graph, self.options = open_data(data, options)
                self.dtype = torch.float64 if self.options.precision == "fp64" else torch.float32
                self.plan = plan_for(self.graph, self.options, self.ranks.size)
                self.placement = Placement.of(self.plan, self.ranks.size)
                self.spec = make_spec(self.graph.schema, self.options)
                self.sampler = Sampler(self.graph, self.placement, self.rank)
                self.store = InputStore(self.graph, self.placement, self.ranks, self.options, self.dtype)
            self._cleanup = stack.pop_all()
        self._inexact: InexactModules | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the process group, if the engine made it."""
        self._cleanup.close()

    @property
    def steps_per_epoch(self) -> int:
        return -(-len(self.graph.splits["train"]) // self.options.batch_size)

    def build(self, model: str | Callable[..., HGNN] | None = None, **arguments: Any) -> HGNN:
        """Make the model that this engine trains, as `model(self.spec, **arguments)`, alike on every rank."""
        with self.ranks.together():
            self.model = build_model(model or self.options.model, self.spec, **arguments).to(self.device, self.dtype)
        if self.ranks.size > 1:
            self._inexact = InexactModules(self.model, self.device)
        return self.model

    def batches(self, epoch: int, skip: int = 0) -> Iterator[Batch]:
        """The training batches of an epoch, which counts from 0, after the first `skip` of them."""
        order = shuffled(self.graph.splits["train"], key_of(self.options.seed, "order", epoch))
        size = self.options.batch_size
        for index in range(skip, self.steps_per_epoch):
            step = epoch * self.steps_per_epoch + index + 1
            yield self._batch(order[index * size : (index + 1) * size], self.options.fanout, step)

    def backward(self, loss: Tensor) -> float:
        """Run the backward pass of this rank's share of the loss, and return the whole loss.

        Afterwards the model's parameters have the whole gradient on every rank. Call it once in a step.
        """
        loss.backward()
        tied = self.placement.teams if self.options.untied else [range(self.ranks.size)]
        sum_gradients(list(self.model.parameters()), self.ranks, tied)
        if self._inexact is not None:
            found = {
                name: what for some in self.ranks.gather_json(self._inexact.finish()) for name, what in some.items()
            }
            self._inexact = None
            if found and self.rank == 0:
                warnings.warn(describe(found), stacklevel=2)
        return self.ranks.sum_(loss.detach().to(CPU, torch.float64, copy=True)).item()

    def update_tables(self, batch: Batch, lr: float | None = None) -> None:
        """Take a step of sparse Adam on the learned rows that any rank read for this batch."""
        self.store.update(batch.x, self.options.lr if lr is None else lr)

    def accuracy(self, split: str) -> float | None:
        """The model's accuracy on `train`, `val` or `test`, or None if that split is empty."""
        if split not in self.graph.splits:
            raise HetaError(f"There is no split {split!r}. {choices(split, self.graph.splits)}")
        ids, right = self.graph.splits[split], 0
        was_training = self.model.training
        self.model.eval()
        with torch.no_grad():
            for start in range(0, len(ids), self.options.batch_size):
                batch = self._batch(ids[start : start + self.options.batch_size], self.options.fanout, "evaluation")
                right += int((self.model(batch).argmax(1) == batch.y).sum())
        self.model.train(was_training)
        return self.ranks.sum_(torch.tensor(right)).item() / len(ids) if len(ids) else None

    def _batch(self, seeds: np.ndarray, fanout: Sequence[int], step: int | str) -> Batch:
        exchanges = Exchanges(self.ranks, self.device)
        blocks, inputs = self.sampler.sample(seeds, fanout, (self.options.seed, step), exchanges)
        scored = self.sampler.scored(seeds)
        labels = torch.from_numpy(self.graph.labels[scored].astype(np.int64))
        return Batch(scored, labels, len(seeds), dict(self.store.read(inputs)), blocks, exchanges)
