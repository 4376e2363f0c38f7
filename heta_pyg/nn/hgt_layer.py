"""PyG's `HGTConv` on a block, with one softmax across relations and ranks."""

import math
from collections.abc import Iterable, Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import HGTConv

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.distributed.routes import ToOwners
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.aggregate import Input
from heta_pyg.nn.attend import attend
from heta_pyg.nn.bundled import grouped_linear, rows_at
from heta_pyg.nn.layer import output_rows
from heta_pyg.nn.linear import linear
from heta_pyg.nn.softmax import Softmax
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.sampling.blocks import Adjacency, Block, Bundle


class HGTLayer(nn.Module):
    """Computes what `self.conv` would, with its parameters, but projects no source row: the query is folded instead.

    A type with no relation into it, which `HGTConv` leaves out, is treated as nodes with no edges.
    """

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
        own = output_rows(x, block)
        queries = {node_type: linear(rows, *self._third(node_type, 1)) for node_type, rows in own.items()}
        if isinstance(block.route, ToOwners):
            queries = block.route.spread(queries, block.route.destinations)
        partials = {
            relation: self._attend(relation, x[relation[0]], queries[relation[2]][edges.rows], edges)
            for relation, edges in block.edges.single.items()
        }
        for bundle in block.edges.bundles:
            source, _, destination = first = bundle.relations[0]
            partials[first] = self._attend_bundled(bundle, x[source], queries[destination][bundle.rows])
        merged = self.agg_all.on_block(block, partials)
        return {node_type: self._update(node_type, rows, merged.get(node_type)) for node_type, rows in own.items()}

    def _third(self, node_type: NodeType, which: int) -> tuple[Tensor, Tensor]:
        """The weight and bias of a type's keys (0), queries (1) or values (2)."""
        joined = self.conv.kqv_lin.lins[self.type_names[node_type]]
        rows = slice(which * self.width, (which + 1) * self.width)
        return joined.weight[rows], joined.bias[rows]

    def _folded(self, node_type: NodeType, which: int, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """A third followed by a relation's matrices: `[heads, input width, channels]` and `[heads, 1, channels]`."""
        weight, bias = self._third(node_type, which)
        return weight.unflatten(0, (self.heads, -1)).mT @ matrices, bias.view(self.heads, 1, -1) @ matrices

    def _attend(self, relation: EdgeType, x: Input, queries: Tensor, edges: Adjacency) -> Tensor:
        name, channels = self.relation_names[relation], self.width // self.heads
        by_head = slice(self.conv.edge_types_map[name], None, len(self.relation_names))
        prior = self.conv.p_rel["__".join(name)].view(-1, 1, 1) / math.sqrt(channels)
        key, key_bias = self._folded(relation[0], 0, self.conv.k_rel.weight[by_head] * prior)
        value, value_bias = self._folded(relation[0], 2, self.conv.v_rel.weight[by_head])
        queries = queries.view(-1, self.heads, channels).transpose(0, 1)
        softmax = attend(x, edges, queries @ key.mT, (queries @ key_bias.mT).squeeze(2).T, 1.0, value)
        return softmax._replace(total=softmax.total + softmax.denominator * value_bias.squeeze(1)).pack()

    def _attend_bundled(self, bundle: Bundle, x: Input, queries: Tensor) -> Tensor:
        """A node has few edges in each of these relations, so folding would not pay, and each edge is projected."""
        names, source = [self.relation_names[relation] for relation in bundle.relations], bundle.relations[0][0]
        numbers = torch.tensor([self.conv.edge_types_map[name] for name in names], device=queries.device)
        neighbors, shape = rows_at(x, bundle.lists.indices), (self.heads, self.width // self.heads)

        def projected(which: int, weight: Tensor, scale: Tensor | float) -> Tensor:
            by_head = weight.unflatten(0, (self.heads, -1)).index_select(1, numbers) * scale
            diagonal = weight.new_ones(self.heads).diag_embed()
            matrices = torch.einsum("hrio,hg->rgohi", by_head, diagonal).reshape(-1, self.width, self.width)
            rows = linear(neighbors, *self._third(source, which))
            return grouped_linear(rows, matrices.to(rows.dtype), bundle.edge_bounds).unflatten(1, shape)

        priors = torch.cat([self.conv.p_rel["__".join(name)] for name in names]).T / math.sqrt(shape[1])
        keys = projected(0, self.conv.k_rel.weight, priors[:, :, None, None])
        rows = bundle.destinations.index_select(0, bundle.lists.destinations())
        scores = (keys * rows_at(queries, rows).unflatten(1, shape)).sum(2)
        return Softmax.over(scores, projected(2, self.conv.v_rel.weight, 1.0), rows, bundle.num_rows).pack()

    def _update(self, node_type: NodeType, rows: Tensor, merged: Tensor | None) -> Tensor:
        name = self.type_names[node_type]
        mixed = rows.new_zeros(len(rows), self.width) if merged is None else Softmax.unpack(merged).result().flatten(1)
        out = linear(F.gelu(mixed), self.conv.out_lin.lins[name].weight, self.conv.out_lin.lins[name].bias)
        if rows.shape[1] != self.width:
            return out
        gate = torch.sigmoid(self.conv.skip[name])
        return gate * out + (1 - gate) * rows


def _safe_names(names: Iterable[str]) -> dict[str, str]:
    """`HGTConv` makes attributes of the names and joins them with `__`, so others are replaced by their number."""
    taken = {*dir(nn.ModuleDict()), *dir(nn.ParameterDict())}
    return {
        name: name if name.isidentifier() and "__" not in f"_{name}_" and name not in taken else f"{number}"
        for number, name in enumerate(names)
    }
