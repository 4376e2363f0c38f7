"""Relations whose results are added up in the same rows. Their convs share what depends on those rows alone."""

from collections.abc import Mapping

from torch import Tensor

from heta_pyg.cache.rows import Input
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.nn.attention_convs import GAT, queries_of
from heta_pyg.nn.conv_terms import Fused, OfEdges
from heta_pyg.nn.fused import fuse
from heta_pyg.nn.shard import RelationShard
from heta_pyg.sampling.blocks import Block, Edges


def into_same_rows(shard: RelationShard, x: Mapping[NodeType, Input], block: Block) -> list[dict[EdgeType, Fused]]:
    """Groups of two or more. Outside our kernels, a shard has its own way to run several `GATConv`s at once."""
    groups: dict[object, dict[EdgeType, Fused]] = {}
    for relation in block.edges.single:
        conv = fuse(shard.convs[relation])
        if conv is None or not conv.splits or (isinstance(conv, GAT) and not conv.suits_kernel(x[relation[0]])):
            continue
        rows = block.seeds and (relation in block.seeds.shared, relation in block.seeds.local)
        groups.setdefault((relation[2], rows), {})[relation] = conv
    return [group for group in groups.values() if len(group) > 1]


def neighbor_terms(
    convs: Mapping[EdgeType, Fused], x: Mapping[NodeType, Input], x_dst: Input, edges: Edges
) -> dict[EdgeType, Tensor]:
    """What depends on the neighbors, for each relation of such a group."""
    gats = {r: conv for r, conv in convs.items() if isinstance(conv, GAT) and edges[r].few_filled_rows() is None}
    queries, terms = queries_of(gats, x_dst), {}
    for relation, conv in convs.items():
        sources, adjacency = x[relation[0]], edges[relation]
        if (gat := gats.get(relation)) is None:
            terms[relation] = conv.from_filled_rows(sources, x_dst, adjacency, OfEdges())
        else:
            terms[relation] = gat.from_query(sources, adjacency, queries[relation], OfEdges())
    return terms
