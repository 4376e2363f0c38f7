"""Partitioning from Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch_geometric.data import HeteroData

from heta_pyg.data.graph import Graph
from heta_pyg.errors import HetaError
from heta_pyg.options import DEFAULT_FANOUT
from heta_pyg.partitioning.folder import open_partition, write_partition
from heta_pyg.partitioning.inputs import Data, open_data, plan_for
from heta_pyg.partitioning.metatree import Metapath
from heta_pyg.partitioning.plan import Part, Plan


def partition(
    data: Data,
    num_parts: int,
    *,
    target: str | None = None,
    num_layers: int | None = None,
    metapaths: Sequence[Metapath] | None = None,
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
        target: The type whose nodes are classified. By default, the only one with `y`.
        num_layers: The depth of the model. By default, the length of `fanout`, which is 2.
        metapaths: The relations to use, each path from the target outward. By default all, breadth-first.
        out: A folder to write the partition to, for `heta train`, `Engine` and `load_part`.
        overwrite: Whether to replace a partition that is already in `out`.
        **options: Other options of `heta partition`, such as `fanout`.

    Returns:
        The plan, and a `HeteroData` for each part. Nodes keep their ids, and tensors are shared with `data`.
    """
    if num_layers is not None:
        fanout = options.setdefault("fanout", (DEFAULT_FANOUT + DEFAULT_FANOUT[-1:] * num_layers)[: max(num_layers, 0)])
        if len(fanout) != num_layers:
            raise HetaError(f"num_layers is {num_layers}, but fanout is {fanout}. Give one number for each layer.")
    graph, settings = open_data(data, {"parts": num_parts, "target": target, "metapaths": metapaths, **options})
    plan = plan_for(graph, settings)
    if out is not None:
        plan = write_partition(Path(out), graph, plan, settings, overwrite)
    if isinstance(data, HeteroData):
        return plan, [_select(data, part) for part in plan.parts]
    return plan, [_convert(graph, part) for part in plan.parts]


def load_part(folder: str | os.PathLike[str], number: int) -> HeteroData:
    """Read one part of a partition folder into memory. It needs only the manifest and that part's files."""
    stored = open_partition(Path(folder))
    if not 0 <= number < len(stored.plan.parts):
        raise HetaError(f"{folder} has no part {number}. Choose from 0 to {len(stored.plan.parts) - 1}.")
    return _convert(stored.graph(), stored.plan.parts[number])


def _select(data: HeteroData, part: Part) -> HeteroData:
    selected = HeteroData()
    for node_type, rows in part.rows.items():
        selected[node_type].update({**data[node_type].to_dict(), "num_nodes": len(rows)})
    for relation in part.relations:
        selected[relation].update(data[relation].to_dict())
    return selected


def _convert(graph: Graph, part: Part) -> HeteroData:
    data, target = HeteroData(), graph.schema.target
    for node_type, rows in part.rows.items():
        data[node_type].num_nodes = len(rows)
        if node_type in graph.features:
            data[node_type].x = torch.tensor(graph.features[node_type])
    for relation in part.relations:
        lists = graph.csc(relation)
        data[relation].edge_index = torch.from_numpy(np.stack([lists.indices, lists.destinations()]))
    if target in part.rows:
        data[target].y = torch.tensor(graph.labels, dtype=torch.int64)
        for split, ids in graph.splits.items():
            data[target][f"{split}_mask"] = torch.from_numpy(np.isin(np.arange(len(graph.labels)), ids))
    return data
