"""Running a model over all neighbors, layer by layer."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.rows import Input, Rows
from heta_pyg.cache.store import Request
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import new_matrix
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.partitioning.plan import Plan
from heta_pyg.sampling.blocks import Block
from heta_pyg.training.feed import Drawn, Feed, Job

# A chunk has about this many values in the rows of its edges, if one node alone does not have more.
CHUNK_VALUES = 1 << 25
# For the rows that it is given, a node weighs as much as this many edges.
_NODE_WEIGHT = 16
# Sparse rows count as this many times narrower. No more, since a conv that is not fused makes them dense.
_SPARSITY = 16
# The last layer's inputs and block, and the cases or nodes that this rank scores with them.
LastLayer = tuple[Mapping[NodeType, Input], Block, np.ndarray]


class LayerWise:
    """Computes each layer for all the nodes that are needed, a chunk at a time, before the next.

    All ranks go through the same chunks. Each computes and keeps the rows that its relations read at the next layer,
    in a file if they are many. No row is computed twice, so an instance is good for as long as the model is unchanged.
    """

    def __init__(self, model: HGNN, feed: Feed, scratch: Path, view: Job) -> None:
        """`view` has the hidden links, or the one time of all rows."""
        self.model, self.feed, self.scratch, self.view = model, feed, scratch, view
        self.sampler, self.store, self.plan = feed.sampler, feed.store, feed.sampler.plan
        self._rows: dict[tuple[int, NodeType], np.ndarray] = {}
        self._done = {
            (layer, node_type): np.zeros(self.plan.schema.nodes[node_type].count, bool)
            for layer in range(self.plan.depth - 1)
            for node_type in self.plan.types(layer)
        }

    def up_to_last(self, target: NodeType, ids: np.ndarray) -> Iterator[LastLayer]:
        """For sorted nodes of a root type, chunk by chunk."""
        last = self.plan.depth - 1
        self._compute(last - 1, self._lacking(last, {target: ids}))
        for chunk in self._chunks(last, target, ids):
            x, block = self._block(last, target, chunk, split=True)
            yield x, block, chunk[self.sampler.scored(target, chunk)]

    def is_small(self) -> bool:
        """Whether each layer of the whole graph is a few chunks at most."""
        edges = sum(self.plan.schema.edges[relation] for relation in self.plan.layers[0])
        rows = edges + sum(self.plan.schema.nodes[node_type].count for node_type in self.plan.types(-1))
        return all(
            self.store.ranks.gather_json(rows * max(map(self._width, range(self.plan.depth))) <= 4 * CHUNK_VALUES)
        )

    def in_one_pass(self, target: NodeType, ids: np.ndarray) -> Iterator[LastLayer]:
        """What `up_to_last` gives, as one sample of all neighbors, which keeps nothing."""
        jobs = [replace(self.view, seeds={target: ids})] if len(ids) else []
        for sample in self.feed.samples(jobs, [-1] * self.plan.depth):
            *blocks, last = map(self._as_of_whole_layer, sample.blocks)
            yield self.model.run_layers(sample.x, blocks), last, ids[sample.places[target]]

    def vectors(self, node_type: NodeType, ids: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor]]:
        """For sorted nodes of a type that is not the target, chunk by chunk: those that this rank has, and their rows.

        They come from the last layer that computes the type, or are its inputs if none does.
        """
        layer = last_layer_of(self.plan, node_type)
        if layer >= 0:
            self._compute(layer, {node_type: ids[~self._done[layer, node_type][ids]]})
        step = max(1, CHUNK_VALUES // self.model.spec.widths(layer + 1)[node_type])
        for start in range(0, len(ids), step):
            own = self.sampler.own({node_type: ids[start : start + step]}, split=False)
            own = own if layer < 0 or (layer, node_type) in self._rows else {}
            rows = self.inputs(layer + 1, own)
            yield (own[node_type], rows[node_type][:].detach()) if own else (ids[:0], torch.zeros(0, 0))

    def inputs(self, layer: int, nodes: NodeIds) -> Mapping[NodeType, Input]:
        """What a layer reads of these nodes themselves."""
        return self._read(layer, self.feed.prepared(lambda: Drawn({}, [], self._request(layer, nodes))).request)

    def _compute(self, top: int, wanted: NodeIds) -> None:
        """These rows of a layer, and before them what they read."""
        by_layer = {top: wanted}
        for layer in range(top, 0, -1):
            by_layer[layer - 1] = self._lacking(layer, by_layer[layer])
        for layer in range(top + 1):
            for node_type, ids in by_layer[layer].items():
                for chunk in self._chunks(layer, node_type, ids):
                    self._keep(layer, node_type, chunk)
                self._done[layer, node_type][ids] = True

    def _lacking(self, layer: int, nodes: NodeIds) -> NodeIds:
        """The rows that a layer reads for these nodes, on any rank, and that the one below has not computed yet."""
        if layer == 0:
            return {}
        read = {node_type: np.zeros_like(self._done[layer - 1, node_type]) for node_type in self.plan.types(layer - 1)}
        for node_type, ids in nodes.items():
            read[node_type][ids] = True
            self.sampler.lists.mark_neighbors(layer, node_type, ids, read)
        own = [torch.from_numpy(np.packbits(marks)) for marks in read.values()]
        lacking = {}
        for node_type, packed in zip(read, zip(*self.store.ranks.gather(own), strict=True), strict=True):
            done = self._done[layer - 1, node_type]
            by_any = np.bitwise_or.reduce([sent.numpy() for sent in packed if sent is not None])
            lacking[node_type] = np.flatnonzero(np.unpackbits(by_any, count=len(done)).view(bool) & ~done)
        return lacking

    def _keep(self, layer: int, node_type: NodeType, ids: np.ndarray) -> None:
        # A team cannot split these nodes, as each of its ranks may need any of them at the next layer.
        x, block = self._block(layer, node_type, ids, split=False)
        h = self.model.run_layer(x, block)
        if node_type in h:
            rows, held = h[node_type].to(self.store.dtype).cpu().numpy(), self.sampler.part.rows[node_type]
            if (layer, node_type) not in self._rows:
                self._rows[layer, node_type] = new_matrix(self.scratch, (len(held), rows.shape[1]), rows.dtype)
            self._rows[layer, node_type][block.nodes[node_type] - held.start] = rows

    def _width(self, layer: int) -> int:
        widths, sparse = self.model.spec.widths(layer), self.store.sparse if layer == 0 else {}
        return max(
            self.model.widths[layer], *(size // _SPARSITY if t in sparse else size for t, size in widths.items())
        )

    def _chunks(self, layer: int, node_type: NodeType, ids: np.ndarray) -> list[np.ndarray]:
        """Cut wherever some rank's relations ask for it."""
        edges = max(1, CHUNK_VALUES // self._width(layer))
        bounds = {*range(0, len(ids), max(1, edges // _NODE_WEIGHT)), len(ids)}
        for indptr in self.sampler.lists.whole_lists(layer, node_type):
            so_far = np.cumsum(indptr[ids + 1] - indptr[ids])
            bounds.update(np.searchsorted(so_far, np.arange(edges, so_far.max(initial=0), edges)).tolist())
        bounds = {bound for some in self.store.ranks.gather_json(sorted(bounds)) for bound in some}
        return [ids[start:stop] for start, stop in pairwise(sorted(bounds))]

    def _block(
        self, layer: int, node_type: NodeType, ids: np.ndarray, split: bool
    ) -> tuple[Mapping[NodeType, Input], Block]:
        """The inputs and the block for some nodes of a layer."""
        drawn = self.feed.prepared(partial(self._sample, layer, node_type, ids, split))
        return self._read(layer, drawn.request), self._as_of_whole_layer(drawn.blocks[0])

    def _as_of_whole_layer(self, block: Block) -> Block:
        return replace(block, of_whole_layer={r for r in self.plan.layers[block.layer] if self.plan.schema.edges[r]})

    def _sample(self, layer: int, node_type: NodeType, ids: np.ndarray, split: bool) -> Drawn:
        draw = self.feed.start_draw(replace(self.view, seeds={node_type: ids}), split)
        nodes = self.sampler.own(draw.seeds, split) if self.sampler.computes(layer, node_type) else {}
        block, inputs = self.sampler.block(layer, nodes, -1, draw)
        return Drawn({}, [block], replace(self._request(layer, inputs), times=block.times))

    def _request(self, layer: int, inputs: NodeIds) -> Request:
        return self.store.request(inputs, self.sampler.ranks) if layer == 0 else Request(inputs)

    def _read(self, layer: int, request: Request) -> Mapping[NodeType, Input]:
        """A layer's inputs."""
        if layer == 0:
            return self.store.read(request)
        return {node_type: self._kept(layer - 1, node_type, ids) for node_type, ids in request.ids.items()}

    def _kept(self, layer: int, node_type: NodeType, ids: np.ndarray) -> Input:
        stored = self._rows.get((layer, node_type))
        if stored is None:  # No node of this type is within reach.
            return torch.zeros(0, self.model.widths[layer], dtype=self.store.dtype, device=self.store.device)
        rows = Rows(stored, ids - self.sampler.part.rows[node_type].start, stored.shape[1], self.store.dtype)
        return rows if self.store.device.type == "cpu" else rows[:].to(self.store.device)


def last_layer_of(plan: Plan, node_type: NodeType) -> int:
    """The last that computes a type, or -1 if the model only reads it. Later layers' weights for it never train."""
    if node_type not in plan.types(-1):
        raise HetaError(f"The model has no vectors of {node_type!r}. {choices(node_type, plan.types(-1))}")
    return max(layer for layer in range(-1, plan.depth) if node_type in plan.types(layer))
