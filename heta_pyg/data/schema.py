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
    """One node type. A `width` of zero means no features, so its rows are learned."""

    count: int
    width: int = 0
    dtype: str = "float32"


@dataclass(frozen=True)
class Schema:
    """Node types, and relations with their numbers of edges. The order of both dicts is the schema order."""

    nodes: dict[NodeType, Nodes]
    edges: dict[EdgeType, int]

    def into(self, node_type: NodeType) -> tuple[EdgeType, ...]:
        return tuple(relation for relation in self.edges if relation[2] == node_type)

    def to_json(self) -> dict[str, Any]:
        return {
            "nodes": [{"name": name, **asdict(nodes)} for name, nodes in self.nodes.items()],
            "edges": [{"name": list(relation), "count": count} for relation, count in self.edges.items()],
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        nodes = {entry["name"]: Nodes(entry["count"], entry["width"], entry["dtype"]) for entry in content["nodes"]}
        edges = {tuple(entry["name"]): entry["count"] for entry in content["edges"]}
        return cls(nodes, edges)
