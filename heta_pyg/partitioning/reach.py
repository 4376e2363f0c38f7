"""The parts of a graph that a model never reads."""

from collections.abc import Iterator, Sequence

import networkx as nx

from heta_pyg.data.schema import NodeType, relation_name
from heta_pyg.partitioning.plan import Plan

_NAMES_SHOWN = 8


def reach_notes(plan: Plan, fanout: Sequence[int]) -> Iterator[str]:
    """Each names what is out of reach for one reason, with the remedy for that."""
    hops, roots = _hops(plan), " or ".join(map(repr, plan.roots))
    read = plan.types(-1)
    unread = [node_type for node_type, nodes in plan.schema.nodes.items() if nodes.count and node_type not in read]
    if not plan.layers[-1]:
        yield f"No relation leads into {roots}, so the model sees no neighbors."
    if cut_off := [node_type for node_type in unread if node_type not in hops]:
        yield (
            f"The model never reads {_listed(cut_off)}, as no chain of relations leads from there to {roots}. "
            f"Add the reverse relations, as T.ToUndirected() does, or a relation that connects them."
        )
    distances = {node_type: hops[node_type] for node_type in unread if node_type in hops}
    if plan.metapaths:
        if distances:
            yield f"The model never reads {_listed(list(distances))}, which no --metapath reaches."
        return
    distances |= _unread_links(plan, hops)
    if distances:
        deeper = [*fanout, *[fanout[-1]] * (max(distances.values()) - len(fanout))]
        yield (
            f"The model never reads {_listed(list(distances))}, more than {plan.depth} "
            f"relation{'s' * (plan.depth > 1)} away from {roots}. "
            f"For enough layers, pass --fanout {','.join(map(str, deeper))}."
        )


def _hops(plan: Plan) -> dict[NodeType, int]:
    """How many layers a message needs from each type to a root, if it can get there."""
    towards_sources = nx.DiGraph((relation[2], relation[0]) for relation in plan.schema.edges)
    towards_sources.add_nodes_from(plan.roots)
    return nx.multi_source_dijkstra_path_length(towards_sources, set(plan.roots))


def _unread_links(plan: Plan, hops: dict[NodeType, int]) -> dict[str, int]:
    """Relations between types that the model reads, if it uses no relation between those two at all."""
    read = set(plan.types(-1))
    linked = {frozenset(relation[::2]) for layer in plan.layers for relation in layer}
    return {
        relation_name(relation): hops[relation[2]] + 1
        for relation, edges in plan.schema.edges.items()
        if edges and read.issuperset(relation[::2]) and frozenset(relation[::2]) not in linked
    }


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(map(repr, names[:_NAMES_SHOWN])) + more
