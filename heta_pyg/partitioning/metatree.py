"""The metatree: which relations each layer of a model uses, and what each of them depends on."""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from heta_pyg.data.schema import EdgeType, NodeType, Schema, relation_name
from heta_pyg.errors import HetaError, choices

# Relations from the target outward, each as `name`, `src:name:dst` or a triple; or one string with commas.
Metapath = str | Sequence[str | EdgeType]
# A relation at a layer. Layers count from 0, which reads the input features.
Use = tuple[int, EdgeType]


@dataclass(frozen=True)
class Subtree:
    """One child of the root with its descendants.

    Attributes:
        shared: Computed for the seeds, and combined over ranks.
        local: Computed for the neighbors that those need, with no communication.
    """

    root: EdgeType
    shared: frozenset[Use]
    local: frozenset[Use]

    @property
    def relations(self) -> set[EdgeType]:
        return {relation for _, relation in self.shared | self.local}


def resolve_metapaths(
    schema: Schema, roots: Sequence[NodeType], metapaths: Sequence[Metapath], depth: int
) -> tuple[tuple[EdgeType, ...], ...]:
    resolved = []
    for metapath in metapaths:
        steps = metapath.split(",") if isinstance(metapath, str) else metapath
        if not 0 < len(steps) <= depth:
            raise HetaError(
                f"The metapath {metapath!r} has {len(steps)} relations, and a model of {depth} layers takes 1 to "
                f"{depth}. Change the metapath, or give --fanout one number for each of its relations."
            )
        path: list[EdgeType] = []
        for step in steps:
            path.append(_resolve_step(schema, [path[-1][0]] if path else roots, step))
        resolved.append(tuple(path))
    return tuple(resolved)


class Metatree:
    """The metagraph unrolled from its roots, the types of the seeds, breadth-first or along metapaths.

    A vertex `(layer, type)` is that type's output of that layer, and layer -1 is the input. Equal vertices of the
    tree are merged, so its size grows with depth times relations, also where the metagraph has cycles.
    """

    def __init__(
        self, schema: Schema, roots: Sequence[NodeType], depth: int, metapaths: Sequence[Sequence[EdgeType]] = ()
    ) -> None:
        self.schema, self.roots, self.depth = schema, roots, depth
        self.graph = nx.MultiDiGraph()
        self.graph.add_nodes_from((depth - 1, root) for root in roots)
        for hop, layer in enumerate(reversed(range(depth))):
            named = {path[hop] for path in metapaths if hop < len(path)}
            for node_type in self.types(layer):
                self.graph.add_edge((layer, node_type), (layer - 1, node_type), relation=None)
                for relation in schema.into(node_type):
                    if relation in named or not metapaths:
                        self.graph.add_edge((layer, node_type), (layer - 1, relation[0]), relation=relation)

    def types(self, layer: int) -> list[NodeType]:
        return [node_type for node_type in self.schema.nodes if (layer, node_type) in self.graph]

    def relations(self, layer: int) -> tuple[EdgeType, ...]:
        used = self._uses_at([(layer, node_type) for node_type in self.types(layer)])
        return tuple(relation for relation in self.schema.edges if (layer, relation) in used)

    def subtrees(self) -> list[Subtree]:
        """Split at the roots' children, which are the last layer's relations."""
        for_seeds = self._uses_at([(layer, root) for layer in range(self.depth) for root in self.roots])
        children = self.relations(self.depth - 1)
        subtrees = [self._subtree(child, {use for use in for_seeds if use[1] == child}) for child in children]
        # A metapath can name a relation into the target at an inner layer only. It goes where it is needed anyway.
        for use in sorted(use for use in for_seeds if use[1] not in children):
            index = next(index for index, subtree in enumerate(subtrees) if use in subtree.local)
            subtrees[index] = self._subtree(subtrees[index].root, {*subtrees[index].shared, use})
        return subtrees

    def _subtree(self, root: EdgeType, shared: set[Use]) -> Subtree:
        children = {(layer - 1, relation[0]) for layer, relation in shared}
        below = children.union(*(nx.descendants(self.graph, child) for child in children))
        return Subtree(root, frozenset(shared), frozenset(self._uses_at(list(below))))

    def _uses_at(self, vertices: list[tuple[int, NodeType]]) -> set[Use]:
        links = self.graph.out_edges(vertices, data="relation")
        return {(layer, relation) for (layer, _), _, relation in links if relation is not None}


def _resolve_step(schema: Schema, node_types: Sequence[NodeType], step: str | EdgeType) -> EdgeType:
    candidates = [relation for node_type in node_types for relation in schema.into(node_type)]
    if isinstance(step, str):
        matches = [r for r in candidates if step in (r[1], relation_name(r))]
        matches = matches or [r for r in candidates if step.strip() in (r[1], relation_name(r))]
    else:
        matches, step = [r for r in candidates if tuple(step) == r], ":".join(step)
    if len(matches) > 1:
        raise HetaError(
            f"The metapath step {step!r} is ambiguous. Write one of: {', '.join(map(relation_name, matches))}."
        )
    if not matches:
        names = [r[1] for r in candidates]
        shortest = (r[1] if names.count(r[1]) == 1 else relation_name(r) for r in candidates)
        ways_on = choices(step, shortest) if candidates else "End the metapath before it."
        ends = " or ".join(map(repr, node_types))
        raise HetaError(
            f"The metapath step {step!r} is not a relation into {ends}. A metapath goes from the target "
            f"outward, against the direction of the edges. {ways_on}"
        )
    return matches[0]
