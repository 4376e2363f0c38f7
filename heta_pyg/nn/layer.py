"""The paper's layer: a conv for each relation, combined across relations."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.distributed.routes import Partials, ToOwners
from heta_pyg.errors import HetaError
from heta_pyg.nn.agg_all import AggAll, Aggregation
from heta_pyg.nn.aggregate import some_rows
from heta_pyg.nn.bundled import as_one, from_neighbors, from_nodes
from heta_pyg.nn.by_source import start_by_source
from heta_pyg.nn.conv_terms import Fused, plus
from heta_pyg.nn.fused import fuse
from heta_pyg.nn.keyed import KeyedModules
from heta_pyg.nn.linear import Linear
from heta_pyg.nn.shard import RelationShard
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.nn.summed import into_same_rows, neighbor_terms
from heta_pyg.sampling.blocks import Block, Edges

# (relation, (source width, destination width), output width) to a bipartite conv.
MakeConv = Callable[[EdgeType, tuple[int, int], int], nn.Module]


class RelationLayer(nn.Module):
    """`root_t(h_v) + AGG_all over the relations r into t of conv_r(neighbors, h_v)`, for a node `v` of type `t`."""

    def __init__(self, spec: ModelSpec, index: int, width: int, conv: MakeConv, aggr: Aggregation, root: bool) -> None:
        super().__init__()
        self.width, widths = width, spec.widths(index)
        convs, roots = {}, {}
        for relation in spec.relations:
            with spec.seeded(index, relation):
                sizes = widths[relation[0]], widths[relation[2]]
                convs[relation] = _with_weights(conv(relation, sizes, width), sizes)
        for node_type in widths if root else ():
            with spec.seeded(index, node_type):
                roots[node_type] = Linear(widths[node_type], width)
        self.shard = RelationShard(convs)
        self.agg_all = AggAll(spec.relations, aggr)
        self.roots = KeyedModules(roots)

    def forward(self, x: Mapping[NodeType, Input], block: Block) -> dict[NodeType, Tensor]:
        own = output_rows(x, block)
        if isinstance(block.route, ToOwners):
            wait = start_by_source(self.shard, self.agg_all, x, own, block, block.route)
            roots, combined = self._root_terms(own), wait()
        else:
            combined = self.agg_all.on_block(block, self._partials(x, own, block))
            roots = self._root_terms(own)
        return {t: self._update(t, rows, roots.get(t), combined.get(t)) for t, rows in own.items()}

    def _root_terms(self, own: Mapping[NodeType, Input]) -> dict[NodeType, Tensor]:
        return {node_type: self.roots[node_type](rows) for node_type, rows in own.items() if node_type in self.roots}

    def _partials(self, x: Mapping[NodeType, Input], own: Mapping[NodeType, Input], block: Block) -> Partials:
        partials: dict[EdgeType, Tensor] = {}
        edges, one_by_one = block.edges, []
        for bundle in edges.bundles:
            convs = as_one([fuse(self.shard.convs[r]) for r in bundle.relations]) if self.agg_all.adds else None
            if convs is None:
                one_by_one.append(bundle)
                continue
            source, _, destination = bundle.relations[0]
            x_dst = own[destination][bundle.rows]
            total = plus(from_neighbors(convs, x[source], x_dst, bundle), from_nodes(convs, x_dst))
            self._checked({bundle.relations[0]: total})
            partials |= self.agg_all.as_one(bundle.relations, total)
        for group in into_same_rows(self.shard, x, block) if self.agg_all.adds else ():
            partials |= self._summed(group, x, own, edges)
        alone = {relation: lists for relation, lists in edges.single.items() if relation not in partials}
        return partials | self._checked(self.shard(x, Edges(alone, one_by_one), own))

    def _summed(
        self, convs: Mapping[EdgeType, Fused], x: Mapping[NodeType, Input], own: Mapping[NodeType, Input], edges: Edges
    ) -> Partials:
        """The first relation brings the terms of the nodes themselves for all."""
        first = next(iter(convs))
        x_dst = some_rows(own[first[2]], edges[first].rows)
        terms = self._checked(neighbor_terms(convs, x, x_dst, edges))
        return terms | {first: plus(terms[first], from_nodes(list(convs.values()), x_dst))}

    def _checked(self, partials: dict[EdgeType, Tensor]) -> dict[EdgeType, Tensor]:
        for relation, out in partials.items():
            self._check_width(out, f"The conv of relation {relation_name(relation)!r}")
        return partials

    def _update(self, node_type: NodeType, rows: Input, root: Tensor | None, combined: Tensor | None) -> Tensor:
        if combined is None:
            return rows[:0].new_zeros(len(rows), self.width) if root is None else root
        self._check_width(combined, f"The cross-relation function for {node_type!r}")
        return combined if root is None else root + combined

    def _check_width(self, out: Tensor, what: str) -> None:
        if out.dim() != 2 or out.shape[1] != self.width:
            raise HetaError(
                f"{what} returned the shape {list(out.shape)}, and this layer has {self.width} channels. "
                f"Make it return [nodes, {self.width}]; with several heads, divide the width between them."
            )


def output_rows(x: Mapping[NodeType, Input], block: Block) -> dict[NodeType, Input]:
    """The inputs of the nodes that a block computes."""
    return {node_type: some_rows(x[node_type], slice(0, len(ids))) for node_type, ids in block.nodes.items()}


def _with_weights(conv: nn.Module, sizes: tuple[int, int]) -> nn.Module:
    """Settle lazy sizes now. Left to the first batch, only the ranks that run the conv would have its weights."""
    if any(map(nn.parameter.is_lazy, conv.parameters())):
        with torch.no_grad():
            conv.eval()((torch.zeros(1, sizes[0]), torch.zeros(1, sizes[1])), torch.zeros(2, 1, dtype=torch.int64))
        conv.train()
    return conv
