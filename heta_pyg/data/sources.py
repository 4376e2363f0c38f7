"""From what users pass as DATA to its reader."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from torch_geometric.data import HeteroData

from heta_pyg.data.containers import as_heterodata
from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets import is_benchmark, read_benchmark
from heta_pyg.data.demo import read_demo
from heta_pyg.data.edge_labels import asked_relations, is_about_edges, links_of
from heta_pyg.data.heterodata import from_heterodata
from heta_pyg.data.pt_file import load_heterodata
from heta_pyg.data.reading import Reading
from heta_pyg.data.scales import scale_notes
from heta_pyg.data.tables import read_tables
from heta_pyg.data.tables.python_spec import describes_tables
from heta_pyg.data.times import Times
from heta_pyg.errors import HetaError

Data: TypeAlias = HeteroData | Dataset | Mapping[str, Any] | str | os.PathLike[str]
MANIFEST = "manifest.json"


def is_partition(data: Data, root: object = None) -> bool:
    """Whether DATA is a partition folder. The demo, and a benchmark with a root, win over a folder of their name."""
    if not isinstance(data, str | os.PathLike) or data == "demo":
        return False
    return not (root and isinstance(data, str) and is_benchmark(data)) and (Path(data) / MANIFEST).is_file()


def lasting_name(data: Data) -> str | None:
    """What finds DATA again from any working folder. None for an object."""
    if not isinstance(data, str | os.PathLike):
        return None
    is_word = isinstance(data, str) and (data == "demo" or is_benchmark(data))
    return str(data if is_word and not is_partition(data) else Path(data).resolve())


def short_name(data: Data) -> str:
    """What a report calls DATA. It may be mailed, so it shows no more of a path than the file and its folder."""
    name = lasting_name(data)
    return "a graph passed from Python" if name is None else str(Path(*Path(name).parts[-2:]))


def read_data(data: Data, reading: Reading, root: str | os.PathLike[str] | None, download: bool) -> Dataset:
    """Read and check any DATA but a partition folder, which the package that writes those reads."""
    if isinstance(data, str) and is_benchmark(data):
        if root is None:
            raise HetaError(f"{data} needs --root, the folder that holds it. With --download it is fetched there.")
        data = _asked_of(read_benchmark(data, Path(root), download), reading)
    dataset = _read(data, reading)
    if reading.time_attr is not None and (dataset.ids or "benchmark" in dataset.about):
        raise HetaError("--time-attr is for a HeteroData. In a graph.yaml, give each table its `time`.")
    dataset.graph.check_values()
    return dataset if "benchmark" in dataset.about else dataset.with_notes(*scale_notes(dataset.graph))


def _asked_of(benchmark: Dataset, reading: Reading) -> Dataset:
    """A benchmark about nodes may be asked about its links instead. Its published scores then do not apply."""
    graph, notes = benchmark.graph, list(benchmark.notes)
    if benchmark.labels.pairs is not None or not is_about_edges(reading, graph.schema.nodes):
        return benchmark
    graph.check_values()
    labels = links_of(graph, asked_relations(graph, (), reading), {}, Times({}), reading, notes)
    return Dataset(graph, labels, tuple(notes), {"benchmark": None})


def _read(data: Data, reading: Reading) -> Dataset:
    if isinstance(data, Dataset):
        return data
    if isinstance(data, Mapping) and describes_tables(data):
        return read_tables(data, reading)
    if not isinstance(data, str | os.PathLike):
        return from_heterodata(as_heterodata(data, "The data"), reading)
    if data == "demo":
        return read_demo(reading)
    path = Path(data)
    if path.suffix.lower() in (".yaml", ".yml") or (path / "graph.yaml").is_file():
        return read_tables(path / "graph.yaml" if path.is_dir() else path, reading)
    if path.is_file():
        return _read_saved(path, reading)
    problem = f"is a folder with no {MANIFEST}" if path.is_dir() else "does not exist"
    raise HetaError(
        f"{path} {problem}. DATA is `demo`, a partition folder, a saved HeteroData (.pt), a graph.yaml, "
        f"or one of ogbn-mag, ogbl-biokg, mag240m, igb-het and hgb:NAME with --root. "
        f"`heta init` drafts a graph.yaml for tables."
    )


def _read_saved(path: Path, reading: Reading) -> Dataset:
    """torch maps the file's tensors. Marked read-only like other mapped features, they may be read into memory."""
    dataset = from_heterodata(load_heterodata(path), reading)
    for matrix in dataset.graph.features.values():
        if isinstance(matrix, np.ndarray):
            matrix.flags.writeable = False
    return dataset
