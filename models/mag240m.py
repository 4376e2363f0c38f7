"""OGB's baselines for MAG240M: R-GAT and R-GraphSAGE."""

from collections.abc import Callable, Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import GATConv, SAGEConv

from heta_pyg import HGNN, ModelSpec
from heta_pyg.cache.rows import Input
from heta_pyg.nn.layer import MakeConv, output_rows
from heta_pyg.nn.norm import SharedBatchNorm
from heta_pyg.sampling.blocks import Block


class _Baseline(HGNN):
    """The baselines run on one merged graph, so the skip, the norm and each relation's bias serve all types at once."""

    def __init__(
        self, spec: ModelSpec, conv: MakeConv, activation: Callable[[Tensor], Tensor], zero_bias: bool
    ) -> None:
        widths = [spec.common_width(), *[spec.hidden] * (spec.layers - 1)]
        super().__init__(spec, conv, root=False, head=True, activation=activation)
        self.skips = nn.ModuleList(nn.Linear(width, spec.hidden) for width in widths)
        self.norms = nn.ModuleList(SharedBatchNorm(spec.hidden) for _ in widths)
        bounds = [0.0 if zero_bias else width**-0.5 for width in widths]
        self.biases = nn.ModuleList(
            nn.ParameterList(torch.empty(spec.hidden).uniform_(-bound, bound) for _ in spec.relations)
            for bound in bounds
        )
        self.before_head, self.head_norm = nn.Linear(spec.hidden, spec.hidden), SharedBatchNorm(spec.hidden)

    def run_layer(self, h: Mapping[str, Input], block: Block) -> dict[str, Tensor]:
        layer, own = block.layer, output_rows(h, block)
        combined = self.layers[layer](h, block)
        empty = self.before_head.weight.new_zeros(0, self.spec.hidden)
        out = torch.cat([empty, *(self.skips[layer](rows) + combined[t] for t, rows in own.items())])
        with_edges = block.relations_with_edges()
        biases = zip(self.spec.relations, self.biases[layer].parameters(), strict=True)
        out = self.activation(self.norms[layer](out + sum(bias for r, bias in biases if r in with_edges), block))
        pieces = out.split([len(rows) for rows in own.values()]) if own else ()
        return {t: self.dropout(rows, block, t) for t, rows in zip(own, pieces, strict=True)}

    def classify(self, h: Tensor, block: Block) -> Tensor:
        h = self.head_norm(self.before_head(h), block).relu()
        return self.head(self.dropout(h, block, self.spec.target, name="head"))


class MAG240MRGAT(_Baseline):
    def __init__(self, spec: ModelSpec) -> None:
        channels = spec.head_width(spec.hidden)
        super().__init__(
            spec,
            lambda _, sizes, __: GATConv(sizes[0], channels, spec.heads, add_self_loops=False, bias=False),
            F.elu,
            zero_bias=True,
        )


class MAG240MRSAGE(_Baseline):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(
            spec, lambda _, sizes, width: SAGEConv(sizes, width, root_weight=False, bias=False), F.relu, zero_bias=False
        )
