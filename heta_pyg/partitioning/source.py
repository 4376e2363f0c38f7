"""The source layout, the paper's Algorithm 1: each relation lives with its source type, cut by id where that helps."""

from collections.abc import Callable
from dataclasses import replace

from heta_pyg.data.schema import NodeType
from heta_pyg.partitioning.estimate import memory_of, share_of, work_of
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.sample_size import Census, counted_census
from heta_pyg.partitioning.settings import PlanSettings

# A cut adds traffic, so it is made for balance only while one part has this many times the mean work.
_BAD_IMBALANCE = 1.5
_ANY_MACHINE_BYTES = 16 * 10**9
Cuts = dict[NodeType, int]
Measure = Callable[[Part], float]


def source_plan(whole: Plan, count: int, settings: PlanSettings, census: Census) -> Plan:
    """Spread the types of a one-part plan over `count` parts, with as few cuts as will do."""
    sample = (census if count > 1 else counted_census(settings))(whole, whole.whole(), settings.batch_size)

    def work(part: Part) -> float:
        return work_of(whole, share_of(whole, part, sample), settings)

    def memory(part: Part) -> float:
        return memory_of(whole, part, settings)

    mean, limit = work(whole.whole()) / count, settings.max_part_size or fair_part_size(whole, count, settings)
    parts = _cut_until(whole, count, work, _BAD_IMBALANCE * mean)
    if max(map(memory, parts)) > limit:
        parts = _cut_until(whole, count, memory, limit)
    return replace(whole, layout="source", parts=parts)


def fair_part_size(whole: Plan, count: int, settings: PlanSettings) -> int:
    """What a part should stay under, if nobody has said how much memory the machines have."""
    return max(_ANY_MACHINE_BYTES, int(_BAD_IMBALANCE * memory_of(whole, whole.whole(), settings) / count))


def _cut_until(whole: Plan, count: int, measure: Measure, limit: float) -> tuple[Part, ...]:
    """Cut the type with the largest pieces once more, until no part is empty or over the limit, or no cut is left."""
    held = whole.whole().rows
    sizes = {node_type: measure(_part(whole, {node_type: rows}, 0)) for node_type, rows in held.items()}
    cuts = dict.fromkeys(held, 1)

    def is_at_work(part: Part) -> bool:
        return bool(part.relations if any(whole.layers) else part.rows)

    while True:
        parts = _assign(whole, cuts, sizes, count)
        cuttable = [node_type for node_type, pieces in cuts.items() if pieces < min(count, len(held[node_type]))]
        # A cut is a window of lists that are sorted by source, and a timed graph's are sorted by time.
        if (
            not cuttable
            or whole.schema.timed is not None
            or (max(map(measure, parts)) <= limit and all(map(is_at_work, parts)))
        ):
            return parts
        cuts[max(cuttable, key=lambda node_type: sizes[node_type] / cuts[node_type])] += 1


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
