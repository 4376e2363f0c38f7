"""Partitioning from Python."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch_geometric.data import HeteroData

from heta_pyg.data.sources import Data
from heta_pyg.data.sparse_matrix import SparseMatrix
from heta_pyg.errors import HetaError, NothingToLearnError
from heta_pyg.files import cannot_write
from heta_pyg.options import DEFAULT_FANOUT, PLAN_OPTIONS
from heta_pyg.partitioning.metatree import Metapath
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.stored import open_partition
from heta_pyg.partitioning.write import write_partition
from heta_pyg.tasks.choice import make_task
from heta_pyg.tasks.task import Task, TaskSettings
from heta_pyg.tasks.unasked import Unasked
from heta_pyg.training.problem import Problem, pose


def partition(
    data: Data,
    num_parts: int,
    *,
    target: str | None = None,
    num_layers: int | None = None,
    metapaths: Sequence[Metapath] | None = None,
    layout: str = "meta",
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> tuple[Plan, list[HeteroData]]:
    """Split a graph by relation, so that each part can compute its share of a model with no features from the others.

    .. code-block:: python

        plan, parts = partition(data, 2, metapaths=[["cites", "writes"], ["writes"]])
        print(plan)

    Args:
        data: The graph, as a `HeteroData` or as anything that `heta partition` takes.
        num_parts: The number of parts.
        target: The type or the relation to answer for. By default, the only one with `y`.
        num_layers: The depth of the model. By default, the length of `fanout`, which is 2.
        metapaths: The relations to use, each path from the target outward. By default all, breadth-first.
        layout: `"meta"` for the paper's meta-partitioning, `"source"` or `"auto"`.
        out: A folder to write the partition to, for `heta train`, `Engine` and `load_part`.
        overwrite: Whether to replace a partition that is already in `out`.
        **options: Other options of `heta partition`, such as `fanout`.

    Returns:
        The plan, and a `HeteroData` for each part. Nodes keep their ids, and tensors are shared with `data`.
        Where a type is cut, a part has the features of `plan.parts[i].rows[type]` and the edges from those nodes.
    """
    if num_layers is not None:
        fanout = options.setdefault("fanout", (DEFAULT_FANOUT + DEFAULT_FANOUT[-1:] * num_layers)[: max(num_layers, 0)])
        if len(fanout) != num_layers:
            raise HetaError(f"num_layers is {num_layers}, but fanout is {fanout}. Give one number for each layer.")
    given = {"parts": num_parts, "target": target, "metapaths": metapaths, "layout": layout, **options}
    with planned(data, given, None if out is None else Path(out)) as problem:
        plan = problem.graph_plan if out is None else store(problem, Path(out), overwrite)
        if isinstance(data, HeteroData) and problem.options.prepare is None:
            return plan, [_select(data, problem.task, plan, part) for part in plan.parts]
        return plan, [_convert(problem.task, plan, part) for part in plan.parts]


@contextmanager
def planned(data: Data, given: Mapping[str, Any], out: Path | None, ranks: int | None = None) -> Iterator[Problem]:
    """The graph with its plan. What a recipe derives from it is kept beside `out`, where there is room for it."""
    beside = None if out is None else next(parent for parent in out.resolve().parents if parent.is_dir())
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".heta-", dir=beside)
    except OSError as error:
        raise cannot_write(out or Path(tempfile.gettempdir()), error) from error
    with scratch:
        yield pose(data, given, Path(scratch.name), ranks, only_plans=True)


def store(problem: Problem, out: Path, overwrite: bool) -> Plan:
    remembered = problem.options.to_json(PLAN_OPTIONS)
    return write_partition(
        out, problem.task.with_splits(), problem.task.digest(), problem.graph_plan, remembered, overwrite
    )


def load_part(folder: str | os.PathLike[str], number: int) -> HeteroData:
    """Read one part of a partition folder into memory. It needs only the manifest and that part's files."""
    stored = open_partition(Path(folder))
    if not 0 <= number < len(stored.plan.parts):
        raise HetaError(f"{folder} has no part {number}. Choose from 0 to {len(stored.plan.parts) - 1}.")
    try:
        task = make_task(stored.dataset(), TaskSettings(stored.options.get("task")))
    except NothingToLearnError as error:
        task = Unasked(stored.dataset(), str(error))
    return _convert(task, stored.plan, stored.plan.parts[number])


def _select(data: HeteroData, task: Task, plan: Plan, part: Part) -> HeteroData:
    if any(plan.is_cut(part, node_type) for node_type in part.rows):
        return _convert(task, plan, part)
    selected = _with_counts(plan, part)
    for key in (*part.rows, *part.relations):
        selected[key].update(data[key].to_dict())
    return selected


def _convert(task: Task, plan: Plan, part: Part) -> HeteroData:
    data, graph = _with_counts(plan, part), task.dataset.graph
    for node_type in part.rows.keys() & graph.features.keys():
        matrix = graph.feature_rows(node_type, part.rows[node_type])
        data[node_type].x = matrix.to_torch() if isinstance(matrix, SparseMatrix) else torch.tensor(matrix)
    for relation in part.relations:
        is_cut = plan.is_cut(part, relation[0])
        lists = graph.cut(relation, part.rows[relation[0]]).lists if is_cut else graph.csc(relation)
        data[relation].edge_index = torch.from_numpy(np.stack([lists.indices, lists.destinations()]))
        if lists.times is not None:
            data[relation].time = torch.tensor(lists.times)
    for node_type, times in graph.times.nodes.items() if graph.times else ():
        if node_type in part.rows:
            data[node_type].time = torch.tensor(times)
    for key, attributes in task.attributes().items():
        if key in part.rows or (key in plan.schema.edges and set(key[::2]) <= set(data.node_types)):
            data[key].update(attributes)
    return data


def _with_counts(plan: Plan, part: Part) -> HeteroData:
    data = HeteroData()
    for node_type, nodes in plan.schema.nodes.items():
        if node_type in part.rows or any(relation[2] == node_type for relation in part.relations):
            data[node_type].num_nodes = nodes.count
    return data
