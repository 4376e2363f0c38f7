"""Freebase in the format of the Heterogeneous Graph Benchmark (HGB)."""

import os
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np
from torch_geometric.data import download_google_url, extract_zip

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets.folders import Source
from heta_pyg.data.datasets.relations import both_ways
from heta_pyg.data.datasets.text_tables import read_matrix
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.errors import HetaError
from heta_pyg.files import damaged
from heta_pyg.kernels.hashing import key_of, shuffled

NAME = "freebase"
_TARGET = "book"
_TABLES = ("node.dat", "link.dat", "label.dat", "label.dat.test")
_SPLIT_NOTE = "Freebase ships no validation split, so 20% of label.dat is held out with a fixed seed."


@dataclass(frozen=True)
class _Nodes:
    """HGB numbers the nodes of all types together. `ids` has each type's numbers, in the order of node.dat."""

    ids: dict[NodeType, np.ndarray]

    def positions(self, path: Path, node_type: NodeType, wanted: np.ndarray) -> np.ndarray:
        ids = self.ids[node_type]
        if (unknown := wanted[~np.isin(wanted, ids)]).size:
            raise HetaError(
                f"{path} has the {node_type} {unknown[0]}, and {path.with_name('node.dat')} does not. "
                f"One of them is damaged or cut short. Copy them again."
            )
        order = np.argsort(ids)
        return order[np.searchsorted(ids, wanted, sorter=order)]


def read(root: Path, download: bool) -> Dataset:
    places = ("freebase/raw/Freebase", "raw/Freebase", "Freebase")
    folder = Source(NAME, places, ("info.dat", *_TABLES), _fetch).locate(root, download)
    node_types, relations = _read_info(folder / "info.dat")
    nodes = _read_nodes(folder / "node.dat", node_types)
    edges = _read_links(folder / "link.dat", relations, nodes)
    labels = np.full(len(nodes.ids[_TARGET]), -1)
    known = shuffled(_read_labels(folder / "label.dat", nodes, labels), key_of(NAME, "validation"))
    test = _read_labels(folder / "label.dat.test", nodes, labels)
    splits = {"train": known[len(known) // 5 :], "val": known[: len(known) // 5], "test": test}
    counts = {node_type: len(ids) for node_type, ids in nodes.ids.items()}
    graph = Graph.build(counts, {}, both_ways(edges))
    unended = [folder / name for name in _TABLES if not _ends_line(folder / name)]
    warnings = [f"{path} does not end with a line break, so it may be cut short." for path in unended]
    return Dataset(graph, Labels(_TARGET, labels, splits), (*warnings, _SPLIT_NOTE), {"benchmark": NAME})


def _read_info(path: Path) -> tuple[dict[int, NodeType], dict[int, EdgeType]]:
    try:
        lines = [line.split() for line in path.read_text("utf-8-sig", errors="replace").splitlines()]
        node_types = {int(number): name.lower() for number, name in _section(lines, "TYPE MEANING")}
        relations = {
            int(number): (node_types[int(source)], meaning.split("-")[1], node_types[int(destination)])
            for number, source, destination, meaning in _section(lines, "LINK START END MEANING")
        }
    except (OSError, ValueError, LookupError) as error:
        raise damaged(path, error) from error
    if _TARGET not in node_types.values():
        raise damaged(path, "it lists no type BOOK")
    return node_types, relations


def _section(lines: list[list[str]], title: str) -> list[list[str]]:
    if title.split() not in lines:
        raise ValueError(f"it lacks the line {title!r} of Freebase's info.dat, in UTF-8")
    return list(takewhile(bool, lines[lines.index(title.split()) + 1 :]))


def _read_nodes(path: Path, node_types: dict[int, NodeType]) -> _Nodes:
    ids, types = read_matrix(path, np.int64, [0, 2], "\t").T
    _check_kinds(path, "node", types, {number: repr(name) for number, name in node_types.items()})
    if len(np.unique(ids)) < len(ids):
        raise damaged(path, "it lists a node twice")
    return _Nodes({name: ids[types == number] for number, name in node_types.items()})


def _read_links(path: Path, relations: dict[int, EdgeType], nodes: _Nodes) -> dict[EdgeType, EdgeList]:
    sources, destinations, types = read_matrix(path, np.int64, [0, 1, 2], "\t").T
    _check_kinds(path, "link", types, {number: repr(relation_name(name)) for number, name in relations.items()})
    return {
        relation: EdgeList.of(
            nodes.positions(path, relation[0], sources[types == number]),
            nodes.positions(path, relation[2], destinations[types == number]),
        )
        for number, relation in relations.items()
    }


def _check_kinds(path: Path, kind: str, found: np.ndarray, names: dict[int, str]) -> None:
    """A table and info.dat must have the same types. No file gives a length, so this is how a lost end shows."""
    numbers = set(np.unique(found).tolist())
    if unlisted := numbers - set(names):
        raise damaged(path.with_name("info.dat"), f"it lacks the {kind} type {min(unlisted)}, which {path.name} uses")
    if absent := set(names) - numbers:
        raise damaged(path, f"it has no {kind} of type {names[min(absent)]}")


def _read_labels(path: Path, nodes: _Nodes, labels: np.ndarray) -> np.ndarray:
    """Enter the file's classes in `labels`, and return the books that it labels."""
    ids, classes = read_matrix(path, np.int64, [0, 3], "\t").T
    if not ids.size:
        raise damaged(path, "it is empty")
    books = nodes.positions(path, _TARGET, ids)
    labels[books] = classes
    return np.unique(books)


def _ends_line(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() in (b"\n", b"\r")


def _fetch(staging: Path) -> Path:
    from torch_geometric.datasets import HGBDataset  # Slow to import, and only a download needs it.

    extract_zip(download_google_url(HGBDataset.file_ids[NAME], str(staging), "data.zip"), str(staging))
    return staging / "Freebase"
