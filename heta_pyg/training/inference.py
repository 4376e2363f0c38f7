"""Running a model to score it: on samples, or layer by layer over all neighbors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.rows import Rows
from heta_pyg.cache.store import Request
from heta_pyg.data.schema import NodeType
from heta_pyg.files import new_matrix
from heta_pyg.nn.aggregate import Input
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.sampling.blocks import Block
from heta_pyg.training.feed import Feed

# A chunk has about this many values in the rows of its edges, if one node alone does not have more.
CHUNK_VALUES = 1 << 25
# For the rows that it is given, a node weighs as much as this many edges.
_NODE_WEIGHT = 16
# The ids that this rank scores, their hidden vectors, and the outputs for them.
Scored = tuple[np.ndarray, Tensor, Tensor]


def sampled(model: HGNN, feed: Feed, ids: np.ndarray, fanout: Sequence[int], size: int, seed: int) -> Iterator[Scored]:
    target = model.spec.target
    jobs = (({target: ids[start : start + size]}, (seed, "evaluation")) for start in range(0, len(ids), size))
    for sample in feed.samples(jobs, fanout):
        h = model.run_layers(sample.x, sample.blocks[:-1])
        yield _score(model, h, sample.blocks[-1], sample.roots[target])


class LayerWise:
    """Computes each layer for all nodes, a chunk at a time, before the next. Large layers are kept in files.

    All ranks go through the same chunks. Each computes and keeps the rows that its relations read at the next layer.
    """

    def __init__(self, model: HGNN, feed: Feed, scratch: Path) -> None:
        self.model, self.feed, self.scratch = model, feed, scratch
        self.sampler, self.store, self.plan = feed.sampler, feed.store, feed.sampler.plan
        self._below: dict[NodeType, np.ndarray] = {}

    def run(self, ids: np.ndarray) -> Iterator[Scored]:
        """Score these sorted target nodes."""
        last, target = self.plan.depth - 1, self.model.spec.target
        for layer in range(last):
            outputs = {node_type: self._whole_type(layer, node_type) for node_type in self.plan.types(layer)}
            self._below = {node_type: rows for node_type, rows in outputs.items() if rows is not None}
        for start, stop in pairwise(np.searchsorted(ids, self._bounds(last, target))):
            if start < stop:
                x, block = self._chunk(last, target, ids[start:stop], split=True)
                yield _score(self.model, x, block, self.sampler.scored(target, ids[start:stop]))

    def _whole_type(self, layer: int, node_type: NodeType) -> np.ndarray | None:
        held, out = self.sampler.part.rows.get(node_type, range(0)), None
        for start, stop in pairwise(self._bounds(layer, node_type)):
            # A team cannot split these nodes, as each of its ranks may need any of them at the next layer.
            x, block = self._chunk(layer, node_type, np.arange(start, stop), split=False)
            h = self.model.run_layer(x, block)
            if node_type in h:
                rows = h[node_type].to(self.store.dtype).cpu().numpy()
                out = new_matrix(self.scratch, (len(held), rows.shape[1]), rows.dtype) if out is None else out
                out[block.nodes[node_type] - held.start] = rows
        return out

    def _bounds(self, layer: int, node_type: NodeType) -> list[int]:
        """Where the chunks begin and end: wherever some rank's relations ask for it."""
        count = self.plan.schema.nodes[node_type].count
        width = max(*self.model.spec.widths(layer).values(), self.model.widths[layer])
        edges = max(1, CHUNK_VALUES // width)
        bounds = {*range(0, count, max(1, edges // _NODE_WEIGHT)), count}
        for indptr in self.sampler.lists.whole_lists(layer, node_type):
            bounds.update(np.searchsorted(indptr, np.arange(edges, indptr[-1], edges)).tolist())
        bounds = {bound for some in self.store.ranks.gather_json(sorted(bounds)) for bound in some}
        return sorted(bounds) if count else [0, 0]

    def _chunk(
        self, layer: int, node_type: NodeType, ids: np.ndarray, split: bool
    ) -> tuple[Mapping[NodeType, Input], Block]:
        """The inputs and the block for some nodes of a layer."""
        block, request = self.feed.run(partial(self._sample, layer, node_type, ids, split))
        x = self.store.read(request) if layer == 0 else {t: self._read(t, rows) for t, rows in request.ids.items()}
        with_edges = {relation for relation in self.plan.layers[layer] if self.plan.schema.edges[relation]}
        block = replace(block.to(self.store.device), of_whole_layer=with_edges)
        return x, block

    def _sample(self, layer: int, node_type: NodeType, ids: np.ndarray, split: bool) -> tuple[Block, Request]:
        draw = self.feed.start_draw((), {node_type: ids}, split)
        nodes = self.sampler.own(node_type, ids, split) if self.sampler.computes(layer, node_type) else {}
        block, inputs = self.sampler.block(layer, nodes, -1, draw)
        return block, self.store.request(inputs, self.sampler.ranks) if layer == 0 else Request(inputs, {}, {})

    def _read(self, node_type: NodeType, ids: np.ndarray) -> Input:
        stored = self._below[node_type]
        rows = Rows(stored, ids - self.sampler.part.rows[node_type].start, stored.shape[1], self.store.dtype)
        return rows if self.store.device.type == "cpu" else rows[:].to(self.store.device)


def vector_width(model: HGNN) -> int:
    return model.widths[-1] if _has_head(model) else model.spec.widths(model.spec.layers - 1)[model.spec.target]


def _has_head(model: HGNN) -> bool:
    return not isinstance(model.head, torch.nn.Identity)


def _score(model: HGNN, x: Mapping[NodeType, Input], block: Block, ids: np.ndarray) -> Scored:
    """Run the last layer. If its output is already the answer, the hidden vectors are its input."""
    h = model.run_layer(x, block)
    hidden = (h if _has_head(model) else x)[model.spec.target][: len(ids)] if len(ids) else torch.zeros(0, 0)
    return ids, hidden, model.logits(h, block, len(ids))
