"""The size of a real sample, for estimates that skewed degrees do not throw off."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from heta_pyg.data.edges import CSC, EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.on_demand import OnDemand
from heta_pyg.data.schema import EdgeType, NodeIds
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.sample_size import Census, SampleSize
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.sampling.sampler import Draw, MetaSampler


def sampled_census(graph: Graph, settings: PlanSettings, seeds_of: Callable[[int], NodeIds]) -> Census:
    """Counts by sampling one batch. `seeds_of` gives the seeds for a batch size."""
    known: dict[object, SampleSize] = {}

    def sample(plan: Plan, part: Part, size: int) -> SampleSize:
        alone = Placement.of(replace(plan, layout="meta", parts=(part,)), 1)
        nodes = seeds_of(size)
        draw = Draw((0, 1), nodes, Exchanges(Ranks()))
        counts, edges = [{t: len(ids) for t, ids in nodes.items()}], list[dict[EdgeType, int]]()
        for layer, fanout in zip(reversed(range(plan.depth)), settings.fanout or (0,), strict=True):
            sampler = MetaSampler(_with_edges_into(graph, nodes), alone, Ranks(), 0, settings.fanout_across)
            block, nodes = sampler.block(layer, nodes, fanout, draw)
            counts, edges = [{t: len(ids) for t, ids in nodes.items()}, *counts], [block.edges.sizes(), *edges]
        return SampleSize(counts, edges)

    def census(plan: Plan, part: Part, size: int) -> SampleSize:
        if (key := (part.shared, part.local, size)) not in known:
            known[key] = sample(plan, part, size)
        return known[key]

    return census


def _with_edges_into(graph: Graph, nodes: NodeIds) -> Graph:
    """Edges that are not sorted yet are cut down to these destinations, as sorting all would take far longer."""

    def edges_of(relation: EdgeType) -> CSC | EdgeList:
        if isinstance(edges := graph.edges[relation], CSC):
            return edges
        if relation[2] not in nodes:
            return EdgeList(())
        is_wanted = np.zeros(graph.schema.nodes[relation[2]].count, bool)
        is_wanted[nodes[relation[2]]] = True
        pieces = []
        for sources, destinations in edges.chunks():
            kept = np.flatnonzero(is_wanted[destinations])
            pieces.append((sources[kept], destinations[kept]))
        return EdgeList(tuple(pieces), edges.distinct)

    return replace(graph, edges=OnDemand({relation: partial(edges_of, relation) for relation in graph.edges}))
