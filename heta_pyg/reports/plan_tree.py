"""A plan's metatree, unrolled for drawing, with the parts that compute each link."""

from dataclasses import dataclass, field

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.partitioning.plan import Plan

MAX_LEAVES = 80


@dataclass
class Branch:
    """A vertex of the tree, with the link from its parent.

    Attributes:
        teams: The teams of parts that compute the link.
        repeats: Whether its children are left out because they stand under an earlier vertex of this type and hop.
    """

    node_type: NodeType
    relation: EdgeType | None = None
    teams: tuple[int, ...] = ()
    children: list["Branch"] = field(default_factory=list)
    repeats: bool = False


def unroll(plan: Plan, root: NodeType) -> Branch:
    """The whole tree if it has at most `MAX_LEAVES` leaves. A larger one lists each relation once for each hop."""
    leaves = dict.fromkeys(plan.schema.nodes, 1)
    for relations in plan.layers:
        leaves = {t: sum(leaves[r[0]] for r in relations if r[2] == t) or 1 for t in leaves}
    merged = leaves[root] > MAX_LEAVES
    expanded: set[tuple[int, NodeType]] = set()

    def grow(branch: Branch, layer: int) -> Branch:
        relations = [r for r in plan.layers[layer] if r[2] == branch.node_type] if layer >= 0 else []
        branch.repeats = merged and bool(relations) and (layer, branch.node_type) in expanded
        expanded.add((layer, branch.node_type))
        for relation in [] if branch.repeats else relations:
            local = {part.team for part in plan.parts if part.local and relation in part.local[layer]}
            shared = {part.team for part in plan.parts if relation in part.shared[layer]}
            # A part computes a local relation for its own sub-metatrees, and a shared one for everybody.
            teams = local | shared if merged else local.intersection(branch.teams) or shared
            branch.children.append(grow(Branch(relation[0], relation, tuple(sorted(teams))), layer - 1))
        return branch

    return grow(Branch(root), plan.depth - 1)
