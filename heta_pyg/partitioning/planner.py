"""Making plans from a schema and the settings, and choosing between them."""

from dataclasses import replace

from rich.filesize import decimal

from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import NodeType, Schema
from heta_pyg.errors import HetaError
from heta_pyg.partitioning.estimate import estimate, memory_of, plan_cost
from heta_pyg.partitioning.meta import meta_parts
from heta_pyg.partitioning.metatree import Metatree, resolve_metapaths
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.sample_size import Census, counted_census
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.source import fair_part_size, source_plan
from heta_pyg.partitioning.stored import StoredGraph, is_whole
from heta_pyg.partitioning.traits import ModelTraits


def whole_plan(schema: Schema, roots: tuple[NodeType, ...], settings: PlanSettings) -> Plan:
    """The plan with one part, which says what the model computes."""
    metapaths = resolve_metapaths(schema, roots, settings.metapaths, len(settings.fanout))
    # A model with no layers still has one block, of the seeds alone.
    depth = len(settings.fanout) or 1
    tree = Metatree(schema if settings.fanout else replace(schema, edges={}), roots, depth, metapaths)
    layers = tuple(tree.relations(layer) for layer in range(depth))
    return Plan(schema, roots, "meta", layers, metapaths, meta_parts(tree, 1))


def layout_plan(
    layout: str, whole: Plan, settings: PlanSettings, traits: ModelTraits, ranks: int, census: Census
) -> Plan:
    """The plan in one layout, for `settings.parts` parts or as many as suit the ranks. Refuses what cannot work."""
    if layout == "source":
        plan = source_plan(whole, settings.parts or ranks, settings, traits, census)
    else:
        plan = meta_plan(whole, settings.parts or min(ranks, max(1, len(whole.layers[-1]))))
    check_plan(plan, settings, traits, ranks)
    return plan


def meta_plan(whole: Plan, count: int) -> Plan:
    schema = whole.schema if any(whole.layers) else replace(whole.schema, edges={})
    tree = Metatree(schema, whole.roots, whole.depth, whole.metapaths)
    return replace(whole, parts=meta_parts(tree, count))


def check_plan(plan: Plan, settings: PlanSettings, traits: ModelTraits, ranks: int) -> None:
    if plan.layout == "source" and settings.untied:
        raise HetaError("--untied is a way to train a meta plan, and this is the source layout. Pass --layout meta.")
    if plan.layout == "source" and traits.unsplittable:
        raise HetaError(
            f"The source layout needs convs that can be split between ranks, and {traits.unsplittable} cannot be. "
            f"Pass --layout meta."
        )
    if traits.counts_nodes and ranks > 1 and (plan.layout != "source" or len(plan.parts) != ranks):
        raise HetaError(
            f"{traits.counts_nodes} normalises over all nodes of a step, which is exact only if each is computed once. "
            f"Pass --layout source, with as many --parts as ranks."
        )
    largest = max(memory_of(plan, part, settings) for part in plan.parts)
    can_cut = plan.layout == "meta" and plan.schema.timed is None
    if settings.max_part_size is not None and largest > settings.max_part_size:
        raise HetaError(
            f"The largest of {len(plan.parts)} parts in the {plan.layout} layout takes {decimal(largest)}, and "
            f"--max-part-size is {decimal(settings.max_part_size)}. Raise that or --parts"
            f"{', or pass --layout source, which can cut relations' * can_cut}."
        )


def choose_plan(whole: Plan, settings: PlanSettings, traits: ModelTraits, ranks: int, census: Census) -> Plan:
    """The layout that was asked for, or else the one that fits, or else the quicker. `census` balances its parts."""
    if settings.layout != "auto" or settings.untied:
        return layout_plan(
            "meta" if settings.layout == "auto" else settings.layout, whole, settings, traits, ranks, census
        )
    plans, refusals = [], []
    for layout in ("meta", "source"):
        try:
            plans.append(layout_plan(layout, whole, settings, traits, ranks, census))
        except HetaError as refusal:
            refusals.append(refusal)
    if not plans:
        raise refusals[0 if traits.unsplittable else 1]
    if len(plans) == 1 or len(plans[-1].parts) == 1:
        return plans[0]
    fair = settings.max_part_size or fair_part_size(whole, len(plans[-1].parts), settings)

    def cost(plan: Plan) -> tuple[float, float]:
        costs = estimate(Placement.of(plan, ranks), settings, traits, counted_census(settings))
        return plan_cost(costs, fair, settings.on_one_machine)

    return min(plans, key=cost)


def plan_for(
    graph: Graph, whole: Plan, settings: PlanSettings, traits: ModelTraits, ranks: int | None, census: Census
) -> Plan:
    """The plan for this many ranks, by default one for each part. A partition folder's own is kept where it fits."""
    if settings.parts is not None and ranks is not None and settings.parts > ranks:
        raise HetaError(
            f"{settings.parts} parts need at least as many ranks, and there are {ranks}. "
            f"Pass --ranks {settings.parts}, or leave out --parts."
        )
    if isinstance(graph, StoredGraph) and _fits(stored := graph.partition.plan, whole, settings, ranks):
        try:
            check_plan(stored, settings, traits, ranks or len(stored.parts))
        except HetaError:
            if not is_whole(graph):
                raise
        else:
            return replace(stored, schema=whole.schema, metapaths=whole.metapaths)
    return choose_plan(whole, settings, traits, ranks or settings.parts or 1, census)


def _fits(stored: Plan, whole: Plan, settings: PlanSettings, ranks: int | None) -> bool:
    count = len(stored.parts)
    layout = "meta" if settings.untied and settings.layout == "auto" else settings.layout
    has_the_parts = settings.parts in (None, count) and count <= (ranks or count)
    return stored.layers == whole.layers and has_the_parts and layout in ("auto", stored.layout)


def as_planned_for(earlier: Schema, plan: Plan) -> Plan:
    """The meta plan that the earlier counts gave. Each untied team must keep the relations that it was trained on."""
    parts = meta_plan(replace(plan, schema=earlier), len(plan.parts)).parts
    nodes = plan.schema.nodes
    return replace(
        plan, parts=tuple(replace(part, rows={t: range(nodes[t].count) for t in part.rows}) for part in parts)
    )
