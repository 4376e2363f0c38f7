"""What a plan would cost each rank, worked out before any training."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heta_pyg.data.edges import id_dtype
from heta_pyg.data.schema import NodeType
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.sample_size import Census, SampleSize
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.traits import ModelTraits

_VALUE_BYTES, _ID_BYTES, _TIME_BYTES = 4, 8, 8
# Measured against the time that a kernel takes to gather one value: attention over it in both passes, the update of a
# learned value, the drawing and numbering of an edge, and the multiplications of a matrix product in that time.
_ATTENDED_VALUE, _LEARNED_VALUE, _SAMPLED_EDGE, _MULTIPLICATIONS = 4, 6, 75, 17
# Bytes a second, for weighing work against traffic: work on one core, a link of 1 Gbit/s, and Gloo on the loopback.
_WORK_SPEED, _LINK_SPEED, _LOOPBACK_SPEED = 2e10, 125e6, 8e8
# Work and exchanges are spread unevenly over the layers and passes, so only some of that work hides an exchange.
_OVERLAP = 0.5


@dataclass(frozen=True)
class RankCost:
    """One rank's load in a step, and what it stores.

    Attributes:
        edges: Sampled edges.
        work: Bytes of rows read and written.
        meanwhile: The part of that work which can overlap with exchanges.
        traffic: Bytes sent.
        memory: Bytes of neighbor lists, features, and tables with their Adam state.
    """

    edges: int
    work: int
    meanwhile: int
    traffic: int
    memory: int


def plan_cost(
    costs: Sequence[RankCost], fitting: float, on_one_machine: bool, work_weight: float = 1
) -> tuple[float, float]:
    """The lower the better: first the largest part, where that is over `fitting` bytes, and then a step's time."""
    return max(fitting, *(cost.memory for cost in costs)), _seconds(costs, on_one_machine, _WORK_SPEED / work_weight)


def _seconds(costs: Sequence[RankCost], on_one_machine: bool, work_speed: float) -> float:
    """A rough step time, good only for comparing plans."""
    link = _LOOPBACK_SPEED if on_one_machine else _LINK_SPEED

    def of_rank(cost: RankCost) -> float:
        hidden = _OVERLAP * cost.meanwhile / work_speed
        return cost.work / work_speed + max(0, cost.traffic / link - hidden)

    return max(map(of_rank, costs))


def estimate(placement: Placement, settings: PlanSettings, traits: ModelTraits, census: Census) -> list[RankCost]:
    plan, costs = placement.plan, []
    for rank, seeds in enumerate(placement.seed_rows(settings.batch_size)):
        part = placement.part(rank)
        if plan.layout == "source":
            whole = census(plan, plan.whole(), len(seeds))
            size, values = share_of(plan, part, whole), _source_values(plan, part, traits, whole)
        else:
            size, values = census(plan, part, len(seeds)), _meta_values(placement, rank, settings, traits)
        summing = len(placement.with_same_weights(rank))
        values += 2 * traits.weights * (summing - 1) / summing
        for node_type, count in size.nodes[0].items():
            if plan.schema.nodes[node_type].has_learned_rows:
                others = len(placement.with_same_rows(node_type, rank)) - 1
                values += count * others * (settings.embed_dim + _ID_BYTES / _VALUE_BYTES)
        edges = sum(sum(layer.values()) for layer in size.edges)
        work, memory = work_of(plan, size, settings, traits), memory_of(plan, part, settings)
        meanwhile = work_of(plan, _staying(plan, part, size), settings, traits) if plan.layout == "source" else 0
        costs.append(RankCost(int(edges), int(work), int(meanwhile), int(values * _VALUE_BYTES), memory))
    return costs


def share_of(plan: Plan, part: Part, whole: SampleSize) -> SampleSize:
    """What falls to a part of a source plan, of a sample of the whole graph."""
    return SampleSize(
        [{t: count * _held(plan, part, t) for t, count in nodes.items() if t in part.rows} for nodes in whole.nodes],
        [{r: count * _held(plan, part, r[0]) for r, count in edges.items()} for edges in whole.edges],
        whole.nodes[1:],
    )


def work_of(plan: Plan, size: SampleSize, settings: PlanSettings, traits: ModelTraits) -> float:
    nodes = plan.schema.nodes
    # Sampling runs ahead on whichever core is idle, so it burdens no rank more than another on the same machine.
    sampling = 0 if settings.on_one_machine else _SAMPLED_EDGE
    values = 0.0
    for layer, edges in enumerate(size.edges):
        widths = {t: settings.hidden if layer else own.input_width(settings.embed_dim) for t, own in nodes.items()}
        per_value = _ATTENDED_VALUE if traits.query_widths[layer] else 1
        values += sum(count * (per_value * widths[relation[0]] + sampling) for relation, count in edges.items())
        projected = [
            (r[0], (size.destinations or size.nodes[1:])[layer].get(r[2], 0)) for r, count in edges.items() if count
        ]
        for node_type, rows in (*projected, *size.nodes[layer + 1].items()):
            values += 3 * rows * widths[node_type] * settings.hidden / _MULTIPLICATIONS
    learned = sum(count for node_type, count in size.nodes[0].items() if nodes[node_type].has_learned_rows)
    return _VALUE_BYTES * (values + _LEARNED_VALUE * learned * settings.embed_dim)


def memory_of(plan: Plan, part: Part, settings: PlanSettings) -> int:
    nodes, total = plan.schema.nodes, 0.0
    for relation in part.relations:
        source, _, destination = relation
        edge_bytes = id_dtype(nodes[source].count).itemsize + _TIME_BYTES * (relation in (plan.schema.timed or ()))
        total += plan.schema.edges[relation] * _held(plan, part, source) * edge_bytes
        total += nodes[destination].count * _ID_BYTES * (3 if plan.is_cut(part, source) else 1)
    for node_type, rows in part.rows.items():
        stored = nodes[node_type].width * np.dtype(nodes[node_type].dtype).itemsize
        total += len(rows) * (stored + 3 * _VALUE_BYTES * settings.embed_dim * nodes[node_type].has_learned_rows)
    return int(total)


def _staying(plan: Plan, part: Part, size: SampleSize) -> SampleSize:
    """The relations that a part computes for itself alone, and no update of learned rows."""
    edges = [{r: count for r, count in layer.items() if _held(plan, part, r[2]) == 1} for layer in size.edges]
    return SampleSize([{}, *size.nodes[1:]], edges, size.destinations)


def _held(plan: Plan, part: Part, node_type: NodeType) -> float:
    return len(part.rows.get(node_type, ())) / max(1, plan.schema.nodes[node_type].count)


def _meta_values(placement: Placement, rank: int, settings: PlanSettings, traits: ModelTraits) -> float:
    teams, rows = placement.teams, placement.seed_rows(settings.batch_size)
    if len(teams) == 1:
        return 0
    values = 0
    for layer, width in enumerate(traits.widths):
        counts = [len(placement.part(peer).shared[layer]) for peer in range(placement.size)]
        partials = [min(count, 1) if traits.combines_first else count for count in counts]
        width += _ages_width(placement.plan, width)
        # `all_gather` pads every rank's message to the longest.
        values += (placement.size - 1) * width * max(len(own) * n for own, n in zip(rows, partials, strict=True))
        if layer < len(traits.widths) - 1 or rank in teams[0]:
            values += len(rows[rank]) * width * sum(partials[team[0]] for team in teams if rank not in team)
    return values


def _source_values(plan: Plan, part: Part, traits: ModelTraits, whole: SampleSize) -> float:
    values = 0.0
    for layer, (width, query) in enumerate(zip(traits.widths, traits.query_widths, strict=True)):
        for holder in plan.parts:
            for node_type, relations in Counter(relation[2] for relation in holder.shared[layer]).items():
                count = whole.nodes[layer + 1].get(node_type, 0)
                projected = width * (1 if traits.combines_first else relations)
                each_way = traits.unprojected_widths[layer] * relations or projected
                each_way += _ages_width(plan, width)
                each_way += query * (1 if traits.query_by_type else relations)
                if holder is part:
                    values += count * (1 - _held(plan, part, node_type)) * each_way
                else:
                    values += count * _held(plan, part, node_type) * (each_way + _ID_BYTES / _VALUE_BYTES)
    return values


def _ages_width(plan: Plan, width: int) -> int:
    """With time, a layer also sends a term for the neighbors' ages, which is about as wide as its partials."""
    return 0 if plan.schema.timed is None else width
