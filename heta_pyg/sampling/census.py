"""The size of a real sample, for estimates that skewed degrees do not throw off."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from heta_pyg.data.graph import Graph
from heta_pyg.data.on_demand import OnDemand
from heta_pyg.data.schema import NodeIds
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.sample_size import Census, SampleSize
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.sampling.sampler import Draw, MetaSampler


def sampled_census(graph: Graph, settings: PlanSettings, seeds_of: Callable[[int], NodeIds]) -> Census:
    """Counts by sampling one batch. `seeds_of` gives the seeds for a batch size."""
    sorted_graph = replace(graph, edges=OnDemand({r: cache(partial(graph.csc, r)) for r in graph.edges}))

    def census(plan: Plan, part: Part, size: int) -> SampleSize:
        seeds = seeds_of(size)
        alone = Placement.of(replace(plan, layout="meta", parts=(part,)), 1)
        sampler = MetaSampler(sorted_graph, alone, Ranks(), 0, settings.fanout_across)
        draw = Draw((0, 1), {node_type: len(ids) for node_type, ids in seeds.items()}, Exchanges(Ranks()))
        blocks, inputs = sampler.sample(seeds, settings.fanout or (0,), draw)
        return SampleSize(
            [{t: len(ids) for t, ids in nodes.items()} for nodes in (inputs, *(block.nodes for block in blocks))],
            [block.edges.sizes() for block in blocks],
        )

    return census
