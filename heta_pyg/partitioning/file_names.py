"""The names of the files in a partition folder. `docs/formats.md` says what each holds."""

from collections.abc import Iterable

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.partitioning.plan import Part, Plan

FORMAT, VERSION = "heta_pyg partition", 2
CUT_ARRAYS = ("indptr", "indices", "skipped")


def part_folder(number: int) -> str:
    return f"part-{number}"


def relation_file(plan: Plan, relation: EdgeType, array: str, sources: range | None = None) -> str:
    return f"relation-{list(plan.schema.edges).index(relation)}{_cut(plan, relation[0], sources)}.{array}.npy"


def features_file(plan: Plan, node_type: NodeType, rows: range | None = None) -> str:
    return f"type-{list(plan.schema.nodes).index(node_type)}{_cut(plan, node_type, rows)}.features.npy"


def array_file(stem: str) -> str:
    """Of an array beside the graph, which every part has."""
    return f"{stem}.npy"


def files_of(plan: Plan, part: Part, stems: Iterable[str]) -> set[str]:
    schema, types = plan.schema, {*part.rows, *(relation[2] for relation in part.relations)}
    names = set(map(array_file, stems))
    names |= {features_file(plan, t, rows) for t, rows in part.rows.items() if schema.nodes[t].width}
    names |= {relation_file(plan, relation, "indptr") for relation in schema.edges if relation[2] in types}
    for relation in part.relations:
        arrays: tuple[str, ...] = CUT_ARRAYS if plan.is_cut(part, relation[0]) else ("indices",)
        arrays += ("times",) * (relation in (schema.timed or ()))
        names |= {relation_file(plan, relation, array, part.rows[relation[0]]) for array in arrays}
    return names


def _cut(plan: Plan, node_type: NodeType, rows: range | None) -> str:
    return "" if rows is None or len(rows) == plan.schema.nodes[node_type].count else f".rows-{rows.start}-{rows.stop}"
