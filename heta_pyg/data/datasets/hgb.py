"""The node classification sets of the Heterogeneous Graph Benchmark (HGB)."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from torch_geometric.data import download_google_url, extract_zip

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets.folders import Source
from heta_pyg.data.datasets.hgb_info import Info, read_info
from heta_pyg.data.datasets.relations import both_ways
from heta_pyg.data.datasets.text_tables import read_matrix
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import damaged
from heta_pyg.kernels.hashing import key_of, shuffled

NAME, FREEBASE = "hgb", "freebase"
FOLDERS = {"acm": "ACM", "dblp": "DBLP", FREEBASE: "Freebase", "imdb": "IMDB"}
_TABLES = ("node.dat", "link.dat", "label.dat", "label.dat.test")
_MOST_CLASSES = 10_000


@dataclass(frozen=True)
class _Nodes:
    """HGB numbers the nodes of all types together. `ids` has each type's numbers, in the order of node.dat."""

    ids: dict[NodeType, np.ndarray]
    features: dict[NodeType, np.ndarray]

    def positions(self, path: Path, node_type: NodeType, wanted: np.ndarray) -> np.ndarray:
        ids = self.ids[node_type]
        if (unknown := wanted[~np.isin(wanted, ids)]).size:
            raise HetaError(
                f"{path} has the {node_type} {unknown[0]}, and {path.with_name('node.dat')} does not. "
                f"One of them is damaged or cut short. Copy them again."
            )
        order = np.argsort(ids)
        return order[np.searchsorted(ids, wanted, sorter=order)]


def read(name: str, root: Path, download: bool) -> Dataset:
    """`name` is one of `FOLDERS`, in any letter case."""
    name = name.lower()
    folder = _locate(name, root, download)
    info = read_info(folder / "info.dat", is_json=name != FREEBASE)
    nodes = _read_nodes(folder / "node.dat", info.node_types)
    edges, has_weights = _read_links(folder / "link.dat", info.relations, nodes)
    labels = _read_labels(folder, name, info, nodes)
    counts = {node_type: len(ids) for node_type, ids in nodes.ids.items()}
    # The other sets list each relation's reverse themselves.
    graph = Graph.build(counts, nodes.features, both_ways(edges) if name == FREEBASE else edges)
    unended = [folder / table for table in _TABLES if not _ends_line(folder / table)]
    notes = [f"{path} does not end with a line break, so it may be cut short." for path in unended]
    notes.append(f"{FOLDERS[name]} ships no validation split, so 20% of label.dat is held out with a fixed seed.")
    notes += ["The weights in link.dat are not used."] * has_weights
    about = {"benchmark": name if name == FREEBASE else f"{NAME}:{name}"}
    return Dataset(graph, labels, tuple(notes), about, ids={name: pa.array(ids) for name, ids in nodes.ids.items()})


def _locate(name: str, root: Path, download: bool) -> Path:
    if name not in FOLDERS:
        raise HetaError(f"HGB has no set {name!r}. {choices(f'{NAME}:{name}', [f'{NAME}:{n}' for n in FOLDERS])}")
    own = FOLDERS[name]
    places = (f"{name}/raw/{own}", f"raw/{own}", own)
    folder = Source(name, places, ("info.dat", *_TABLES), partial(_fetch, name)).locate(root, download)
    if (found := folder.resolve().name.lower()) in FOLDERS.keys() - {name}:
        raise HetaError(f"{folder} holds {FOLDERS[found]}, not {own}. Pass {NAME}:{found}, or correct --root.")
    return folder


def _rows(path: Path) -> Iterator[list[str]]:
    """The cells of each row. Names are not used, so their encoding does not matter."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        yield from (line.rstrip().split("\t") for line in file if not line.isspace())


def _read_nodes(path: Path, node_types: dict[int, NodeType]) -> _Nodes:
    ids: dict[int, list[int]] = {}
    texts: dict[int, list[str]] = {}
    try:
        for node, _, number, *features in _rows(path):
            ids.setdefault(int(number), []).append(int(node))
            texts.setdefault(int(number), []).extend(features[:1])
        matrices = {kind: np.loadtxt(rows, np.float32, delimiter=",", ndmin=2) for kind, rows in texts.items() if rows}
        arrays = {kind: np.array(numbers, np.int64) for kind, numbers in ids.items()}
    except (OSError, ValueError, OverflowError) as error:
        raise damaged(path, error) from error
    _check_kinds(path, "node", set(ids), {number: repr(name) for number, name in node_types.items()})
    if len(set().union(*ids.values())) < sum(map(len, ids.values())):
        raise damaged(path, "it lists a node twice")
    for kind, matrix in matrices.items():
        if len(matrix) < len(ids[kind]):
            raise damaged(path, f"only some nodes of type {node_types[kind]!r} have features")
    features_by_type = {name: matrices[kind] for kind, name in node_types.items() if kind in matrices}
    return _Nodes({name: arrays[kind] for kind, name in node_types.items()}, features_by_type)


def _read_links(path: Path, relations: dict[int, EdgeType], nodes: _Nodes) -> tuple[dict[EdgeType, EdgeList], bool]:
    """The edges, and whether any has a weight other than 1."""
    sources, destinations, kinds = read_matrix(path, np.int64, [0, 1, 2], "\t").T
    names = {number: repr(relation_name(relation)) for number, relation in relations.items()}
    _check_kinds(path, "link", set(np.unique(kinds).tolist()), names)
    edges = {
        relation: EdgeList.of(
            nodes.positions(path, relation[0], sources[kinds == number]),
            nodes.positions(path, relation[2], destinations[kinds == number]),
        )
        for number, relation in relations.items()
    }
    has_weights = len(next(_rows(path), ())) > 3 and (read_matrix(path, np.float64, [3], "\t") != 1).any()
    return edges, bool(has_weights)


def _check_kinds(path: Path, kind: str, found: set[int], names: dict[int, str]) -> None:
    """A table and info.dat must have the same types. No file gives a length, so this is how a lost end shows."""
    if unlisted := found - set(names):
        raise damaged(path.with_name("info.dat"), f"it lacks the {kind} type {min(unlisted)}, which {path.name} uses")
    if absent := set(names) - found:
        raise damaged(path, f"it has no {kind} of type {names[min(absent)]}")


def _read_labels(folder: Path, name: str, info: Info, nodes: _Nodes) -> Labels:
    """A matrix if some node has several classes. The labelled type is the one that label.dat names."""
    kind, known = _read_label_file(folder / "label.dat", info, nodes)
    test_kind, test = _read_label_file(folder / "label.dat.test", info, nodes)
    if test_kind != kind:
        raise damaged(folder / "label.dat.test", "it labels another type than label.dat does")
    target, by_node = info.node_types[kind], known | test
    classes, count = max(info.classes.get(kind, 0), 1 + max(map(max, by_node.values()))), len(nodes.ids[target])
    are_sets = any(len(numbers) > 1 for numbers in by_node.values())
    values = np.full((count, classes), -1, np.int8) if are_sets else np.full(count, -1)
    for node, numbers in by_node.items():
        values[node] = np.isin(np.arange(classes), numbers) if are_sets else numbers[0]
    order = shuffled(np.array(list(known)), key_of(name, "validation"))
    splits = {"train": order[len(order) // 5 :], "val": order[: len(order) // 5], "test": np.array(list(test))}
    return Labels(target, values, splits, classes=classes, kind="list" if are_sets else "category", column="label")


def _read_label_file(path: Path, info: Info, nodes: _Nodes) -> tuple[int, dict[int, list[int]]]:
    """The number of the labelled type, and the classes of the nodes by their place in it."""
    try:
        rows = [(int(node), int(kind), list(map(int, text.split(",")))) for node, _, kind, text in _rows(path)]
        ids = np.array([node for node, _, _ in rows], np.int64)
    except (OSError, ValueError, OverflowError) as error:
        raise damaged(path, error) from error
    kinds, classes = {kind for _, kind, _ in rows}, [numbers for _, _, numbers in rows]
    if len(kinds) != 1 or not kinds <= info.node_types.keys():
        raise damaged(path, "it should label nodes of one of the graph's types" if rows else "it is empty")
    if not all(0 <= number < _MOST_CLASSES for numbers in classes for number in numbers):
        raise damaged(path, f"its classes should run from 0 to less than {_MOST_CLASSES:,}")
    kind = kinds.pop()
    return kind, dict(zip(nodes.positions(path, info.node_types[kind], ids).tolist(), classes, strict=True))


def _ends_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() in (b"\n", b"\r")


def _fetch(name: str, staging: Path) -> Path:
    from torch_geometric.datasets import HGBDataset  # Slow to import, and only a download needs it.

    extract_zip(download_google_url(HGBDataset.file_ids[name], str(staging), "data.zip"), str(staging))
    return staging / FOLDERS[name]
