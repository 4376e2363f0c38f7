"""One rank's relations."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.utils.hetero import check_add_self_loops

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.distributed.routes import cat
from heta_pyg.errors import HetaError
from heta_pyg.nn.aggregate import some_rows
from heta_pyg.nn.attention_convs import GAT, run_together
from heta_pyg.nn.fused import fuse
from heta_pyg.nn.keyed import KeyedModules
from heta_pyg.sampling.blocks import Adjacency


class RelationShard(nn.Module):
    """Holds PyG convs by relation, and runs those whose edges this rank has: the paper's AGG_r.

    It does not communicate. `AggAll` combines its results with those of the other ranks.

    Args:
        convs: A bipartite conv for each relation, called as `conv((x_src, x_dst), edge_index)`.
    """

    def __init__(self, convs: Mapping[EdgeType, nn.Module]) -> None:
        super().__init__()
        for relation, conv in convs.items():
            try:
                check_add_self_loops(conv, [relation])
            except ValueError:
                raise HetaError(
                    f"The {type(conv).__name__} of relation {relation_name(relation)!r} adds self-loops, which have "
                    f"no meaning between two node types. Make it with add_self_loops=False."
                ) from None
        self.convs = KeyedModules(convs)

    def forward(
        self,
        x_dict: Mapping[NodeType, Input],
        edge_index_dict: Mapping[EdgeType, Any],
        dst_dict: Mapping[NodeType, Input] | None = None,
    ) -> dict[EdgeType, Tensor]:
        """Compute the partial aggregations.

        Args:
            x_dict: `[nodes, width]` for each type.
            edge_index_dict: The edges of each relation, as PyG takes them or as a sampled block has them.
            dst_dict: The rows of the destination nodes, if they are not all of `x_dict`.

        Returns:
            `[destinations, channels]` for each relation that has both a conv and an entry in `edge_index_dict`.
        """
        partials, own = {}, x_dict if dst_dict is None else dst_dict
        relations = [relation for relation in self.convs if relation in edge_index_dict]
        together: dict[object, list[tuple[EdgeType, GAT, Input, Input, Adjacency]]] = {}
        for relation in relations:
            conv, edges = self.convs[relation], edge_index_dict[relation]
            x, x_dst = x_dict[relation[0]], own[relation[2]]
            if not isinstance(edges, Adjacency):
                partials[relation] = conv((x, x_dst), edges)
            elif (fused := fuse(conv)) is None:
                partials[relation] = _run_as_it_is(conv, x, x_dst[edges.rows], edges, relation[0] == relation[2])
            elif isinstance(fused, GAT) and fused.settings and not fused.root and not fused.suits_kernel(x):
                together.setdefault((fused.settings, fused.bias is None), []).append((relation, fused, x, x_dst, edges))
            else:
                partials[relation] = fused(x, some_rows(x_dst, edges.rows), edges)
        for group in together.values():
            names, *arguments = zip(*group, strict=True)
            partials |= zip(names, run_together(*arguments), strict=True)
        return {relation: partials[relation] for relation in relations}


def _run_as_it_is(conv: nn.Module, x: Input, x_dst: Tensor, edges: Adjacency, same_type: bool) -> Tensor:
    """Call a conv on a bipartite block of just the rows that its edges read."""
    # Within one type the destinations are the first sources too: PyG's self-loops join equal positions.
    leading = len(x_dst) if same_type else 0
    sources = edges.indices - edges.start
    others = (sources < 0) | (sources >= leading)
    distinct, places = torch.unique(edges.indices[others], return_inverse=True)
    sources[others] = leading + places
    x_src = cat([x_dst, x[distinct]] if same_type else [x[distinct]])
    return conv((x_src, x_dst), torch.stack([sources, edges.destinations()]))
