"""What a graph consists of, in counts alone."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

NodeType = str
EdgeType = tuple[str, str, str]
NodeIds = dict[NodeType, np.ndarray]


def relation_name(relation: EdgeType) -> str:
    """A relation as users type and read it: `src:name:dst`."""
    return ":".join(relation)


@dataclass(frozen=True)
class Nodes:
    """One node type. A `width` of zero means no features. `learn` asks for a learned row beside the features."""

    count: int
    width: int = 0
    dtype: str = "float32"
    learn: bool = False

    @property
    def has_learned_rows(self) -> bool:
        return self.learn or not self.width

    def input_width(self, embed_dim: int) -> int:
        """What a model reads: the features, and after them any learned row."""
        return self.width + embed_dim * self.has_learned_rows

    def to_json(self) -> dict[str, Any]:
        """Digests cover this, so a graph that does not `learn` keeps the digest that it has in earlier releases."""
        return {name: value for name, value in asdict(self).items() if name != "learn" or value}


@dataclass(frozen=True)
class Schema:
    """Node types, and relations with their numbers of edges. The order of both dicts is the schema order.

    Attributes:
        timed: For a graph that is read as of a time, the relations whose edges have one.
    """

    nodes: dict[NodeType, Nodes]
    edges: dict[EdgeType, int]
    timed: tuple[EdgeType, ...] | None = None

    def into(self, node_type: NodeType) -> tuple[EdgeType, ...]:
        return tuple(relation for relation in self.edges if relation[2] == node_type)

    def to_json(self) -> dict[str, Any]:
        return {
            "nodes": [{"name": name, **nodes.to_json()} for name, nodes in self.nodes.items()],
            "edges": [{"name": list(relation), "count": count} for relation, count in self.edges.items()],
            **({} if self.timed is None else {"timed": list(map(list, self.timed))}),
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        nodes = {
            entry["name"]: Nodes(entry["count"], entry["width"], entry["dtype"], entry.get("learn", False))
            for entry in content["nodes"]
        }
        edges = {tuple(entry["name"]): entry["count"] for entry in content["edges"]}
        return cls(nodes, edges, tuple(map(tuple, content["timed"])) if "timed" in content else None)
