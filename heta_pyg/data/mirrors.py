"""Relations that state the same links, whatever their names, and keeping held-out links out of all of them.

A link is an unordered pair of nodes in a *family*: an asked relation with its reverses and copies.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np

from heta_pyg.data.edges import CSC, Cut, EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.pairs import DESTINATION, RELATION, SOURCE, Pairs, distinct, find_sorted
from heta_pyg.data.schema import EdgeType, Schema, relation_name

# A relation is of an asked one's family if that has this share of its pairs.
_SAME_LINKS = 0.8
Families = Mapping[EdgeType, int]


@dataclass(frozen=True)
class Withheld:
    """What a graph lacks, because it would give answers away.

    Attributes:
        families: A number for each relation that states asked links.
        edges: Those that were taken out of these relations.
    """

    families: Families
    edges: Pairs

    def within(self, relations: Collection[EdgeType]) -> "Withheld":
        families = {relation: number for relation, number in self.families.items() if relation in relations}
        places = {relation: place for place, relation in enumerate(families)}
        triples = self.edges.triples.copy()
        triples[:, RELATION] = self.edges.for_each([places.get(relation, -1) for relation in self.families])
        return Withheld(families, Pairs(tuple(families), triples[triples[:, RELATION] >= 0]))


def find_families(graph: Graph, asked: Sequence[EdgeType], notes: list[str]) -> Families:
    pairs, overlaps = _overlaps(graph, asked)
    alike = nx.Graph((r, other) for (r, other), shared in overlaps.items() if shared >= _SAME_LINKS * pairs[other])
    alike.add_nodes_from(asked)
    number_of: dict[EdgeType, int] = {}
    for number, relation in enumerate(asked):
        if relation not in number_of:
            number_of |= dict.fromkeys(nx.node_connected_component(alike, relation), number)
    notes += list(_telling(pairs, overlaps, number_of))[:1]
    return {relation: number_of[relation] for relation in graph.schema.edges if relation in number_of}


def without_reverses(graph: Graph, relations: Sequence[EdgeType]) -> tuple[EdgeType, ...]:
    """Those that are not an earlier one turned round. `T.ToUndirected` gives a reverse the labels and masks too."""
    kept, reverses = [], set()
    for relation in relations:
        edges = EdgeList.of(*graph.ends(relation))
        if (relation[0], relation[2], len(edges), edges.checksum()) not in reverses:
            kept.append(relation)
            reverses.add((relation[2], relation[0], len(edges), edges.reversed().checksum()))
    return tuple(kept)


def link_keys(pairs: Pairs, families: Families, schema: Schema) -> np.ndarray:
    """A number for each pair, which its repeats and its mirrors share."""
    count = pairs.key_base(schema)
    return pairs.for_each([families[relation] for relation in pairs.relations]) * count**2 + _unordered(pairs, count)


def withhold(graph: Graph, families: Families, held_out: Pairs) -> tuple[Graph, Withheld]:
    """The graph without these pairs, their repeats and their mirrors."""
    members = Pairs.of(graph, list(families))
    keys = distinct(link_keys(held_out, families, graph.schema))
    is_held = find_sorted(keys, link_keys(members, families, graph.schema)) >= 0
    kept = _edge_lists(members.take(np.flatnonzero(~is_held)))
    schema = replace(graph.schema, edges={**graph.schema.edges, **{r: len(edges) for r, edges in kept.items()}})
    smaller = replace(graph, schema=schema, edges={**graph.edges, **kept})
    return smaller, Withheld(families, members.take(np.flatnonzero(is_held)))


def with_all_links(graph: Graph, withheld: Withheld) -> Graph:
    """For a sampler. It reads no more of a partition than `graph` would."""
    return _Restored(graph.schema, {}, {}, rest=graph, more=Graph(graph.schema, {}, _edge_lists(withheld.edges)))


@dataclass(frozen=True)
class _Restored(Graph):
    rest: Graph = field(kw_only=True)
    more: Graph = field(kw_only=True)

    def csc(self, relation: EdgeType) -> CSC:
        lists = self.rest.csc(relation)
        return self._merged(relation, lists, self.more.csc(relation)) if relation in self.more.edges else lists

    def cut(self, relation: EdgeType, sources: range) -> Cut:
        rest = self.rest.cut(relation, sources)
        if relation not in self.more.edges:
            return rest
        more = self.more.cut(relation, sources)
        return Cut(self._merged(relation, rest.lists, more.lists), rest.whole + more.whole, rest.skipped + more.skipped)

    def indptr(self, relation: EdgeType) -> np.ndarray:
        return self.rest.indptr(relation) + (self.more.indptr(relation) if relation in self.more.edges else 0)

    def _merged(self, relation: EdgeType, *lists: CSC) -> CSC:
        edges = EdgeList(tuple((each.indices, each.destinations()) for each in lists))
        return edges.to_csc(*(self.schema.nodes[node_type].count for node_type in relation[::2]))


def _edge_lists(pairs: Pairs) -> dict[EdgeType, EdgeList]:
    found = {r: EdgeList.of(*pairs.triples[places, ::2].T) for r, places in pairs.by_relation()}
    return {relation: found.get(relation, EdgeList(())) for relation in pairs.relations}


def _unordered(pairs: Pairs, count: int) -> np.ndarray:
    """Of two types, the node of the one first in the alphabet leads, and within one type the lower."""
    sources, destinations = (pairs.triples[:, end].astype(np.int64) for end in (SOURCE, DESTINATION))
    order = pairs.for_each([(r[0] > r[2]) - (r[0] < r[2]) for r in pairs.relations])
    is_turned = np.where(order == 0, sources > destinations, order > 0)
    return np.where(is_turned, destinations * count + sources, sources * count + destinations)


def _overlaps(
    graph: Graph, asked: Sequence[EdgeType]
) -> tuple[dict[EdgeType, int], dict[tuple[EdgeType, EdgeType], int]]:
    """How many distinct pairs each relation has, and how many an asked one shares with each other, if any."""
    from scipy.sparse import csr_array  # Slow to import, and only pairs need it.

    pairs: dict[EdgeType, int] = {}
    overlaps = {}
    for node_types in dict.fromkeys(frozenset(relation[::2]) for relation in asked):
        between = [relation for relation in graph.schema.edges if frozenset(relation[::2]) == node_types]
        each = [Pairs.of(graph, [relation]) for relation in between]
        keys = [distinct(_unordered(one, one.key_base(graph.schema))) for one in each]
        everything = distinct(np.concatenate(keys))
        columns = np.concatenate([np.searchsorted(everything, some) for some in keys])
        indptr = np.cumsum([0, *map(len, keys)])
        states = csr_array((np.ones(len(columns), np.int64), columns, indptr), (len(between), len(everything)))
        shared = (states @ states.T).tocoo()
        pairs |= dict(zip(between, map(len, keys), strict=True))
        for row, column, count in zip(shared.row, shared.col, shared.data.tolist(), strict=True):
            overlaps[between[row], between[column]] = count
    is_asked = set(asked)
    return pairs, {both: count for both, count in overlaps.items() if both[0] in is_asked}


def _telling(
    pairs: Mapping[EdgeType, int], overlaps: Mapping[tuple[EdgeType, EdgeType], int], families: Families
) -> Iterator[str]:
    for (relation, other), shared in sorted(overlaps.items()):
        if other not in families and shared >= _SAME_LINKS * pairs[relation]:
            yield (
                f"{relation_name(other)!r} joins {shared / pairs[relation]:.0%} of the pairs of "
                f"{relation_name(relation)!r}, among others, and the model reads it whole. If it is not known before "
                f"the answer is, leave it out."
            )
