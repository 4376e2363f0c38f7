"""PyG's `HGTConv`, faster in one process and sharded under torchrun."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
import torch_geometric.nn
from torch import Tensor, nn

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.calls import Call
from heta_pyg.dropin.runner import Runner, name_absent_type
from heta_pyg.dropin.terms import FusedPart, Piece, ids_fit, why_unusual
from heta_pyg.nn.conv_terms import Fused, OfEdges
from heta_pyg.nn.fused import why_not_plain
from heta_pyg.nn.hgt_layer import Asked, FusedHGT
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency

_Inputs = Mapping[NodeType, Tensor]
_Edges = Mapping[EdgeType, Any]


class HGTConv(torch_geometric.nn.HGTConv):
    """The Heterogeneous Graph Transformer's layer, with the arguments, results and state of PyG's.

    Under torchrun it shards its relations as `HeteroConv` does, and `group` means the same.
    """

    # PyG reads this line. It keeps sources by name, and so never looks into the base of the same name.
    # propagate_type: (k: Tensor, q: Tensor, v: Tensor, edge_attr: Tensor)

    def __init__(
        self,
        in_channels: int | dict[str, int],
        out_channels: int,
        metadata: tuple[list[NodeType], list[EdgeType]],
        heads: int = 1,
        *,
        group: dist.ProcessGroup | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(in_channels, out_channels, metadata, heads, **kwargs)
        self.runner = Runner(group)

    def forward(self, x_dict: _Inputs, edge_index_dict: _Edges) -> dict[NodeType, Tensor | None]:
        try:
            if self.runner.leaves_to_pyg(edge_index_dict.values()):
                return super().forward(x_dict, edge_index_dict)
            return self._run(x_dict, edge_index_dict)
        except Exception as error:
            name_absent_type(error, edge_index_dict, x_dict)
            raise

    @torch.compiler.disable
    def _run(self, x_dict: _Inputs, edges: _Edges) -> dict[NodeType, Tensor | None]:
        if self.runner.may_share() and any(map(nn.parameter.is_lazy, self.parameters())):
            with torch.no_grad():
                super().forward(x_dict, edges)
        if reason := self._why_not_fused(x_dict, edges):
            is_shared = self.runner.may_share() and bool(edges) and not self.k_rel.weight.is_cpu
            out = self._on_one_rank(x_dict, edges) if is_shared else super().forward(x_dict, edges)
            self.runner.last, self.runner.was_shared = reason, False
            return out
        _, pieces = self.runner.run(
            {r: Call(_Relation(self, r), ((x_dict[r[0]], x_dict[r[2]]), edges[r]), {}) for r in edges}
        )
        # PyG joins all types and relations into one tensor, so whatever it reads gets a gradient, if only of zeros.
        read = [*x_dict.values(), self.k_rel.weight, self.v_rel.weight, *(self.p_rel["__".join(r)] for r in edges)]
        read += [weight for node_type in x_dict for weight in self.kqv_lin.lins[node_type].parameters()]
        zero = torch.stack([tensor[:0].sum() for tensor in read]).sum()
        return {
            node_type: self._update(node_type, rows, [p for r, p in pieces.items() if r[2] == node_type], zero)
            for node_type, rows in x_dict.items()
            if node_type in self.dst_node_types
        }

    def _on_one_rank(self, x_dict: _Inputs, edges: _Edges) -> dict[NodeType, Tensor | None]:
        """A GPU sums in any order, so if each rank ran PyG's code, their weights would part."""
        call = Call(_Whole(self, list(x_dict), list(edges)), (*x_dict.values(), *edges.values()), {})
        (piece,) = self.runner.run({next(iter(edges)): call})[1].values()
        sizes = {node_type: len(x) for node_type, x in x_dict.items() if node_type in self.dst_node_types}
        return {t: rows.clone() for t, rows in zip(sizes, piece.values.split(list(sizes.values())), strict=True)}

    def _update(self, node_type: NodeType, x: Tensor, pieces: Sequence[Piece], zero: Tensor) -> Tensor:
        """The softmax is merged for only the rows that have an edge. The others get the bias."""
        fused, has_edges = FusedHGT(self), torch.zeros(len(x), dtype=torch.bool, device=x.device)
        found = [
            (piece.rows, piece.values.unflatten(1, (self.heads, -1))) for piece in pieces if piece.rows is not None
        ]
        for own, _ in found:
            has_edges[own] = True
        rows, places = has_edges.nonzero()[:, 0], has_edges.cumsum(0) - 1
        mixed = x.new_zeros(0, self.out_channels)
        if found:
            merged = Softmax.of_pieces([(places[own], Softmax.unpack(packed)) for own, packed in found], len(rows))
            mixed = merged.result().flatten(1)
        out = fused.project(node_type, mixed) + zero
        if len(rows) < len(x):
            out = (self.out_lin.lins[node_type].bias + zero).repeat(len(x), 1).index_copy_(0, rows, out)
        return fused.with_skip(node_type, out, x)

    def _why_not_fused(self, x_dict: _Inputs, edges: _Edges) -> str | None:
        if type(self).message is not torch_geometric.nn.HGTConv.message:
            return "its message was replaced"
        if not edges or list(edges) != [relation for relation in self.edge_types if relation in edges]:
            return "its relations are not those of its metadata in that order, on which PyG's result depends"
        lins = self.kqv_lin.lins
        if not all(t in lins for t in x_dict) or not all(end in x_dict for r in edges for end in r[::2]):
            return "its types are not those of its metadata and relations"
        if reason := why_not_plain(self) or why_unusual(list(x_dict.values()), list(edges.values()), self):
            return reason
        if any(not 0 < x.shape[1] == lins[node_type].weight.shape[1] for node_type, x in x_dict.items()):
            return "its inputs have other widths than its weights"
        fit = all(ids_fit(index, len(x_dict[r[0]]), len(x_dict[r[2]])) for r, index in edges.items())
        return None if fit else "its edges have ids out of range"


class _Whole(nn.Module):
    """PyG's code as one conv: from all inputs and then all edges, to all outputs in a row."""

    def __init__(self, conv: HGTConv, node_types: list[NodeType], relations: list[EdgeType]) -> None:
        super().__init__()
        self.conv, self.node_types, self.relations = conv, node_types, relations

    def forward(self, *given: Any) -> Tensor:
        x_dict = dict(zip(self.node_types, given, strict=False))
        edges = dict(zip(self.relations, given[len(x_dict) :], strict=True))
        out = torch_geometric.nn.HGTConv.forward(self.conv, x_dict, edges)
        return torch.cat([out[node_type] for node_type in x_dict if node_type in out])


class _Relation(FusedPart):
    def __init__(self, conv: HGTConv, relation: EdgeType) -> None:
        super().__init__()
        self.conv, self.relation = conv, relation

    def fused(self) -> Fused:
        return _Attention(self.conv, self.relation)


class _Attention(Fused):
    """Gives one relation's softmax, packed and flat."""

    reads_destinations = True

    def __init__(self, conv: HGTConv, relation: EdgeType) -> None:
        self.hgt, self.relation = FusedHGT(conv), relation

    @property
    def widths(self) -> tuple[int, int | None]:
        return self.hgt.conv.kqv_lin.lins[self.relation[0]].weight.shape[1], None

    def from_neighbors(self, x: Input, x_dst: Input | None, adjacency: Adjacency, edges: OfEdges) -> Tensor:
        assert x_dst is not None
        queries = self.hgt.queries(self.relation[2], x_dst)
        return self.hgt.attend([Asked(self.relation, x, queries, adjacency)])[0].flatten(1)
