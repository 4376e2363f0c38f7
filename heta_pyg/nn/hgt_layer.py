"""PyG's `HGTConv` on a block, with one softmax across relations and ranks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import HGTConv

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.distributed.routes import ToOwners
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.aggregate import Input, rows_at
from heta_pyg.nn.attend import Attention, attend
from heta_pyg.nn.bundled import grouped_linear
from heta_pyg.nn.layer import output_rows
from heta_pyg.nn.linear import linear
from heta_pyg.nn.softmax import Softmax
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.sampling.blocks import Adjacency, Block, Bundle

_KEYS, _QUERIES, _VALUES = range(3)


@dataclass(frozen=True)
class FusedHGT:
    """Computes what the conv would, with its parameters and under its names, but projects no source row."""

    conv: HGTConv

    def queries(self, node_type: NodeType, rows: Tensor) -> Tensor:
        return linear(rows, *self._third(node_type, _QUERIES))

    def attend(self, relation: EdgeType, x: Input, queries: Tensor, edges: Adjacency) -> Softmax:
        conv, channels = self.conv, self.conv.out_channels // self.conv.heads
        by_head = slice(conv.edge_types_map[relation], None, len(conv.edge_types))
        prior = conv.p_rel["__".join(relation)].view(-1, 1, 1) / math.sqrt(channels)
        key, key_bias = self._folded(relation[0], _KEYS, conv.k_rel.weight[by_head] * prior)
        value, value_bias = self._folded(relation[0], _VALUES, conv.v_rel.weight[by_head])
        queries = queries.view(-1, conv.heads, channels).transpose(0, 1)
        offset = (queries @ key_bias.mT).squeeze(2).T
        return attend(x, edges, Attention(queries @ key.mT, offset, value, bias=value_bias.squeeze(1)))

    def attend_bundled(self, relations: Sequence[EdgeType], x: Input, queries: Tensor, bundle: Bundle) -> Softmax:
        """A node has few edges in each of these relations, so folding would not pay, and each edge is projected."""
        conv, width = self.conv, self.conv.out_channels
        numbers = torch.tensor([conv.edge_types_map[relation] for relation in relations], device=queries.device)
        neighbors, shape = rows_at(x, bundle.lists.indices), (conv.heads, width // conv.heads)

        def projected(which: int, weight: Tensor, scale: Tensor | float) -> Tensor:
            by_head = weight.unflatten(0, (conv.heads, -1)).index_select(1, numbers) * scale
            diagonal = weight.new_ones(conv.heads).diag_embed()
            matrices = torch.einsum("hrio,hg->rgohi", by_head, diagonal).reshape(-1, width, width)
            rows = linear(neighbors, *self._third(relations[0][0], which))
            return grouped_linear(rows, matrices.to(rows.dtype), bundle.edge_bounds).unflatten(1, shape)

        priors = torch.cat([conv.p_rel["__".join(relation)] for relation in relations]).T / math.sqrt(shape[1])
        keys = projected(_KEYS, conv.k_rel.weight, priors[:, :, None, None])
        rows = bundle.destinations.index_select(0, bundle.lists.destinations())
        scores = (keys * rows_at(queries, rows).unflatten(1, shape)).sum(2)
        return Softmax.over(scores, projected(_VALUES, conv.v_rel.weight, 1.0), rows, bundle.num_rows)

    def project(self, node_type: NodeType, mixed: Tensor) -> Tensor:
        """From the result of the softmax."""
        module = self.conv.out_lin.lins[node_type]
        return linear(F.gelu(mixed), module.weight, module.bias)

    def with_skip(self, node_type: NodeType, out: Tensor, rows: Tensor) -> Tensor:
        if rows.shape[1] != self.conv.out_channels:
            return out
        return torch.lerp(rows.to(out.dtype), out, self.conv.skip[node_type].sigmoid().to(out.dtype))

    def _third(self, node_type: NodeType, which: int) -> tuple[Tensor, Tensor]:
        """The weight and bias of a type's keys, queries or values."""
        joined, width = self.conv.kqv_lin.lins[node_type], self.conv.out_channels
        rows = slice(which * width, (which + 1) * width)
        return joined.weight[rows], joined.bias[rows]

    def _folded(self, node_type: NodeType, which: int, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """A third followed by a relation's matrices: `[heads, input width, channels]` and `[heads, 1, channels]`."""
        (weight, bias), heads = self._third(node_type, which), self.conv.heads
        return weight.unflatten(0, (heads, -1)).mT @ matrices, bias.view(heads, 1, -1) @ matrices


class HGTLayer(nn.Module):
    """A type with no relation into it, which `HGTConv` leaves out, is treated as nodes with no edges."""

    def __init__(self, spec: ModelSpec, index: int, width: int) -> None:
        super().__init__()
        self.width, self.heads = width, spec.heads
        spec.head_width(width)
        self.type_names = _safe_names(spec.in_channels)
        names = _safe_names(dict.fromkeys(relation[1] for relation in spec.relations))
        self.relation_names = {r: (self.type_names[r[0]], names[r[1]], self.type_names[r[2]]) for r in spec.relations}
        widths = {self.type_names[node_type]: size for node_type, size in spec.widths(index).items()}
        with spec.seeded(index, "HGTConv"):
            self.conv = HGTConv(widths, width, (list(widths), list(self.relation_names.values())), spec.heads)
        self.agg_all = AggAll(spec.relations, "softmax")

    def forward(self, x: Mapping[NodeType, Input], block: Block) -> dict[NodeType, Tensor]:
        own, fused, names = output_rows(x, block), FusedHGT(self.conv), self.relation_names
        queries = {node_type: fused.queries(self.type_names[node_type], rows) for node_type, rows in own.items()}
        if isinstance(block.route, ToOwners):
            queries = block.route.spread(queries, block.route.destinations)
        partials = {
            relation: fused.attend(names[relation], x[relation[0]], queries[relation[2]][edges.rows], edges).pack()
            for relation, edges in block.edges.single.items()
        }
        for bundle in block.edges.bundles:
            (source, _, destination), relations = bundle.relations[0], [names[r] for r in bundle.relations]
            softmax = fused.attend_bundled(relations, x[source], queries[destination][bundle.rows], bundle)
            partials[bundle.relations[0]] = softmax.pack()
        merged = self.agg_all.on_block(block, partials)
        return {node_type: self._update(node_type, rows, merged.get(node_type)) for node_type, rows in own.items()}

    def _update(self, node_type: NodeType, rows: Tensor, merged: Tensor | None) -> Tensor:
        fused, name = FusedHGT(self.conv), self.type_names[node_type]
        mixed = rows.new_zeros(len(rows), self.width) if merged is None else Softmax.unpack(merged).result().flatten(1)
        return fused.with_skip(name, fused.project(name, mixed), rows)


def _safe_names(names: Iterable[str]) -> dict[str, str]:
    """`HGTConv` makes attributes of the names and joins them with `__`, so others are replaced by their number."""
    taken = {*dir(nn.ModuleDict()), *dir(nn.ParameterDict())}
    return {
        name: name if name.isidentifier() and "__" not in f"_{name}_" and name not in taken else f"{number}"
        for number, name in enumerate(names)
    }
