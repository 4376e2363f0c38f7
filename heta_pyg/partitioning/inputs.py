"""From what users pass as DATA to a graph, the full options and a plan."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from torch_geometric.data import HeteroData

from heta_pyg.data.demo import demo_graph
from heta_pyg.data.graph import Graph
from heta_pyg.data.heterodata import from_heterodata
from heta_pyg.data.pt_file import load_heterodata
from heta_pyg.errors import HetaError
from heta_pyg.options import Options, make_options
from heta_pyg.partitioning.folder import MANIFEST, StoredGraph, open_partition
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.planner import make_plan

Data: TypeAlias = HeteroData | Graph | str | os.PathLike[str]


def open_data(data: Data, given: Mapping[str, Any]) -> tuple[Graph, Options]:
    """Read and check the graph. Options that are not given come from a partition folder, then from the defaults."""
    options = make_options(given)
    graph = _read(data, options)
    if isinstance(graph, StoredGraph):
        options = make_options(graph.partition.options, given)
    if options.target not in (None, graph.schema.target):
        raise HetaError(
            f"The target of this data is {graph.schema.target!r}, not {options.target!r}. "
            f"Leave out --target, or start from the original graph."
        )
    graph.check_values()
    return graph, replace(options, target=graph.schema.target)


def plan_for(graph: Graph, options: Options, ranks: int | None = None) -> Plan:
    """The plan for `options.parts`, or for this many ranks. A partition folder's own plan is kept where it fits."""
    if options.parts is not None and ranks is not None and options.parts > ranks:
        raise HetaError(
            f"{options.parts} parts need at least as many ranks, and there are {ranks}. "
            f"Pass --ranks {options.parts}, or leave out --parts."
        )
    stored = graph.partition.plan if isinstance(graph, StoredGraph) else None
    default = min(len(stored.parts), ranks or len(stored.parts)) if stored else ranks or 1
    plan = make_plan(graph.schema, options, options.parts or default)
    if stored and (stored.layout, stored.layers, len(stored.parts)) == (plan.layout, plan.layers, len(plan.parts)):
        return stored
    return plan


def _read(data: Data, options: Options) -> Graph:
    if isinstance(data, Graph):
        return data
    if isinstance(data, HeteroData):
        return from_heterodata(data, options.target)
    if not isinstance(data, str | os.PathLike):
        raise HetaError(f"Expected a HeteroData or a path, not a {type(data).__name__}. Convert the graph to one.")
    if data == "demo":
        return demo_graph()
    path = Path(data)
    if (path / MANIFEST).is_file():
        return open_partition(path).graph()
    if path.is_file():
        return from_heterodata(load_heterodata(path), options.target)
    problem = f"is a folder with no {MANIFEST}" if path.is_dir() else "does not exist"
    raise HetaError(f"{path} {problem}. DATA is `demo`, a partition folder or a saved HeteroData (.pt).")
