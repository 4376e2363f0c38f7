"""From what users pass as DATA to a graph, the full options and a plan."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from torch_geometric.data import HeteroData

from heta_pyg.data.datasets import is_benchmark, prepare, read_benchmark
from heta_pyg.data.demo import demo_graph
from heta_pyg.data.graph import Graph
from heta_pyg.data.heterodata import from_heterodata
from heta_pyg.data.pt_file import load_heterodata
from heta_pyg.data.tables import read_tables
from heta_pyg.errors import HetaError
from heta_pyg.options import Options, make_options
from heta_pyg.partitioning.file_names import MANIFEST
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.planner import check_plan, choose_plan
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.stored import StoredGraph, is_whole, open_partition
from heta_pyg.partitioning.traits import ModelTraits

Data: TypeAlias = HeteroData | Graph | str | os.PathLike[str]


def open_data(data: Data, given: Mapping[str, Any], scratch: Path) -> tuple[Graph, Options]:
    """Read and check the graph. Options that are not given come from a partition folder, then from the defaults.

    `scratch` is a folder for what a recipe derives from the graph.
    """
    options = make_options(given)
    graph = _read(data, options)
    remembered = graph.partition.options if isinstance(graph, StoredGraph) else None
    options = make_options(given, remembered, graph.about.get("benchmark"))
    if options.target not in (None, graph.schema.target):
        raise HetaError(
            f"The target of this data is {graph.schema.target!r}, not {options.target!r}. "
            f"Leave out --target, or start from the original graph."
        )
    graph.check_values()
    if options.prepare not in (None, graph.about.get("prepared")):
        graph = prepare(graph, str(options.prepare), scratch)
    return graph, replace(options, target=graph.schema.target)


def plan_for(graph: Graph, whole: Plan, options: PlanSettings, traits: ModelTraits, ranks: int | None = None) -> Plan:
    """The plan for this many ranks, by default one for each part. A partition folder's own is kept where it fits."""
    if options.parts is not None and ranks is not None and options.parts > ranks:
        raise HetaError(
            f"{options.parts} parts need at least as many ranks, and there are {ranks}. "
            f"Pass --ranks {options.parts}, or leave out --parts."
        )
    if isinstance(graph, StoredGraph):
        stored, count = graph.partition.plan, len(graph.partition.plan.parts)
        layout = "meta" if options.untied and options.layout == "auto" else options.layout
        fits = stored.layers == whole.layers and options.parts in (None, count) and count <= (ranks or count)
        if fits and layout in ("auto", stored.layout):
            try:
                check_plan(stored, options, traits, ranks or count)
            except HetaError:
                if not is_whole(graph):
                    raise
            else:
                return replace(stored, metapaths=whole.metapaths)
    return choose_plan(whole, options, traits, ranks or options.parts or 1)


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
    if isinstance(data, str) and is_benchmark(data) and (options.root or not (path / MANIFEST).is_file()):
        if options.root is None:
            raise HetaError(f"{data} needs --root, the folder that holds it. With --download it is fetched there.")
        return read_benchmark(data, Path(options.root), options.download)
    if (path / MANIFEST).is_file():
        return open_partition(path).graph()
    if path.suffix.lower() in (".yaml", ".yml") or (path / "graph.yaml").is_file():
        return read_tables(path / "graph.yaml" if path.is_dir() else path, options.target)
    if path.is_file():
        return from_heterodata(load_heterodata(path), options.target)
    problem = f"is a folder with no {MANIFEST}" if path.is_dir() else "does not exist"
    raise HetaError(
        f"{path} {problem}. DATA is `demo`, a partition folder, a saved HeteroData (.pt), a graph.yaml, "
        f"or one of ogbn-mag, mag240m, igb-het and freebase with --root."
    )
