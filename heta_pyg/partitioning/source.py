"""The source layout, the paper's Algorithm 1: each relation lives with its source type, cut by id where that helps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice, product
from statistics import fmean

from heta_pyg.data.schema import NodeType
from heta_pyg.partitioning.estimate import estimate, memory_of, plan_cost, share_of, work_of
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.sample_size import Census, counted_census
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.traits import ModelTraits

# A cut adds traffic, so it is made for balance only while one part has this many times the mean work.
_BAD_IMBALANCE = 1.5
# Work counts this much more than its time when types are moved. Otherwise a slow link would draw them all to one part,
# and the real link may be faster than we assume.
_WEIGHT_OF_BALANCE = 4
_ANY_MACHINE_BYTES = 16 * 10**9
_MOST_MOVES = 64
Cuts = dict[NodeType, int]
Measure = Callable[[Part], float]


def source_plan(whole: Plan, count: int, settings: PlanSettings, traits: ModelTraits, census: Census) -> Plan:
    """Spread the types of a one-part plan over `count` parts, with as few cuts as will do."""
    sample = (census if count > 1 else counted_census(settings))(whole, whole.whole(), settings.batch_size)

    def work(part: Part) -> float:
        return work_of(whole, share_of(whole, part, sample), settings, traits)

    def memory(part: Part) -> float:
        return memory_of(whole, part, settings)

    limit = settings.max_part_size or fair_part_size(whole, count, settings)
    # The mean is that of the parts as they are. Each cut adds work, so they may never come near the uncut mean.
    parts = _cut_until(whole, count, work, lambda loads: max(loads) <= _BAD_IMBALANCE * fmean(loads))
    if max(map(memory, parts)) > limit:
        parts = _cut_until(whole, count, memory, lambda sizes: max(sizes) <= limit)

    def cost(plan: Plan) -> tuple[float, float]:
        costs = estimate(Placement.of(plan, count), settings, traits, lambda *_: sample)
        return plan_cost(costs, limit, settings.on_one_machine, _WEIGHT_OF_BALANCE)

    return _with_types_moved(replace(whole, layout="source", parts=parts), cost)


def fair_part_size(whole: Plan, count: int, settings: PlanSettings) -> int:
    """What a part should stay under, if nobody has said how much memory the machines have."""
    return max(_ANY_MACHINE_BYTES, int(_BAD_IMBALANCE * memory_of(whole, whole.whole(), settings) / count))


def _cut_until(whole: Plan, count: int, measure: Measure, will_do: Callable[[list[float]], bool]) -> tuple[Part, ...]:
    """Cut the type with the largest pieces again, until none can be, or no part is empty and the measures will do."""
    held = whole.whole().rows
    sizes = {node_type: measure(_part(whole, {node_type: rows}, 0)) for node_type, rows in held.items()}
    cuts = dict.fromkeys(held, 1)

    while True:
        parts = _assign(whole, cuts, sizes, count)
        cuttable = [node_type for node_type, pieces in cuts.items() if pieces < min(count, len(held[node_type]))]
        # A cut is a window of lists that are sorted by source, and a timed graph's are sorted by time.
        if (
            not cuttable
            or whole.schema.timed is not None
            or (will_do(list(map(measure, parts))) and _all_work(whole, parts))
        ):
            return parts
        cuts[max(cuttable, key=lambda node_type: sizes[node_type] / cuts[node_type])] += 1


def _all_work(plan: Plan, parts: Sequence[Part]) -> bool:
    return all(part.relations if any(plan.layers) else part.rows for part in parts)


def _with_types_moved(plan: Plan, cost: Callable[[Plan], tuple[float, float]]) -> Plan:
    """Even work may mean more traffic. So try each uncut type in each other part, and keep the moves that pay."""
    uncut = [node_type for node_type in plan.whole().rows if len(plan.pieces(node_type)) == 1]
    lowest = cost(plan)
    for node_type, number in islice(product(uncut, range(len(plan.parts))), _MOST_MOVES):
        rows = [{t: ids for t, ids in part.rows.items() if t != node_type} for part in plan.parts]
        rows[number][node_type] = range(plan.schema.nodes[node_type].count)
        moved = replace(plan, parts=tuple(_part(plan, held, place) for place, held in enumerate(rows)))
        if moved.parts != plan.parts and _all_work(plan, moved.parts) and (found := cost(moved)) < lowest:
            plan, lowest = moved, found
    return plan


def _assign(whole: Plan, cuts: Cuts, sizes: dict[NodeType, float], count: int) -> tuple[Part, ...]:
    """Longest-processing-time, with each piece of a type on another part."""
    rows: list[dict[NodeType, range]] = [{} for _ in range(count)]
    loads = [0.0] * count
    for node_type in sorted(cuts, key=lambda node_type: sizes[node_type] / cuts[node_type], reverse=True):
        pieces, nodes = cuts[node_type], whole.schema.nodes[node_type].count
        lightest = sorted(range(count), key=lambda number: (loads[number], len(rows[number])))[:pieces]
        for piece, number in enumerate(sorted(lightest)):
            rows[number][node_type] = range(nodes * piece // pieces, nodes * (piece + 1) // pieces)
            loads[number] += sizes[node_type] / pieces
    return tuple(_part(whole, held, number) for number, held in enumerate(rows))


def _part(whole: Plan, rows: dict[NodeType, range], number: int) -> Part:
    shared = tuple(tuple(relation for relation in layer if relation[0] in rows) for layer in whole.layers)
    return Part(shared, ((),) * whole.depth, {t: rows[t] for t in whole.schema.nodes if t in rows}, number)
