"""A plan is plain data: which part computes which relation at which layer, and which rows it holds."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from heta_pyg.data.schema import EdgeType, NodeType, Schema

ByLayer = tuple[tuple[EdgeType, ...], ...]


@dataclass(frozen=True)
class Part:
    """What one machine holds and computes. Layers count from the one that reads the input.

    Attributes:
        shared: For each layer, the relations whose partial aggregations go through `AggAll`.
        local: For each layer, the relations that it computes for nodes that it alone needs.
        rows: The nodes of each type whose features or learned rows it holds.
        team: Parts with the same number are copies of each other, and split the seeds.
    """

    shared: ByLayer
    local: ByLayer
    rows: dict[NodeType, range]
    team: int

    @property
    def relations(self) -> list[EdgeType]:
        return list(dict.fromkeys(r for layer in reversed(self.local + self.shared) for r in layer))

    @property
    def idle(self) -> bool:
        return not self.rows


@dataclass(frozen=True)
class Plan:
    """How a model of `depth` layers on a graph is spread over parts. `print(plan)` shows who holds what.

    Attributes:
        roots: The types of the seeds.
        layers: The relations that each layer uses, on one rank as on many.
        metapaths: What `layers` was made from; empty means breadth-first.
    """

    schema: Schema
    roots: tuple[NodeType, ...]
    layout: str
    layers: ByLayer
    metapaths: tuple[tuple[EdgeType, ...], ...]
    parts: tuple[Part, ...]

    @property
    def depth(self) -> int:
        return len(self.layers)

    def weight(self, part: Part) -> int:
        return weight_of(self.schema, part.relations)

    def is_cut(self, part: Part, node_type: NodeType) -> bool:
        """Whether a part has only a range of this type's nodes, and so of the relations from them."""
        return len(part.rows[node_type]) < self.schema.nodes[node_type].count

    def pieces(self, node_type: NodeType) -> list[range]:
        """The distinct ranges of a type's nodes that the parts hold, in order."""
        return sorted({part.rows[node_type] for part in self.parts if node_type in part.rows}, key=lambda r: r.start)

    def types(self, layer: int) -> list[NodeType]:
        """The types that a layer computes, or for -1 those that the model reads."""
        needed = {*self.roots, *(r[0] for relations in self.layers[layer + 1 :] for r in relations)}
        return [node_type for node_type in self.schema.nodes if node_type in needed]

    def last_layers(self, count: int) -> "Plan":
        """What is within this many relations of the roots, with no parts."""
        return Plan(self.schema, self.roots, self.layout, self.layers[-count:], self.metapaths, ())

    def whole(self) -> Part:
        """A part that does all the work alone."""
        shared = tuple(tuple(r for r in relations if r[2] in self.roots) for relations in self.layers)
        return Part(shared, self.layers, {t: range(self.schema.nodes[t].count) for t in self.types(-1)}, 0)

    def __str__(self) -> str:
        lines = [f"{self.layout} plan for {' and '.join(map(repr, self.roots))}, {self.depth} layers"]
        for index, part in enumerate(self.parts):
            relations = ", ".join(":".join(relation) for relation in part.relations) or "no relations"
            lines.append(f"  part {index}: {'idle' if part.idle else relations}")
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        numbers = {relation: index for index, relation in enumerate(self.schema.edges)}

        def numbered(lists: ByLayer) -> list[list[int]]:
            return [[numbers[relation] for relation in relations] for relations in lists]

        return {
            "schema": self.schema.to_json(),
            "roots": list(self.roots),
            "layout": self.layout,
            "layers": numbered(self.layers),
            "metapaths": numbered(self.metapaths),
            "parts": [
                {
                    "shared": numbered(part.shared),
                    "local": numbered(part.local),
                    "rows": {node_type: [rows.start, rows.stop] for node_type, rows in part.rows.items()},
                    "team": part.team,
                }
                for part in self.parts
            ],
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        schema = Schema.from_json(content["schema"])
        relations = list(schema.edges)

        def named(lists: list[list[int]]) -> ByLayer:
            return tuple(tuple(relations[number] for number in numbers) for numbers in lists)

        parts = tuple(
            Part(named(p["shared"]), named(p["local"]), {t: range(*r) for t, r in p["rows"].items()}, p["team"])
            for p in content["parts"]
        )
        layers, metapaths = named(content["layers"]), named(content["metapaths"])
        return cls(schema, tuple(content["roots"]), content["layout"], layers, metapaths, parts)


def weight_of(schema: Schema, relations: Iterable[EdgeType]) -> int:
    """The paper's weight: edges plus nodes, with each distinct relation and type counted once."""
    distinct = set(relations)
    types = {node_type for relation in distinct for node_type in relation[::2]}
    return sum(schema.edges[relation] for relation in distinct) + sum(schema.nodes[t].count for t in types)
