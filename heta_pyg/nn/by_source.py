"""Running convs in two halves, for the layout where a relation lives with its sources and a node with its owner."""

from collections.abc import Callable, Mapping
from functools import cache, partial

from torch import Tensor

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.distributed.routes import Partials, ToOwners
from heta_pyg.errors import HetaError
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.attention_convs import AttentionConv, queries_of
from heta_pyg.nn.bundled import as_one, from_neighbors, from_nodes
from heta_pyg.nn.conv_terms import Fused, OfEdges
from heta_pyg.nn.fused import fuse
from heta_pyg.nn.shard import RelationShard
from heta_pyg.nn.softmax import Softmax, merge_packed
from heta_pyg.nn.unprojected import projected_by_owners, start_unprojected
from heta_pyg.sampling.blocks import Block, Edges


def start_by_source(
    shard: RelationShard,
    agg_all: AggAll,
    x: Mapping[NodeType, Input],
    own: Mapping[NodeType, Input],
    block: Block,
    route: ToOwners,
) -> Callable[[], dict[NodeType, Tensor]]:
    """The sources' ranks compute what depends on the neighbors. The owner adds the rest, so a bias is added once.

    What other ranks need comes first, and travels while this rank does the rest. Call the result to wait for it.
    """
    convs, edges = {relation: _split(shard, relation) for relation in route.holders}, block.edges
    if linear_convs := projected_by_owners(convs, agg_all, block.layer):
        project = start_unprojected(linear_convs, agg_all, x, edges, route)
        return partial(project, _node_terms(convs, own, summed=True))
    attention = {relation: conv for relation, conv in convs.items() if isinstance(conv, AttentionConv)}
    cut = [relation for relation in attention if len(route.holders[relation]) > 1]

    def partials_of(some: Edges, queries: Partials) -> Partials:
        partials: dict[EdgeType, Tensor] = {}
        one_by_one = []
        for bundle in some.bundles:
            alike, first = as_one([convs[relation] for relation in bundle.relations]), bundle.relations[0]
            if alike and agg_all.adds and first not in attention:
                partials |= agg_all.as_one(bundle.relations, from_neighbors(alike, x[first[0]], None, bundle))
            else:
                one_by_one.append(bundle)
        for relation, adjacency in Edges(some.single, one_by_one).items():
            sources = x[relation[0]]
            if relation not in attention:
                partials[relation] = convs[relation].from_filled_rows(sources, None, adjacency, OfEdges())
            elif relation not in cut:
                partials[relation] = attention[relation].from_query(sources, adjacency, queries[relation], OfEdges())
        return partials

    staying, leaving = edges.divided(route.stays)
    own_queries = _queries(attention, own)
    of_staying = cache(partial(partials_of, staying, own_queries))
    queries = route.spread(own_queries, list(attention), of_staying)
    packed = {r: attention[r].softmax(x[r[0]], edges[r], queries[r], OfEdges()).pack() for r in cut if r in edges}
    pieces = route.collect(packed, cut) if cut else []
    finished = {}
    for relation in (relation for relation in cut if relation[2] in own):
        merged = merge_packed([piece[relation] for piece in pieces if relation in piece])
        finished[relation] = attention[relation].join_heads(Softmax.unpack(merged))
    finish = agg_all.start(route, partials_of(leaving, queries))
    return partial(finish, of_staying(), finished, _node_terms(convs, own, agg_all.adds))


def _queries(convs: Mapping[EdgeType, AttentionConv], own: Mapping[NodeType, Input]) -> Partials:
    queries: dict[EdgeType, Tensor] = {}
    for node_type, rows in own.items():
        queries |= queries_of({relation: conv for relation, conv in convs.items() if relation[2] == node_type}, rows)
    return queries


def _node_terms(convs: Mapping[EdgeType, Fused], own: Mapping[NodeType, Input], summed: bool) -> Partials:
    groups: dict[object, list[EdgeType]] = {}
    for relation in convs:
        if relation[2] in own:
            groups.setdefault(relation[2] if summed else relation, []).append(relation)
    terms = {group[0]: from_nodes([convs[r] for r in group], own[group[0][2]]) for group in groups.values()}
    return {relation: term for relation, term in terms.items() if term is not None}


def _split(shard: RelationShard, relation: EdgeType) -> Fused:
    if (fused := fuse(shard.convs[relation])) is None or not fused.splits:
        raise HetaError(
            f"The {type(shard.convs[relation]).__name__} of relation {relation_name(relation)!r} was changed or given "
            f"a hook after the source layout was chosen, and can no longer be split. Pass --layout meta."
        )
    return fused
