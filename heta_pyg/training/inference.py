"""Running a model to answer, and not to learn: on samples, or over all neighbors."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import NodeType
from heta_pyg.data.times import Moments
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.sampling.blocks import Block
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Task
from heta_pyg.training.answers import Answers
from heta_pyg.training.feed import Feed, Job
from heta_pyg.training.layer_wise import LastLayer, LayerWise, last_layer_of

# The ids that this rank scores, their hidden vectors, and the outputs for them.
Scored = tuple[np.ndarray, Tensor, Tensor]
_Chunk = TypeVar("_Chunk")
# What a fanout of -1 is taken to sample, for the size of a batch.
_ALL_NEIGHBORS = 100


@dataclass(frozen=True)
class InferenceSettings:
    """The options of these names."""

    eval: str
    batch_size: int
    seed: int


class Inference:
    """Every rank must make the same calls.

    Attributes:
        is_by_layer: Whether all neighbors are used unless a fanout is given. More nodes then cost little.
    """

    def __init__(
        self,
        model: HGNN,
        feed: Feed,
        fanout: Sequence[int],
        settings: InferenceSettings,
        scratch: Path,
        autocast: Callable[[], AbstractContextManager[Any]],
    ) -> None:
        self.model, self.feed, self.fanout, self.settings = model, feed, fanout, settings
        self.scratch, self.autocast = scratch, autocast
        self.is_by_layer = settings.eval == "full" and not model.spec.paths and not model.spec.is_timed
        self._has_head = not isinstance(model.head, torch.nn.Identity)
        self._kept: LayerWise | None = None
        self._view = Job({}, (settings.seed, "evaluation"))

    def keep_layers(self) -> None:
        """Promise that the model will not change, so that what one answer computes can serve the next."""
        self._kept = self._layers()

    def kept(self, hidden: Hidden | None = None, time: np.ndarray | None = None) -> "Inference":
        """A copy that makes that promise, and does not see some links, or what is after a time."""
        other = copy(self)
        other._view, other._kept = replace(self._view, hidden=hidden, times=time), None
        other.keep_layers()
        return other

    def answer(
        self,
        task: Task,
        cases: np.ndarray,
        moments: Moments | None,
        fanout: Sequence[int] | None,
        vectors: bool,
        details: bool,
    ) -> Predictions:
        """For sorted cases that are nodes, or places in `moments`."""
        dtype = self.feed.store.dtype
        blank = task.answer(torch.zeros(0, task.outputs, dtype=dtype), cases[:0], details)
        if vectors:
            blank["vectors"] = torch.zeros(0, self.vector_width(task.target))
        answers = Answers(self.feed.store.ranks, cases, blank, self.scratch, only_on_first={"vectors"})
        for own, hidden, outputs in self.run(cases, fanout, moments=moments):
            rows = task.answer(outputs.cpu().to(dtype), own, details)
            answers.add(own, rows | ({"vectors": hidden.float().cpu()} if vectors else {}))
        return Predictions(cases, **answers.arrays)

    def run(
        self,
        ids: np.ndarray,
        fanout: Sequence[int] | None = None,
        root: NodeType | None = None,
        moments: Moments | None = None,
    ) -> Iterator[Scored]:
        """For sorted nodes of a root type, or places in `moments`, chunk by chunk.

        For a model of pairs, the outputs are the nodes' vectors.
        """
        root, layers = root or self.model.spec.target, self._layers()
        fanout = None if self.model.spec.paths else fanout  # A model of averages has no neighbors to sample.
        if fanout is None and self.is_by_layer:
            is_at_once = self._kept is None and layers.is_small()
            last_layers = layers.in_one_pass(root, ids) if is_at_once else layers.up_to_last(root, ids)
        else:
            usual = [-1] * len(self.fanout) if self.settings.eval == "full" else self.fanout
            last_layers = self._sampled(root, ids, moments, fanout or usual)
        score = self._score if self.model.pair_head is None else partial(self._vectors_for_pairs, layers, root)
        return self._evaluating(score(*last) for last in last_layers)

    def vectors(self, node_type: NodeType, ids: np.ndarray) -> np.ndarray | None:
        """On rank 0, those of sorted nodes of a type that is not the target."""
        blank = {"vectors": torch.zeros(0, self.vector_width(node_type))}
        answers = Answers(self.feed.store.ranks, ids, blank, self.scratch, only_on_first={"vectors"})
        for own, rows in self._evaluating(self._layers().vectors(node_type, ids)):
            answers.add(own, {"vectors": rows.float().cpu()})
        return answers.arrays.get("vectors")

    def vector_width(self, node_type: NodeType) -> int:
        spec = self.model.spec
        if node_type != spec.target:
            return spec.widths(last_layer_of(self.feed.sampler.plan, node_type) + 1)[node_type]
        return self.model.widths[-1] if self._has_head else spec.widths(spec.layers - 1)[node_type]

    def _layers(self) -> LayerWise:
        return self._kept or LayerWise(self.model, self.feed, self.scratch, self._view)

    def _sampled(
        self, target: NodeType, ids: np.ndarray, moments: Moments | None, fanout: Sequence[int]
    ) -> Iterator[LastLayer]:
        # Fewer seeds where the fanout is larger than in training, so that a batch is no larger.
        share = min(1.0, math.prod(map(_reach, self.fanout)) / math.prod(map(_reach, fanout)))
        size = max(1, int(self.settings.batch_size * (1.0 if self.model.spec.paths else share)))
        batches = [ids[start : start + size] for start in range(0, len(ids), size)]

        def job(batch: np.ndarray) -> Job:
            if moments is None:
                return replace(self._view, seeds={target: batch})
            return replace(self._view, seeds={target: moments.nodes[batch]}, times=moments.times[batch])

        for batch, sample in zip(batches, self.feed.samples(map(job, batches), fanout), strict=True):
            h = self.model.run_layers(sample.x, sample.blocks[:-1])
            yield h, sample.blocks[-1], batch[sample.places[target]]

    def _score(self, x: Mapping[NodeType, Input], block: Block, ids: np.ndarray) -> Scored:
        """Run the last layer. If its output is already the answer, the hidden vectors are its input."""
        h = self.model.run_layer(x, block)
        hidden = (h if self._has_head else x)[self.model.spec.target][: len(ids)] if len(ids) else torch.zeros(0, 0)
        return ids, hidden, self.model.logits(h, block, len(ids))

    def _vectors_for_pairs(
        self, layers: LayerWise, root: NodeType, x: Mapping[NodeType, Input], block: Block, ids: np.ndarray
    ) -> Scored:
        assert self.model.pair_head is not None
        h = self.model.run_layer(x, block)
        inputs = layers.inputs(0, {root: ids} if root in self.feed.sampler.part.rows else {})
        vectors = self.model.node_vectors(inputs, h, block, {root: ids})
        prepared = self.model.pair_head.decoder.prepare(vectors[root].detach()) if vectors else torch.zeros(0, 0)
        return ids, prepared, prepared

    def _evaluating(self, chunks: Iterator[_Chunk]) -> Iterator[_Chunk]:
        was_training = self.model.training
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


def _reach(fanout: int) -> int:
    return _ALL_NEIGHBORS if fanout < 0 else fanout
