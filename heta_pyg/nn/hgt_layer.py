"""PyG's `HGTConv` on a block, with one softmax across relations and ranks."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import HGTConv

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.distributed.routes import Partials, ToOwners, cat
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.aggregate import dense, rows_at, some_rows
from heta_pyg.nn.attend import Attention, suits_kernel
from heta_pyg.nn.bundled import grouped_linear
from heta_pyg.nn.layer import output_rows
from heta_pyg.nn.linear import linear
from heta_pyg.nn.projected import Lists
from heta_pyg.nn.softmax import Softmax
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.sampling.blocks import Adjacency, Block, Bundle, Edges

_KEYS, _QUERIES, _VALUES = range(3)


class Asked(NamedTuple):
    """One relation's part of a layer. `queries` has a row for each list of `edges`."""

    relation: EdgeType
    x: Input
    queries: Tensor
    edges: Adjacency


@dataclass(frozen=True)
class FusedHGT:
    """Computes what the conv would, with its parameters and under its names."""

    conv: HGTConv

    def queries(self, node_type: NodeType, rows: Input) -> Tensor:
        return linear(rows, *self._third(node_type, _QUERIES))

    def attend(self, asked: Sequence[Asked]) -> list[Tensor]:
        """The packed softmax of each relation."""
        conv = self.conv
        by_kernel = [suits_kernel(each.x, each.edges, 2 * conv.out_channels, conv.heads) for each in asked]
        others = [each for each, suits in zip(asked, by_kernel, strict=True) if not suits]
        projected = iter(self._projected(others) if others else ())
        return [
            self._folding(*each).pack() if suits else next(projected)
            for each, suits in zip(asked, by_kernel, strict=True)
        ]

    def _projected(self, asked: Sequence[Asked]) -> Sequence[Tensor]:
        """Each type's keys and values are made once. A relation's matrices go to its queries and to its sums."""
        conv, inputs = self.conv, {each.relation[0]: each.x for each in asked}
        keys, values = (
            cat([linear(x, *self._third(t, which)) for t, x in inputs.items()]).unflatten(1, (conv.heads, -1))
            for which in (_KEYS, _VALUES)
        )
        firsts = dict(zip(inputs, accumulate(map(len, inputs.values()), initial=0), strict=False))
        lists = Lists([each.edges for each in asked], [firsts[each.relation[0]] for each in asked], conv.heads)
        priors = torch.cat([conv.p_rel["__".join(each.relation)] for each in asked]) / math.sqrt(keys.shape[2])
        to_keys, to_values = (self._of_relations(module.weight, asked) for module in (conv.k_rel, conv.v_rel))

        def transformed(rows: Iterable[Tensor], matrices: Tensor) -> Tensor:
            return torch.cat(
                [own.transpose(0, 1) @ each for own, each in zip(rows, matrices, strict=True)], dim=1
            ).transpose(0, 1)

        by_head = (each.queries.unflatten(1, (conv.heads, -1)) for each in asked)
        softmax = lists.softmax(lists.dots(keys, transformed(by_head, to_keys.mT * priors[..., None, None])), values)
        total = transformed(softmax.total.split(lists.sizes), to_values)
        return softmax._replace(total=total).pack().split(lists.sizes)

    def _of_relations(self, weight: Tensor, asked: Sequence[Asked]) -> Tensor:
        """`[relations, heads, channels, channels]`."""
        by_relation = weight.unflatten(0, (self.conv.heads, -1)).unbind(1)
        return torch.stack([by_relation[self.conv.edge_types_map[each.relation]] for each in asked])

    def _folding(self, relation: EdgeType, x: Input, queries: Tensor, edges: Adjacency) -> Attention:
        conv, channels = self.conv, self.conv.out_channels // self.conv.heads
        own = slice(conv.edge_types_map[relation], None, len(conv.edge_types))
        prior = conv.p_rel["__".join(relation)].view(-1, 1, 1) / math.sqrt(channels)
        key, key_bias = self._folded(relation[0], _KEYS, conv.k_rel.weight[own] * prior)
        value, value_bias = self._folded(relation[0], _VALUES, conv.v_rel.weight[own])
        offset = F.linear(queries, torch.block_diag(*key_bias))
        by_head = queries.view(-1, conv.heads, channels)
        return Attention(x, edges, by_head, key, value, offset, bias=value_bias.squeeze(1))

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

    def with_skip(self, node_type: NodeType, out: Tensor, rows: Input) -> Tensor:
        if rows.shape[1] != self.conv.out_channels:
            return out
        return torch.lerp(dense(rows).to(out.dtype), out, self.conv.skip[node_type].sigmoid().to(out.dtype))

    def _third(self, node_type: NodeType, which: int) -> tuple[Tensor, Tensor]:
        """The weight and bias of a type's keys, queries or values."""
        joined, width = self.conv.kqv_lin.lins[node_type], self.conv.out_channels
        rows = slice(which * width, (which + 1) * width)
        return joined.weight[rows], joined.bias[rows]

    def _folded(self, node_type: NodeType, which: int, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """A third followed by a relation's matrices: `[heads, channels, input width]` and `[heads, 1, channels]`."""
        (weight, bias), heads = self._third(node_type, which), self.conv.heads
        return matrices.mT @ weight.unflatten(0, (heads, -1)), bias.view(heads, 1, -1) @ matrices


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
        own, fused = output_rows(x, block), FusedHGT(self.conv)
        queries = {node_type: fused.queries(self.type_names[node_type], rows) for node_type, rows in own.items()}
        if isinstance(route := block.route, ToOwners):
            staying, leaving = block.edges.divided(route.stays)
            of_staying = cache(partial(self._partials, x, queries, staying))
            queries = route.spread(queries, route.destinations, of_staying)
            finish = self.agg_all.start(route, self._partials(x, queries, leaving))
            merged = finish(of_staying())
        else:
            merged = self.agg_all.on_block(block, self._partials(x, queries, block.edges))
        return {node_type: self._update(node_type, rows, merged.get(node_type)) for node_type, rows in own.items()}

    def _partials(self, x: Mapping[NodeType, Input], queries: Mapping[NodeType, Tensor], edges: Edges) -> Partials:
        fused, names = FusedHGT(self.conv), self.relation_names
        asked = [Asked(names[r], x[r[0]], dense(some_rows(queries[r[2]], e.rows)), e) for r, e in edges.single.items()]
        partials = dict(zip(edges.single, fused.attend(asked), strict=True))
        for bundle in edges.bundles:
            (source, _, destination), relations = bundle.relations[0], [names[r] for r in bundle.relations]
            softmax = fused.attend_bundled(relations, x[source], queries[destination][bundle.rows], bundle)
            partials[bundle.relations[0]] = softmax.pack()
        return partials

    def _update(self, node_type: NodeType, rows: Input, merged: Tensor | None) -> Tensor:
        fused, name = FusedHGT(self.conv), self.type_names[node_type]
        mixed = (
            rows[:0].new_zeros(len(rows), self.width) if merged is None else Softmax.unpack(merged).result().flatten(1)
        )
        return fused.with_skip(name, fused.project(name, mixed), rows)


def _safe_names(names: Iterable[str]) -> dict[str, str]:
    """`HGTConv` makes attributes of the names and joins them with `__`, so others are replaced by their number."""
    taken = {*dir(nn.ModuleDict()), *dir(nn.ParameterDict())}
    return {
        name: name if name.isidentifier() and "__" not in f"_{name}_" and name not in taken else f"{number}"
        for number, name in enumerate(names)
    }
