"""SeHGNN (Yang et al., AAAI 2023): a plain network on averages along metapaths, worked out before training."""

from collections.abc import Mapping
from itertools import groupby

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from heta_pyg import HGNN, ModelSpec
from heta_pyg.cache.rows import Input
from heta_pyg.nn.aggregate import dense
from heta_pyg.nn.layer import output_rows
from heta_pyg.sampling.blocks import Block

# A path this far below the best gets no attention. Its weight would be lost in any sum, and as the scores spread in
# training its gradients would become subnormal numbers, with which a CPU takes many times as long.
_WIDEST_GAP = 25


class SeHGNN(HGNN):
    """A small network for each metapath, attention across a node's metapaths, and a head.

    All norms are over one node's channels, where the paper's head has batch statistics, so that it is exact on any
    number of ranks.

    Args:
        head_layers: The hidden layers of the head, each of which adds to its input.
        input_dropout: The rate after the first map of each path's averages. By default that of `--dropout`.
    """

    reads_averages = True

    def __init__(self, spec: ModelSpec, head_layers: int = 1, input_dropout: float | None = None) -> None:
        super().__init__(spec, layer=lambda spec, _, width: _PathLayer(spec, width), head=True)
        self.input_dropout = input_dropout
        self.norms = nn.ModuleList(nn.LayerNorm(spec.hidden) for _ in range(head_layers + 1))
        self.before_head = nn.ModuleList(nn.Linear(spec.hidden, spec.hidden) for _ in range(head_layers))

    def run_layer(self, h: Mapping[str, Input], block: Block) -> dict[str, Tensor]:
        target, layer = self.spec.target, self.layers[0]
        assert isinstance(layer, _PathLayer)
        if target not in block.nodes:
            return {}

        def dropped(rows: Tensor, name: str, rate: float | None = None) -> Tensor:
            return self.dropout(rows.flatten(1), block, target, rate, name).view_as(rows)

        by_path = dropped(layer.embed(dense(output_rows(h, block)[target])), "input", self.input_dropout)
        itself = by_path[:, 0]
        for number, each_path in enumerate(layer.each_path):
            by_path = dropped(each_path(by_path), f"path {number}")
        return {target: layer.join(layer.attend(by_path).flatten(1)) + layer.itself(itself)}

    def classify(self, h: Tensor, block: Block) -> Tensor:
        def activated(rows: Tensor, number: int) -> Tensor:
            return self.dropout(F.gelu(self.norms[number](rows)), block, self.spec.target, name=f"head {number}")

        for number, linear in enumerate(self.before_head):
            h = h + linear(activated(h, number))
        return self.head(activated(h, len(self.before_head)))


class LargeSeHGNN(SeHGNN):
    """With the published settings for ogbn-mag, whose many training nodes need less dropout."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, head_layers=2, input_dropout=0.1)


class _PathLayer(nn.Module):
    """The weights that turn `[nodes, all paths' columns]` into `[nodes, width]`."""

    def __init__(self, spec: ModelSpec, width: int) -> None:
        super().__init__()
        by_source = [list(paths) for _, paths in groupby(spec.paths, key=lambda path: path.source)]
        self.columns = [len(paths) * paths[0].width for paths in by_source]
        self.widths = [paths[0].width for paths in by_source]
        self.sources = nn.ModuleList(nn.Linear(columns, width, bias=False) for columns in self.widths)
        self.each_path = nn.ModuleList(_EachPath(len(spec.paths), width) for _ in range(2))
        self.query, self.key = (nn.Linear(width, max(1, width // 4)) for _ in range(2))
        self.value = nn.Linear(width, width)
        self.gate = nn.Parameter(torch.zeros(1))  # Attention starts switched off.
        self.join = nn.Linear(len(spec.paths) * width, width)
        self.itself = nn.Linear(width, width)

    def embed(self, averages: Tensor) -> Tensor:
        """`[nodes, paths, width]`. The paths that end in one type share their first map.

        Each is then brought to one size, as a long path's average is much flatter than a short one's.
        """
        pieces = zip(self.sources, self.widths, averages.split(self.columns, dim=1), strict=True)
        by_path = torch.cat([linear(rows.unflatten(1, (-1, width))) for linear, width, rows in pieces], dim=1)
        return F.layer_norm(by_path, by_path.shape[2:])

    def attend(self, by_path: Tensor) -> Tensor:
        query, key = self.query(by_path), self.key(by_path)
        scores = query @ key.mT * key.shape[2] ** -0.5
        is_negligible = scores < scores.amax(2, keepdim=True) - _WIDEST_GAP
        weights = scores.masked_fill(is_negligible, -torch.inf).softmax(2)
        return by_path + self.gate * (weights @ self.value(by_path))


class _EachPath(nn.Module):
    """A linear map of its own for each path, a norm over all of a node's paths, and an activation."""

    def __init__(self, paths: int, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(paths, width, width).uniform_(-1, 1) * (6 / width) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(paths, width))
        self.norm, self.activation = nn.LayerNorm([paths, width]), nn.PReLU()

    def forward(self, by_path: Tensor) -> Tensor:
        return self.activation(self.norm(torch.einsum("npi,pio->npo", by_path, self.weight) + self.bias))
