"""MAG240M, with its features and edges mapped."""

from pathlib import Path

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets.arrays import map_edges, map_features, node_ids, with_rows
from heta_pyg.data.datasets.folders import Source, check_release, fetch_with_ogb
from heta_pyg.data.datasets.offline import import_ogb
from heta_pyg.data.datasets.relations import both_ways
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.pt_file import load_pt
from heta_pyg.files import damaged, map_array

NAME = "mag240m"
NODE_TYPES = ("paper", "author", "institution")
RELATIONS = (("author", "affiliated_with", "institution"), ("author", "writes", "paper"), ("paper", "cites", "paper"))
# The splits whose labels are hidden, with their sizes in the published dataset.
HIDDEN_SPLITS = {"test-dev": 88_092, "test-challenge": 58_726, "test-whole": 146_818}
_FOLDER = "mag240m_kddcup2021"


def read(root: Path, download: bool) -> Dataset:
    marks = ("meta.pt", "split_dict.pt", "processed/author___writes___paper")
    folder = Source(NAME, (_FOLDER,), marks, _fetch).locate(root, download)
    check_release(folder, 1)
    counts, classes = _read_meta(folder / "meta.pt")
    papers, processed = counts["paper"], folder / "processed"
    ids = _read_splits(folder / "split_dict.pt", papers)
    path = processed / "paper/node_feat.npy"
    features = with_rows(path, map_features(path), papers)
    labels = map_array(processed / "paper/node_label.npy", (papers,))
    edges = {relation: map_edges(processed / "___".join(relation) / "edge_index.npy", 0) for relation in RELATIONS}
    test = ids["test-whole"][labels[ids["test-whole"]] >= 0]
    splits = {"train": ids["train"], "val": ids["valid"], "test": test}
    graph = Graph.build(counts, {"paper": features}, both_ways(edges))
    notes = () if test.size else ("MAG240M's test labels are hidden, so only OGB can score a test submission.",)
    hidden = {split: ids[split].astype(np.int64) for split in HIDDEN_SPLITS}
    return Dataset(graph, Labels("paper", labels, splits, classes=classes), notes, {"benchmark": NAME}, hidden)


def _read_meta(path: Path) -> tuple[dict[str, int], int]:
    meta = load_pt(path)
    try:
        return {node_type: int(meta[node_type]) for node_type in NODE_TYPES}, int(meta["num_classes"])
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(path, "expected the numbers of papers, authors, institutions and classes") from error


def _read_splits(path: Path, papers: int) -> dict[str, np.ndarray]:
    content = load_pt(path)
    try:
        if "test" in content:
            whole = np.asarray(content["test"])
            in_dev = np.arange(len(whole)) % 5 < 3
            content |= {"test-whole": whole, "test-dev": whole[in_dev], "test-challenge": whole[~in_dev]}
        return {split: node_ids(path, content[split], papers) for split in ("train", "valid", *HIDDEN_SPLITS)}
    except (KeyError, IndexError, TypeError, RuntimeError) as error:
        raise damaged(path, "expected the ids of train, valid and test") from error


def _fetch(staging: Path) -> Path:
    fetch_with_ogb(import_ogb("lsc").MAG240MDataset.url, staging)
    return staging / _FOLDER
