"""ogbn-mag, as ogb leaves it or as PyG's `OGB_MAG` does."""

from pathlib import Path

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets.arrays import node_ids, with_rows
from heta_pyg.data.datasets.folders import Source, check_release, fetch_with_ogb
from heta_pyg.data.datasets.relations import both_ways
from heta_pyg.data.datasets.text_tables import read_counts, read_matrix
from heta_pyg.data.edges import EdgeList, id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.pt_file import load_pt
from heta_pyg.files import damaged

NAME = "ogbn-mag"
NODE_TYPES = ("paper", "author", "institution", "field_of_study")
RELATIONS = (
    ("author", "affiliated_with", "institution"),
    ("author", "writes", "paper"),
    ("paper", "cites", "paper"),
    ("paper", "has_topic", "field_of_study"),
)
_SPLITS = {"train": "train", "val": "valid", "test": "test"}


def read(root: Path, download: bool) -> Dataset:
    marks = ("raw/num-node-dict.csv.gz", "raw/relations", "raw/node-feat")
    folder = Source(NAME, ("ogbn_mag", "ogbn_mag_pyg", "mag"), marks, _fetch).locate(root, download)
    raw = folder / "raw"
    # PyG moves the splits into raw/, and deletes the release file and the list of relations.
    left_by_ogb = (folder / "split").exists() or (raw / "triplet-type-list.csv.gz").exists()
    if left_by_ogb:
        check_release(folder, 2)
    counts = read_counts(raw / "num-node-dict.csv.gz", NODE_TYPES)
    papers = counts["paper"]
    splits = _read_splits((folder if left_by_ogb else raw) / "split/time", papers)
    path = raw / "node-label/paper/node-label.csv.gz"
    labels = with_rows(path, read_matrix(path, np.float64, [0]), papers)
    edges = {
        relation: _read_edges(raw / "relations" / "___".join(relation), counts[relation[0]], counts[relation[2]])
        for relation in RELATIONS
    }
    path = raw / "node-feat/paper/node-feat.csv.gz"
    features = with_rows(path, read_matrix(path, np.float32), papers)
    graph = Graph.build(counts, {"paper": features}, both_ways(edges))
    return Dataset(graph, Labels("paper", labels, splits), about={"benchmark": NAME})


def _read_edges(folder: Path, sources: int, destinations: int) -> EdgeList:
    path = folder / "edge.csv.gz"
    pairs = read_matrix(path, id_dtype(max(sources, destinations)), [0, 1])
    if (count_file := folder / "num-edge-list.csv.gz").exists():
        with_rows(path, pairs, with_rows(count_file, read_matrix(count_file, np.int64, [0]), 1).item())
    return EdgeList.of(node_ids(path, pairs[:, 0], sources), node_ids(path, pairs[:, 1], destinations))


def _read_splits(folder: Path, papers: int) -> dict[str, np.ndarray]:
    if (path := folder / "split_dict.pt").exists():
        content = load_pt(path)
        try:
            return {split: node_ids(path, content[key]["paper"], papers) for split, key in _SPLITS.items()}
        except (KeyError, IndexError, TypeError) as error:
            raise damaged(path, "expected the paper ids of train, valid and test") from error
    splits = {}
    for split, key in _SPLITS.items():
        path = folder / "paper" / f"{key}.csv.gz"
        splits[split] = node_ids(path, read_matrix(path, np.int64, [0]), papers)
        if not splits[split].size:
            raise damaged(path, "it is empty")
    return splits


def _fetch(staging: Path) -> Path:
    from torch_geometric.datasets import OGB_MAG  # Slow to import, and only a download needs it.

    fetch_with_ogb(OGB_MAG.url, staging)
    return staging / "mag"
