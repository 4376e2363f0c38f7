"""Running a model to answer, and not to learn: on samples, or over all neighbors."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.schema import NodeType
from heta_pyg.nn.aggregate import Input
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.sampling.blocks import Block
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.training.answers import Answers
from heta_pyg.training.feed import Feed, Job
from heta_pyg.training.layer_wise import LastLayer, LayerWise, last_layer_of

# The ids that this rank scores, their hidden vectors, and the outputs for them.
Scored = tuple[np.ndarray, Tensor, Tensor]
_Chunk = TypeVar("_Chunk")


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
        self.is_by_layer = settings.eval == "full" and not model.spec.paths
        self._has_head = not isinstance(model.head, torch.nn.Identity)
        self._kept: LayerWise | None = None
        self._hidden: Hidden | None = None

    def keep_layers(self) -> None:
        """Promise that the model will not change, so that what one answer computes can serve the next."""
        self._kept = self._layers()

    def kept(self, hidden: Hidden | None) -> "Inference":
        """A copy that makes that promise, and does not see some links."""
        other = copy(self)
        other._hidden, other._kept = hidden, None
        other.keep_layers()
        return other

    def run(
        self, ids: np.ndarray, fanout: Sequence[int] | None = None, root: NodeType | None = None
    ) -> Iterator[Scored]:
        """For sorted nodes of a root type, chunk by chunk. For a model of pairs, the outputs are their vectors."""
        root, layers = root or self.model.spec.target, self._layers()
        fanout = None if self.model.spec.paths else fanout  # A model of averages has no neighbors to sample.
        is_whole = fanout is None and self.is_by_layer
        last_layers = layers.up_to_last(root, ids) if is_whole else self._sampled(root, ids, fanout or self.fanout)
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
        return self._kept or LayerWise(self.model, self.feed, self.scratch, self._hidden)

    def _sampled(self, target: NodeType, ids: np.ndarray, fanout: Sequence[int]) -> Iterator[LastLayer]:
        # Fewer seeds where the fanout is larger than in training, so that a batch is no larger.
        share = min(1.0, abs(math.prod(self.fanout) / math.prod(fanout)))
        size = max(1, int(self.settings.batch_size * share))
        key = self.settings.seed, "evaluation"
        jobs = (Job({target: ids[start : start + size]}, key, self._hidden) for start in range(0, len(ids), size))
        for sample in self.feed.samples(jobs, fanout):
            yield self.model.run_layers(sample.x, sample.blocks[:-1]), sample.blocks[-1], sample.roots[target]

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
        prepared = self.model.pair_head.decoder.prepare(vectors[root]) if vectors else torch.zeros(0, 0)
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
