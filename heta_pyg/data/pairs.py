"""Edges as things to ask about, and finding the relations that `--target` names."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from heta_pyg.data.edges import id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import EdgeType, NodeIds, NodeType, Schema, relation_name
from heta_pyg.errors import HetaError, choices

# As a target: all the relations that the data marks, or if it marks none, all but the reverses.
ALL_RELATIONS = "*"
SOURCE, RELATION, DESTINATION = range(3)


@dataclass(frozen=True)
class Pairs:
    """Some edges of some relations.

    Attributes:
        triples: `[pairs, 3]`: the source, the relation's place in `relations`, and the destination.
    """

    relations: tuple[EdgeType, ...]
    triples: np.ndarray

    @classmethod
    def of(cls, graph: Graph, relations: Sequence[EdgeType]) -> Self:
        """All edges of these relations, in the graph's order."""
        dtype = id_dtype(max(nodes.count for nodes in graph.schema.nodes.values()))
        pieces = [np.empty((0, 3), dtype)]
        for number, relation in enumerate(relations):
            sources, destinations = graph.ends(relation)
            pieces.append(np.stack([sources, np.full(len(sources), number), destinations], axis=1).astype(dtype))
        return cls(tuple(relations), np.concatenate(pieces))

    def __len__(self) -> int:
        return len(self.triples)

    def take(self, places: np.ndarray) -> "Pairs":
        return Pairs(self.relations, self.triples[places])

    @property
    def node_types(self) -> tuple[NodeType, ...]:
        return tuple(dict.fromkeys(node_type for relation in self.relations for node_type in relation[::2]))

    def by_relation(self) -> Iterator[tuple[EdgeType, np.ndarray]]:
        """Each relation that has pairs, and their places."""
        for number, places in places_by_value(self.triples[:, RELATION]):
            yield self.relations[number], places

    def by_type(self, end: int) -> Iterator[tuple[NodeType, np.ndarray]]:
        """Each type that is at one end of some pairs, and their places."""
        node_types = self.node_types
        numbers = self.for_each([node_types.index(relation[end]) for relation in self.relations])
        for number, places in places_by_value(numbers):
            yield node_types[number], places

    def for_each(self, of_relations: Sequence[int]) -> np.ndarray:
        """Each pair's number, given one for each relation."""
        return np.array(of_relations, np.int64)[self.triples[:, RELATION]]

    def nodes_at(self, end: int) -> NodeIds:
        """The distinct ones, in rising order."""
        return {t: distinct(self.triples[places, end]).astype(np.int64) for t, places in self.by_type(end)}

    def nodes(self) -> NodeIds:
        return united(self.nodes_at(SOURCE), self.nodes_at(DESTINATION))

    def renumbered(self, numbers: Mapping[NodeType, np.ndarray]) -> "Pairs":
        """With `numbers[type][node]` in the place of each node."""
        triples = self.triples.astype(np.int64)
        for end in (SOURCE, DESTINATION):
            for node_type, places in self.by_type(end):
                triples[places, end] = numbers[node_type][triples[places, end]]
        return Pairs(self.relations, triples)

    def keys(self, schema: Schema, first: int = SOURCE) -> np.ndarray:
        """A number for each distinct triple, which orders them by relation, by the end `first`, and by the other."""
        count = self.key_base(schema)
        relations = self.triples[:, RELATION].astype(np.int64)
        return (relations * count + self.triples[:, first]) * count + self.triples[:, DESTINATION - first]

    def key_base(self, schema: Schema) -> int:
        count = max(1, *(schema.nodes[node_type].count for node_type in self.node_types))
        if len(self.relations) * count**2 >= 2**63:
            raise HetaError(
                f"{len(self.relations):,} relations between {count:,} nodes pass the limit of 2**63 possible links. "
                f"Name fewer relations with --target."
            )
        return count

    def to_json(self) -> list[Any]:
        return list(map(list, self.relations))

    @classmethod
    def from_json(cls, relations: Sequence[Sequence[str]], triples: np.ndarray) -> Self:
        return cls(tuple((src, name, dst) for src, name, dst in relations), triples)

    def fits(self, schema: Schema) -> bool:
        """Whether every number is in range, as the kernels need."""
        triples = self.triples
        if triples.ndim != 2 or triples.shape[1] != 3 or triples.dtype.kind != "i" or triples.min(initial=0) < 0:
            return False
        if triples[:, RELATION].max(initial=-1) >= len(self.relations):
            return False
        counts = {end: [schema.nodes[r[end]].count for r in self.relations] for end in (SOURCE, DESTINATION)}
        return all((triples[:, end] < self.for_each(counts[end])).all() for end in counts)


class PairIndex:
    """Finds pairs among others."""

    def __init__(self, pairs: Pairs, schema: Schema) -> None:
        self._schema, keys = schema, pairs.keys(schema)
        order = np.argsort(keys, kind="stable")
        self._keys, self._places = keys[order], np.append(order, -1)

    def find(self, wanted: Pairs) -> np.ndarray:
        """The first place of each, or -1. An end of -1 is in no pair."""
        found = find_sorted(self._keys, wanted.keys(self._schema))
        return self._places[np.where(wanted.triples.min(1, initial=0) < 0, -1, found)]


def distinct(ids: np.ndarray) -> np.ndarray:
    """`np.unique`, which for integers takes a path many times slower than sorting."""
    ordered = np.sort(ids, axis=None)
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))


def united(first: NodeIds, second: NodeIds) -> NodeIds:
    in_both = {t: distinct(np.concatenate([ids, second[t]])) for t, ids in first.items() if t in second}
    return first | second | in_both


def find_sorted(ordered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The first place of each wanted number among sorted ones, or -1."""
    if not len(ordered):
        return np.full(len(wanted), -1)
    order = np.argsort(wanted)  # Searches in rising order stay in the processor's cache.
    places = np.empty(len(wanted), np.int64)
    places[order] = np.searchsorted(ordered, wanted[order]).clip(max=len(ordered) - 1)
    return np.where(ordered[places] == wanted, places, -1)


def places_by_value(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    if len(values) and values.min() == values.max():
        return [(int(values[0]), np.arange(len(values)))]
    order = np.argsort(values, kind="stable")
    found, starts = np.unique(values[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


def named_by(name: str, relations: Collection[EdgeType]) -> list[EdgeType]:
    """Those with this full or bare name, or else with that name in another case or with padding."""
    exact = [r for r in relations if name in (r[1], relation_name(r))]
    loose = name.strip().casefold()
    return exact or [r for r in relations if loose in (r[1].casefold(), relation_name(r).casefold())]


def short_names(relations: Sequence[EdgeType]) -> list[str]:
    """The bare name, where no other of these relations has it."""
    bare = [relation[1] for relation in relations]
    return [r[1] if bare.count(r[1]) == 1 else relation_name(r) for r in relations]


def find_relations(target: str, schema: Schema) -> tuple[EdgeType, ...]:
    """Those that `--target` names, with commas between them, in the schema's order."""
    found = set()
    for name in [target] if named_by(target, schema.edges) else target.split(","):
        matches = named_by(name, schema.edges)
        if len(matches) > 1:
            raise HetaError(
                f"The target {name!r} is ambiguous. Write one of: {', '.join(map(relation_name, matches))}."
            )
        if not matches:
            known = choices(name, [*schema.nodes, *map(relation_name, schema.edges)])
            raise HetaError(f"The target {name!r} is not a node type or a relation of this graph. {known}")
        found.update(matches)
    return tuple(relation for relation in schema.edges if relation in found)


def target_name(relations: Sequence[EdgeType], asked: str | None) -> str:
    """What finds these relations again."""
    return relation_name(relations[0]) if len(relations) == 1 else asked or ALL_RELATIONS


def is_named(target: str, name: str) -> bool:
    """Whether `name` is that of a run's target, or the bare name of its one relation."""
    return name == target or target.split(":")[1:-1] == name.split(":")
