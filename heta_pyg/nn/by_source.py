"""Running convs in two halves, for the layout where a relation lives with its sources and a node with its owner."""

from collections.abc import Mapping

from torch import Tensor

from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.distributed.routes import ToOwners
from heta_pyg.errors import HetaError
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.aggregate import Input
from heta_pyg.nn.fused import AttentionConv, Fused, fuse
from heta_pyg.nn.shard import RelationShard
from heta_pyg.nn.softmax import Softmax, merge_packed
from heta_pyg.sampling.blocks import Adjacency


def combine_by_source(
    shard: RelationShard,
    agg_all: AggAll,
    x: Mapping[NodeType, Input],
    own: Mapping[NodeType, Tensor],
    edges: Mapping[EdgeType, Adjacency],
    route: ToOwners,
) -> dict[NodeType, Tensor]:
    """The sources' ranks compute what depends on the neighbors. The owner adds the rest, so a bias is added once."""
    convs = {relation: _split(shard, relation) for relation in route.holders}
    attention = {relation: conv for relation, conv in convs.items() if isinstance(conv, AttentionConv)}
    cut = [relation for relation in attention if len(route.holders[relation]) > 1]
    offsets = route.spread({r: conv.offset(own[r[2]]) for r, conv in attention.items() if r[2] in own}, list(attention))

    partials, unfinished = {}, {}
    for relation, adjacency in edges.items():
        conv = convs[relation]
        if not isinstance(conv, AttentionConv):
            partials[relation] = conv.from_neighbors(x[relation[0]], adjacency)
            continue
        softmax = conv.softmax(x[relation[0]], adjacency, offsets[relation])
        if relation in cut:
            unfinished[relation] = softmax.pack()
        else:
            partials[relation] = conv.join_heads(softmax)

    finished = {}
    pieces = route.collect(unfinished, cut) if cut else []
    for relation in cut:
        if relation[2] in own:
            merged = merge_packed([piece[relation] for piece in pieces if relation in piece])
            finished[relation] = attention[relation].join_heads(Softmax.unpack(merged))
    terms = {relation: conv.from_node(own[relation[2]]) for relation, conv in convs.items() if relation[2] in own}
    return agg_all.over(route, partials, finished, {r: term for r, term in terms.items() if term is not None})


def _split(shard: RelationShard, relation: EdgeType) -> Fused:
    if (fused := fuse(shard.convs[relation])) is None:
        raise HetaError(
            f"The {type(shard.convs[relation]).__name__} of relation {relation_name(relation)!r} was changed or given "
            f"a hook after the source layout was chosen, and can no longer be split. Pass --layout meta."
        )
    return fused
