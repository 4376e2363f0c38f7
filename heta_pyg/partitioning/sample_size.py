"""How many nodes and edges a step samples."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.settings import PlanSettings


@dataclass(frozen=True)
class SampleSize:
    """`nodes[0]` counts the input rows and `nodes[layer + 1]` a layer's output rows; `edges[layer]` its edges.

    `destinations[layer]` are the rows that its relations are computed for, if those are not its own output rows.
    """

    nodes: Sequence[Mapping[NodeType, float]]
    edges: Sequence[Mapping[EdgeType, float]]
    destinations: Sequence[Mapping[NodeType, float]] = ()


# The size of what a part of a meta plan samples for a number of seeds.
Census = Callable[[Plan, Part, int], SampleSize]


def counted_census(settings: PlanSettings) -> Census:
    """From counts alone, as if all nodes of a type had the same degree. Skewed degrees make real samples smaller."""

    def census(plan: Plan, part: Part, seeds: int) -> SampleSize:
        schema = plan.schema
        roots = {root: min(seeds, schema.nodes[root].count) for root in plan.roots}
        degrees = {r: count / max(1, schema.nodes[r[2]].count) for r, count in schema.edges.items()}
        nodes: list[dict[NodeType, float]] = [dict(roots)]
        edges: list[dict[EdgeType, float]] = []
        for layer, fanout in zip(reversed(range(plan.depth)), settings.fanout or (0,), strict=True):
            above, drawn, draws = nodes[0], {}, Counter[NodeType]()
            for relation in dict.fromkeys(part.shared[layer] + part.local[layer]):
                own = roots.get(relation[2], 0)
                others = above[relation[2]] - own
                count = own * (relation in part.shared[layer]) + others * (relation in part.local[layer])
                rivals = (
                    [r for r in plan.layers[layer] if r[2] == relation[2]] if settings.fanout_across else [relation]
                )
                kept = 1 if fanout < 0 else min(1, fanout / max(1, sum(degrees[r] for r in rivals)))
                drawn[relation] = count * degrees[relation] * kept
                draws[relation[0]] += round(drawn[relation])
            below = dict(above)
            for node_type, count in draws.items():
                total, known = schema.nodes[node_type].count, above.get(node_type, 0)
                below[node_type] = known + (total - known) * -math.expm1(-count / max(1, total))
            nodes, edges = [below, *nodes], [drawn, *edges]
        return SampleSize(nodes, edges)

    return census
