"""ogbl-biokg, as ogb leaves it."""

import csv
import gzip
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets.arrays import node_ids
from heta_pyg.data.datasets.folders import Source, check_release, fetch_with_ogb
from heta_pyg.data.datasets.relations import reverse_of
from heta_pyg.data.datasets.text_tables import read_counts, read_matrix
from heta_pyg.data.edges import EdgeList, id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import LINK, Labels
from heta_pyg.data.pairs import ALL_RELATIONS, DESTINATION, SOURCE, Pairs
from heta_pyg.data.pt_file import load_pt
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.files import damaged

NAME = "ogbl-biokg"
_URL = "http://snap.stanford.edu/ogb/data/linkproppred/biokg.zip"
_SPLITS = {"train": "train", "val": "valid", "test": "test"}
_ENDS = {SOURCE: "head", DESTINATION: "tail"}


@dataclass(frozen=True)
class GivenNegatives:
    """For each of some sorted cases, a row of false nodes for each end."""

    cases: np.ndarray
    nodes: Mapping[int, np.ndarray]


def given_negatives(dataset: Dataset) -> GivenNegatives | None:
    if dataset.about.get("benchmark") != NAME or "ranked" not in dataset.extras:
        return None
    return GivenNegatives(dataset.extras["ranked"], {end: dataset.extras[f"{key}_neg"] for end, key in _ENDS.items()})


def read(root: Path, download: bool) -> Dataset:
    folder = Source(NAME, ("ogbl_biokg", "biokg"), ("split/random",), _fetch).locate(root, download)
    check_release(folder, 1)
    by_number = _read_relations(folder / "raw")
    relations = tuple(by_number.values())
    counts = read_counts(folder / "raw/num-node-dict.csv.gz", sorted({t for r in relations for t in r[::2]}))

    triples, splits, start = [], {}, 0
    negatives: dict[str, list[np.ndarray]] = {f"{key}_neg": [] for key in _ENDS.values()}
    for name, key in _SPLITS.items():
        path, content = _load_split(folder / "split/random", key)
        try:
            triples.append(_triples(path, content, by_number, counts))
            for end, side in _ENDS.items() if name != "train" else ():
                false = _checked(path, content[f"{side}_neg"], Pairs(relations, triples[-1]), end, counts)
                negatives[f"{side}_neg"].append(false)
        except (KeyError, IndexError, TypeError) as error:
            raise damaged(path, f"expected the triples of {key}, and {error!r} is wrong") from error
        splits[name], start = np.arange(start, start + len(triples[-1])), start + len(triples[-1])
    if len({false.shape[1:] for pieces in negatives.values() for false in pieces}) > 1:
        raise damaged(path, "its splits differ in their number of negatives")

    pairs = Pairs(relations, np.concatenate(triples))
    found = {r: EdgeList.of(*pairs.triples[places, ::2].T) for r, places in pairs.by_relation()}
    edges = {relation: found.get(relation, EdgeList(())) for relation in relations}
    graph = Graph.build(counts, {}, edges | {reverse_of(r): listed.reversed() for r, listed in edges.items()})
    labels = Labels(ALL_RELATIONS, np.ones(len(pairs), np.int8), splits, kind=LINK, pairs=pairs)
    extras = {name: np.concatenate(pieces) for name, pieces in negatives.items()}
    extras["ranked"] = np.concatenate([splits["val"], splits["test"]])
    return Dataset(graph, labels, about={"benchmark": NAME}, extras=extras)


def _read_relations(raw: Path) -> dict[int, EdgeType]:
    """By the number that the splits use, which each relation's folder gives for its edges."""
    path = raw / "triplet-type-list.csv.gz"
    try:
        with gzip.open(path, "rt", encoding="utf-8", newline="") as file:
            relations = [(src, name, dst) for src, name, dst in filter(None, csv.reader(file))]
    except (OSError, EOFError, ValueError, zlib.error, csv.Error) as error:
        raise damaged(path, error) from error
    by_number = {}
    for relation in relations:
        path = raw / "relations" / "___".join(relation) / "edge_reltype.csv.gz"
        numbers = np.unique(read_matrix(path, np.int64, [0])).tolist()
        if len(numbers) != 1 or numbers[0] in by_number:
            raise damaged(path, "expected one number, which no other relation has")
        by_number[numbers[0]] = relation
    return dict(sorted(by_number.items()))


def _load_split(folder: Path, key: str) -> tuple[Path, Any]:
    if (path := folder / "split_dict.pt").exists():
        content = load_pt(path)
        return path, content.get(key) if isinstance(content, dict) else None
    return folder / f"{key}.pt", load_pt(folder / f"{key}.pt")


def _triples(path: Path, content: Any, by_number: Mapping[int, EdgeType], counts: Mapping[NodeType, int]) -> np.ndarray:
    numbers, known = node_ids(path, content["relation"], max(by_number) + 1), np.array(list(by_number))
    if not np.isin(numbers, known).all():
        raise damaged(path, "it has a relation that the graph lacks")
    triples = np.zeros((len(numbers), 3), id_dtype(max(counts.values())))
    triples[:, 1] = np.searchsorted(known, numbers)
    pairs = Pairs(tuple(by_number.values()), triples)
    for end, side in _ENDS.items():
        triples[:, end] = _checked(path, content[side], pairs, end, counts)
    return triples


def _checked(path: Path, values: Any, pairs: Pairs, end: int, counts: Mapping[NodeType, int]) -> np.ndarray:
    """One or a row of nodes for each pair, which are of the type at that pair's `end`."""
    ids = np.asarray(values)
    if ids.shape[:1] != (len(pairs),):
        raise damaged(path, f"it has {len(pairs):,} relations, and ids of shape {list(ids.shape)}")
    for node_type, places in pairs.by_type(end):
        node_ids(path, ids[places], counts[node_type])
    return ids.astype(pairs.triples.dtype)


def _fetch(staging: Path) -> Path:
    fetch_with_ogb(_URL, staging)
    return staging / "biokg"
