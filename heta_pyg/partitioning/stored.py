"""Partition folders: a manifest, and a folder of `.npy` files for each part. `docs/formats.md` has the layout."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from heta_pyg.data.edges import CSC, EdgeList, id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import SPLITS
from heta_pyg.data.schema import EdgeType, NodeType, Schema
from heta_pyg.errors import HetaError
from heta_pyg.files import damaged, map_array, read_stamped, write_array, write_chunks, write_json, written_aside
from heta_pyg.kernels.csc import offsets
from heta_pyg.options import PLAN_OPTIONS, Options
from heta_pyg.partitioning.plan import Part, Plan

MANIFEST, FORMAT, VERSION = "manifest.json", "heta_pyg partition", 1
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def check_destination(folder: Path, overwrite: bool) -> None:
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    if not (folder / MANIFEST).is_file():
        raise HetaError(f"{folder} already exists and is not a partition. Choose a new or empty folder for --out.")
    if not overwrite:
        raise HetaError(f"{folder} already holds a partition. Choose another --out, or pass --overwrite to replace it.")
    ours = {MANIFEST, *(f"part-{number}" for number in range(len(open_partition(folder).plan.parts)))}
    if others := sorted(entry.name for entry in folder.iterdir() if entry.name not in ours):
        raise HetaError(f"{folder} holds {others[0]} beside the partition. Move that away, or choose another --out.")


def write_partition(folder: Path, graph: Graph, plan: Plan, options: Options, overwrite: bool = False) -> Plan:
    """Write one relation at a time, and return the plan with the numbers of edges as stored."""
    check_destination(folder, overwrite)
    with written_aside(folder.resolve()) as aside:
        (staging := aside / "staging").mkdir(parents=True)
        edges = dict(plan.schema.edges)
        for relation in edges:
            edges[relation] = _stage_relation(
                staging, graph, relation, any(relation in p.relations for p in plan.parts)
            )
        for node_type in {node_type for part in plan.parts for node_type in part.rows} & set(graph.features):
            write_array(staging / _features_file(plan.schema, node_type), graph.features[node_type])
        for name, array in {"labels": graph.labels, **graph.splits}.items():
            write_array(staging / f"{name}.npy", array)
        for number, part in enumerate(plan.parts):
            (aside / f"part-{number}").mkdir()
            for name in _files_of(plan.schema, part):
                _share(staging / name, aside / f"part-{number}" / name)
        shutil.rmtree(staging)
        plan = replace(plan, schema=replace(plan.schema, edges=edges))
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "graph": graph.digest(),
            "notes": graph.notes,
            "options": {name: getattr(options, name) for name in PLAN_OPTIONS},
            "plan": plan.to_json(),
        }
        write_json(aside / MANIFEST, manifest)
    return plan


@dataclass(frozen=True)
class Partition:
    """An opened manifest. Files are mapped when they are asked for, from whichever part on this machine has them."""

    folder: Path
    plan: Plan
    options: dict[str, Any]
    digest: str
    notes: tuple[str, ...]

    def graph(self) -> "StoredGraph":
        schema = self.plan.schema
        featured = [node_type for node_type, nodes in schema.nodes.items() if nodes.width]
        labels = self._ids("labels.npy", (schema.nodes[schema.target].count,), -1, schema.classes)
        splits = {name: self._ids(f"{name}.npy", None, 0, len(labels)) for name in SPLITS}
        features = _OnDemand({node_type: partial(self._features, node_type) for node_type in featured})
        edges = _OnDemand({relation: partial(self._lists, relation) for relation in schema.edges})
        return StoredGraph(schema, features, edges, labels, splits, self.notes, partition=self)

    def indptr(self, relation: EdgeType) -> np.ndarray:
        schema = self.plan.schema
        path = self._find(_relation_file(schema, relation, "indptr"))
        indptr = map_array(path, (schema.nodes[relation[2]].count + 1,))
        if indptr[0] != 0 or indptr[-1] != schema.edges[relation] or (indptr[1:] < indptr[:-1]).any():
            raise damaged(path, "its offsets do not rise from 0 to the number of edges")
        return indptr

    def _lists(self, relation: EdgeType) -> CSC:
        schema = self.plan.schema
        name = _relation_file(schema, relation, "indices")
        indices = self._ids(name, (schema.edges[relation],), 0, schema.nodes[relation[0]].count)
        return CSC(self.indptr(relation), indices)

    def _features(self, node_type: NodeType) -> np.ndarray:
        nodes = self.plan.schema.nodes[node_type]
        return map_array(self._find(_features_file(self.plan.schema, node_type)), (nodes.count, nodes.width))

    def _ids(self, name: str, shape: tuple[int, ...] | None, lowest: int, limit: int) -> np.ndarray:
        ids = map_array(path := self._find(name), shape)
        if ids.dtype.kind != "i" or (ids.size and (ids.min() < lowest or ids.max() >= limit)):
            raise damaged(path, "it holds ids out of range")
        return ids

    def _find(self, name: str) -> Path:
        holders = [n for n, part in enumerate(self.plan.parts) if name in _files_of(self.plan.schema, part)]
        if not holders:
            raise HetaError(
                f"{self.folder} was partitioned for {self.plan.depth} layers"
                f"{' and other metapaths' if self.plan.metapaths else ''}, and lacks data that this model needs. "
                f"Partition the graph again with this --fanout and --metapath."
            )
        paths = [self.folder / f"part-{number}" / name for number in holders]
        # Failing that, the error should name the file in a part that is here.
        return max(paths, key=lambda path: (path.exists(), path.parent.exists()))


@dataclass(frozen=True)
class StoredGraph(Graph):
    """A graph in a partition folder. It was checked and digested when it was written."""

    partition: Partition = field(kw_only=True)

    def check_values(self) -> None:
        pass

    def digest(self) -> str:
        return self.partition.digest

    def indptr(self, relation: EdgeType) -> np.ndarray:
        return self.partition.indptr(relation)


def open_partition(folder: Path) -> Partition:
    manifest = read_stamped(folder / MANIFEST, FORMAT, VERSION)
    try:
        plan = Plan.from_json(manifest["plan"])
        return Partition(folder, plan, dict(manifest["options"]), manifest["graph"], tuple(manifest["notes"]))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(folder / MANIFEST, f"{type(error).__name__}: {error}") from error


class _OnDemand(Mapping[_Key, _Value]):
    def __init__(self, readers: Mapping[_Key, Callable[[], _Value]]) -> None:
        self._readers = readers

    def __getitem__(self, key: _Key) -> _Value:
        return self._readers[key]()

    def __contains__(self, key: object) -> bool:
        return key in self._readers

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


def _relation_file(schema: Schema, relation: EdgeType, array: str) -> str:
    return f"relation-{list(schema.edges).index(relation)}.{array}.npy"


def _features_file(schema: Schema, node_type: NodeType) -> str:
    return f"type-{list(schema.nodes).index(node_type)}.features.npy"


def _files_of(schema: Schema, part: Part) -> list[str]:
    return [
        *(f"{name}.npy" for name in ("labels", *SPLITS)),
        *(_features_file(schema, node_type) for node_type in part.rows if schema.nodes[node_type].width),
        *(_relation_file(schema, relation, "indptr") for relation in schema.edges if relation[2] in part.rows),
        *(_relation_file(schema, relation, "indices") for relation in part.relations),
    ]


def _stage_relation(staging: Path, graph: Graph, relation: EdgeType, with_indices: bool) -> int:
    schema = graph.schema
    path = staging / _relation_file(schema, relation, "indices")
    if not with_indices:
        indptr = graph.indptr(relation)
    elif isinstance(edges := graph.edges[relation], EdgeList):
        sources, degrees = schema.nodes[relation[0]].count, np.zeros(schema.nodes[relation[2]].count, np.int64)
        write_chunks(path, edges.sorted_lists(sources, degrees), id_dtype(sources))
        indptr = offsets(degrees)
    else:
        write_array(path, edges.indices)
        indptr = edges.indptr
    write_array(staging / _relation_file(schema, relation, "indptr"), indptr)
    return int(indptr[-1])


def _share(source: Path, destination: Path) -> None:
    """A hard link, so that what several parts hold takes disk space and page cache once."""
    try:
        os.link(source, destination)
    except OSError:
        shutil.copyfile(source, destination)
