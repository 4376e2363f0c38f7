"""The base of all models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.devices import send_together
from heta_pyg.distributed.routes import cat
from heta_pyg.errors import HetaError
from heta_pyg.kernels.hashing import dropout_mask, key_of
from heta_pyg.nn.ages import AgeTerms
from heta_pyg.nn.agg_all import Aggregation
from heta_pyg.nn.aggregate import kernels_can_read
from heta_pyg.nn.batch import Batch
from heta_pyg.nn.layer import MakeConv, RelationLayer
from heta_pyg.nn.pair_head import PairHead
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.sampling.blocks import Block


class HGNN(nn.Module):
    """A heterogeneous GNN, given by its relations, a conv for each (AGG_r) and a function across them (AGG_all).

    For a node `v` of type `t`, a layer computes `root_t(h_v) + aggr([conv_r(neighbors, h_v) for r into t])`.
    Activation and dropout follow all layers but the last. The model has no word of ranks: the batch says which
    relations to run here. Subclasses may override `after_layer` and `classify`.

    .. code-block:: python

        class MeanGraphConv(HGNN):
            def __init__(self, spec):
                super().__init__(spec, conv=lambda relation, sizes, width: GraphConv(sizes, width), aggr="mean")

    Args:
        spec: The relations and the widths.
        conv: Makes any bipartite PyG conv from `(relation, (source width, destination width), output width)`.
        aggr: `"sum"`, `"mean"`, `"max"`, `"min"`, or a function of the list of the relations' outputs.
        root: Whether to add a linear map of the node itself, one for each type.
        head: Whether a linear map gives the outputs. If not, the last layer does.
        activation: Applied between layers.
        layer: In place of `conv`, `aggr` and `root`: makes a whole layer from `(spec, index, output width)`.

    Attributes:
        reads_averages: Whether the model's one layer takes the averages along `spec.paths`, in place of neighbors.
        pair_head: Set by the engine if the cases are pairs. The model's outputs then add to the nodes' vectors.
    """

    reads_averages: ClassVar[bool] = False

    def __init__(
        self,
        spec: ModelSpec,
        conv: MakeConv | None = None,
        aggr: Aggregation = "sum",
        root: bool = True,
        head: bool = False,
        activation: Callable[[Tensor], Tensor] = F.relu,
        layer: Callable[[ModelSpec, int, int], nn.Module] | None = None,
    ) -> None:
        super().__init__()
        if (conv is None) == (layer is None):
            raise HetaError("HGNN needs either conv, which makes each relation's conv, or layer. Pass one of them.")
        if conv is not None:
            layer = partial(RelationLayer, conv=conv, aggr=aggr, root=root)
        assert layer is not None
        self.spec, self.activation = spec, activation
        self.widths = [spec.hidden] * (spec.layers - 1) + [spec.hidden if head else spec.outputs]
        self.layers = nn.ModuleList(layer(spec, index, width) for index, width in enumerate(self.widths))
        with spec.seeded("head"):
            self.head: nn.Module = nn.Linear(spec.hidden, spec.outputs) if head else nn.Identity()
        self.ages = nn.ModuleList(
            AgeTerms(spec, index, width) for index, width in enumerate(self.widths) if spec.is_timed
        )
        self.pair_head: PairHead | None = None

    def forward(self, batch: Batch) -> Tensor:
        """`[len(batch.seeds), outputs]`. Every rank must call this and then `backward`, even with no seeds."""
        last = batch.blocks[-1]
        h = self.run_layers(batch.x, batch.blocks)
        if self.pair_head is None or batch.pairs is None:
            return last.exchanges.finish(self.logits(h, last, len(batch.seeds)))[0]
        vectors = self.node_vectors(batch.x, h, last, batch.roots)
        if batch.pairs.negatives:  # The whole batch shares a negative's vector, so a link's masks are by node.
            vectors = {t: self.dropout(rows, last, t, name="vector") for t, rows in vectors.items()}

        def dropped(ends: Tensor, name: str) -> Tensor:
            return self.dropout(ends, replace(last, nodes={name: batch.seeds}), name, name="pair")

        return last.exchanges.finish(self.pair_head(vectors, batch.pairs, last.exchanges, dropped))[0]

    def node_vectors(
        self, x: Mapping[NodeType, Input], h: Mapping[NodeType, Input], block: Block, roots: NodeIds
    ) -> dict[NodeType, Tensor]:
        """For pairs: of the seeds that count on this rank, from their inputs and the last layer's output."""
        assert self.pair_head is not None
        roots = {node_type: ids for node_type, ids in roots.items() if len(ids)}
        from_layers = self._outputs_by_type(h, block, roots)
        return {t: self.pair_head.vectors(t, x[t][: len(ids)], from_layers.get(t)) for t, ids in roots.items()}

    def _outputs_by_type(self, h: Mapping[NodeType, Input], block: Block, roots: NodeIds) -> dict[NodeType, Tensor]:
        """`classify` sees the seeds of all types as those of `spec.target`, so that any model's head serves."""
        sizes, target = list(map(len, roots.values())), self.spec.target
        joined = {target: cat([h[node_type][:] for node_type in roots])} if roots else {}
        as_one = replace(block, nodes={target: np.concatenate([np.empty(0, np.int64), *roots.values()])})
        outputs = self.logits(joined, as_one, sum(sizes))
        return dict(zip(roots, outputs.split(sizes), strict=True)) if roots else {}

    def run_layers(self, h: Mapping[NodeType, Input], blocks: Sequence[Block]) -> Mapping[NodeType, Input]:
        for block in blocks:
            h = self.run_layer(h, block)
        return h

    def logits(self, h: Mapping[NodeType, Input], block: Block, count: int) -> Tensor:
        """`classify` on the last layer's output, or on no rows if this rank scores none."""
        if count:
            return self.classify(h[self.spec.target][:], block)
        nothing = next(self.parameters()).new_zeros(0, self.widths[-1], requires_grad=torch.is_grad_enabled())
        return self.classify(nothing, block)

    def run_layer(self, h: Mapping[NodeType, Input], block: Block) -> dict[NodeType, Tensor]:
        out = self.layers[block.layer](h, block)
        return self.after_layer(self.ages[block.layer](out, block) if self.ages else out, block)

    def after_layer(self, h: dict[NodeType, Tensor], block: Block) -> dict[NodeType, Tensor]:
        """What follows layer number `block.layer`. It must treat each node on its own."""
        if block.layer == self.spec.layers - 1:
            return h
        return {node_type: self._activated(rows, block, node_type) for node_type, rows in h.items()}

    def _activated(self, h: Tensor, block: Block, node_type: NodeType) -> Tensor:
        """With dropout. A ReLU joins its mask, which spares a pass over the rows in each direction."""
        rate = self.spec.dropout if self.training else 0
        is_plain = self.activation is F.relu and type(self).dropout is HGNN.dropout
        suits_kernel = kernels_can_read(h) and h.shape[:-1] == (len(block.nodes.get(node_type, ())),)
        if not (rate and len(h) and is_plain and suits_kernel):
            return self.dropout(self.activation(h), block, node_type)
        return _dropout_on_cpu(h, block, node_type, "", rate, gate=h.detach().numpy())

    def classify(self, h: Tensor, block: Block) -> Tensor:
        """The outputs of any task, from the last layer's rows of the target type."""
        return self.head(h)

    def dropout(
        self, h: Tensor, block: Block, node_type: NodeType, rate: float | None = None, name: str = ""
    ) -> Tensor:
        """Dropout whose mask depends on the seed, step, layer, type, node and channel, and so not on the ranks.

        Args:
            h: `[nodes, channels]`, a row for each of `block.nodes[node_type]`.
            rate: By default that of `--dropout`.
            name: Tells apart several uses in one layer.
        """
        rate = self.spec.dropout if rate is None else rate
        if not self.training or rate == 0 or not len(h):
            return h
        if h.is_cpu:
            return _dropout_on_cpu(h, block, node_type, name, rate)
        if (use := (name, rate, h.shape[1])) not in block.masks:
            masks = {
                t: torch.from_numpy(dropout_mask(ids, h.shape[1], rate, _dropout_key(block, t, name)))
                for t, ids in block.nodes.items()
            }
            block.masks[use] = send_together(lambda move: {t: move(keep) for t, keep in masks.items()}, h.device)
        return h * block.masks[use][node_type] * (1 / (1 - rate))


def _dropout_on_cpu(
    h: Tensor, block: Block, node_type: NodeType, name: str, rate: float, gate: np.ndarray | None = None
) -> Tensor:
    factor = (np.float64 if h.dtype == torch.float64 else np.float32)(1 / (1 - rate))
    mask = dropout_mask(block.nodes[node_type], h.shape[1], rate, _dropout_key(block, node_type, name), factor, gate)
    return h * torch.from_numpy(mask).to(h.dtype)


def _dropout_key(block: Block, node_type: NodeType, name: str) -> np.uint64:
    return key_of(*block.key, "dropout", block.layer, node_type, name)


class NoLayers(HGNN):
    """For `--fanout none`: a pair is answered from the rows of its two nodes alone."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, layer=lambda *_: nn.Identity())

    def _outputs_by_type(self, h: Mapping[NodeType, Input], block: Block, roots: NodeIds) -> dict[NodeType, Tensor]:
        return {}

    def run_layer(self, h: Mapping[NodeType, Input], block: Block) -> dict[NodeType, Tensor]:
        return {}
