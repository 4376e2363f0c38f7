"""In the source layout, sending the sums of neighbors for their owners to project. It pays with many outputs."""

from collections import Counter
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.devices import narrowed
from heta_pyg.distributed.routes import Partials, ToOwners
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.aggregate import aggregate
from heta_pyg.nn.conv_terms import Fused, LinearConv, plus
from heta_pyg.nn.linear import linear
from heta_pyg.sampling.blocks import Edges


def projected_by_owners(
    convs: Mapping[EdgeType, Fused | None], agg_all: AggAll, layer: int
) -> Mapping[EdgeType, LinearConv]:
    """All of a layer's convs if the sums into each type are together narrower than their projection, or else none.

    Never in the first layer, where the sum over one neighbor would be its features.
    """
    linear_convs = {relation: conv for relation, conv in convs.items() if isinstance(conv, LinearConv)}
    if layer == 0 or not agg_all.adds or len(linear_convs) < len(convs):
        return {}
    widths = Counter[NodeType]()
    for relation, conv in linear_convs.items():
        projected_width, width = conv.neighbors.weight.shape
        widths[relation[2]] += width
        if widths[relation[2]] >= projected_width:
            return {}
    return linear_convs


def start_unprojected(
    convs: Mapping[EdgeType, LinearConv], agg_all: AggAll, x: Mapping[NodeType, Input], edges: Edges, route: ToOwners
) -> Callable[[Partials], dict[NodeType, Tensor]]:
    """The result takes the terms of the nodes themselves, waits for the sums, and projects each type's at once."""

    def sums_of(some: Edges) -> Partials:
        return {r: narrowed(aggregate(x[r[0]], adjacency, convs[r].mean)) for r, adjacency in some.items()}

    staying, leaving = edges.divided(route.stays)
    wait = route.start(sums_of(leaving), agg_all.relations)
    own_sums = sums_of(staying)

    def finish(node_terms: Partials) -> dict[NodeType, Tensor]:
        by_type: dict[NodeType, dict[EdgeType, Tensor]] = {}
        for contribution in (*wait(), own_sums):
            for relation, rows in contribution.items():
                sums = by_type.setdefault(relation[2], {})
                sums[relation] = plus(rows, sums.get(relation))
        projected: dict[EdgeType, Tensor] = {}
        for sums in by_type.values():
            weight = torch.cat([convs[relation].neighbors.weight for relation in sums], dim=1)
            projected |= agg_all.as_one(list(sums), linear(torch.cat(list(sums.values()), dim=1), weight))
        return agg_all.combine([projected, node_terms])

    return finish
