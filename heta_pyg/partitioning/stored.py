"""Reading a partition folder. Files are mapped when they are asked for, from whichever part here has them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from heta_pyg.data.dataset import Dataset, from_version_one
from heta_pyg.data.edges import CSC, Cut, EdgeList
from heta_pyg.data.graph import Graph, Recoders
from heta_pyg.data.on_demand import OnDemand
from heta_pyg.data.schema import EdgeType, NodeType, Schema
from heta_pyg.data.sources import MANIFEST
from heta_pyg.data.sparse_matrix import Matrix, SparseMatrix
from heta_pyg.errors import HetaError
from heta_pyg.files import damaged, map_array, read_stamped
from heta_pyg.partitioning import file_names as names
from heta_pyg.partitioning.plan import Plan


@dataclass(frozen=True)
class Partition:
    """An opened manifest."""

    folder: Path
    plan: Plan
    options: dict[str, Any]
    digest: str
    facts: dict[str, Any]
    stems: tuple[str, ...]

    def dataset(self) -> Dataset:
        schema = self.plan.schema
        featured = {node_type: nodes.count for node_type, nodes in schema.nodes.items() if nodes.width}
        graph = StoredGraph(
            schema,
            OnDemand({t: partial(self.feature_rows, t, range(count)) for t, count in featured.items()}),
            OnDemand({relation: partial(self._edges, relation) for relation in schema.edges}),
            partition=self,
        )
        with _reading_manifest(self.folder):
            return Dataset.restore(graph, self.facts, {stem: self._find(names.array_file(stem)) for stem in self.stems})

    def parts_at_hand(self) -> list[int]:
        """The parts whose folders are on this machine, or whose copies' are."""
        parts = self.plan.parts
        teams = {part.team for n, part in enumerate(parts) if (self.folder / names.part_folder(n)).is_dir()}
        return [number for number, part in enumerate(parts) if part.team in teams]

    def holds(self, relations: Iterable[EdgeType], featured: NodeType | None) -> bool:
        """Whether the parts on this machine have all of these relations, and of this type's features if it has any."""
        plan, needed = self.plan, []
        for relation in relations:
            pieces = plan.pieces(relation[0]) or [range(0)]
            needed += [names.relation_file(plan, relation, "indices", sources) for sources in pieces]
        if featured is not None and plan.schema.nodes[featured].width:
            needed += [names.features_file(plan, featured, rows) for rows in plan.pieces(featured) or [range(0)]]
        return set().union(*(self._files[number] for number in self.parts_at_hand())).issuperset(needed)

    def indptr(self, relation: EdgeType, sources: range | None = None) -> np.ndarray:
        path = self._find(names.relation_file(self.plan, relation, "indptr", sources))
        indptr = map_array(path, (self.plan.schema.nodes[relation[2]].count + 1,))
        if indptr.dtype != np.int64 or indptr[0] != 0 or (indptr[1:] < indptr[:-1]).any():
            raise damaged(path, "its offsets do not rise from 0")
        return indptr

    def cut(self, relation: EdgeType, sources: range) -> Cut:
        path = self._find(names.relation_file(self.plan, relation, "skipped", sources))
        whole = self.indptr(relation)
        return Cut(self._lists(relation, sources), whole, map_array(path, (len(whole) - 1,)))

    def feature_rows(self, node_type: NodeType, rows: range) -> Matrix:
        """Mapped if one file has them all, and copied together otherwise."""
        pieces, nodes = list[Any](), self.plan.schema.nodes[node_type]
        for held in self.plan.pieces(node_type) or [range(nodes.count)]:
            start, stop = max(held.start, rows.start), min(held.stop, rows.stop)
            if start < stop:
                path = self._find(names.features_file(self.plan, node_type, held))
                pieces.append(_features(path, (len(held), nodes.width))[start - held.start : stop - held.start])
        if pieces and isinstance(pieces[0], SparseMatrix):
            return SparseMatrix.joined(pieces)
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty((0, nodes.width), nodes.dtype), *pieces])

    def _edges(self, relation: EdgeType) -> CSC | EdgeList:
        pieces = self.plan.pieces(relation[0]) or [range(self.plan.schema.nodes[relation[0]].count)]
        lists = [self._lists(relation, sources) for sources in pieces]
        return lists[0] if len(lists) == 1 else EdgeList(tuple((cut.indices, cut.destinations()) for cut in lists))

    def _lists(self, relation: EdgeType, sources: range) -> CSC:
        indptr, name = self.indptr(relation, sources), names.relation_file(self.plan, relation, "indices", sources)
        ids = map_array(path := self._find(name), (int(indptr[-1]),))
        if ids.dtype.kind != "i" or (ids.size and (ids.min() < sources.start or ids.max() >= sources.stop)):
            raise damaged(path, "it holds ids out of range")
        if relation not in (self.plan.schema.timed or ()):
            return CSC(indptr, ids)
        times = map_array(path := self._find(names.relation_file(self.plan, relation, "times")), ids.shape)
        if times.dtype not in (np.int64, np.float64):
            raise damaged(path, f"it holds {times.dtype} values, not times")
        return CSC(indptr, ids, times)

    @cached_property
    def _files(self) -> list[set[str]]:
        return [names.files_of(self.plan, part, self.stems) for part in self.plan.parts]

    def _find(self, name: str) -> Path:
        paths = [self.folder / names.part_folder(n) / name for n, files in enumerate(self._files) if name in files]
        if not paths:
            raise HetaError(
                f"{self.folder} was partitioned for {self.plan.depth} layers"
                f"{' and other metapaths' if self.plan.metapaths else ''}, and lacks data that this model needs. "
                f"Partition the graph again with this --fanout and --metapath."
            )
        # Failing that, the error should name the file in a part that is here.
        return max(paths, key=lambda path: (path.exists(), path.parent.exists()))


@dataclass(frozen=True)
class StoredGraph(Graph):
    """A graph in a partition folder. It was checked, and digested with its task, when it was written."""

    partition: Partition = field(kw_only=True)
    recoders: Recoders = field(default_factory=dict, kw_only=True)

    def narrowed(self, schema: Schema, recoders: Recoders) -> Self:
        return replace(super().narrowed(schema, recoders), recoders=recoders)

    def digest(self, facts: Mapping[str, Any] | None = None, arrays: Iterable[np.ndarray] = ()) -> str:
        return self.partition.digest

    def indptr(self, relation: EdgeType) -> np.ndarray:
        return self.partition.indptr(relation)

    def cut(self, relation: EdgeType, sources: range) -> Cut:
        is_stored = sources in self.partition.plan.pieces(relation[0])
        return self.partition.cut(relation, sources) if is_stored else super().cut(relation, sources)

    def feature_rows(self, node_type: NodeType, rows: range) -> Matrix:
        stored = self.partition.feature_rows(node_type, rows)
        return self.recoders[node_type](np.asarray(stored)) if node_type in self.recoders else stored


def _features(path: Path, shape: tuple[int, int]) -> Matrix:
    if (entries := map_array(path)).dtype.names is None:
        return map_array(path, shape)
    try:
        return SparseMatrix.of_entries(entries, shape)
    except ValueError as error:
        raise damaged(path, error) from error


def open_partition(folder: Path) -> Partition:
    manifest = read_stamped(folder / MANIFEST, names.FORMAT, names.VERSION)
    with _reading_manifest(folder):
        if manifest["version"] == 1:
            manifest["dataset"], manifest["arrays"] = from_version_one(manifest)
            manifest["plan"]["roots"] = [manifest["plan"]["schema"]["target"]]
        plan, options = Plan.from_json(manifest["plan"]), dict(manifest["options"])
        return Partition(folder, plan, options, manifest["graph"], manifest["dataset"], tuple(manifest["arrays"]))


@contextmanager
def _reading_manifest(folder: Path) -> Iterator[None]:
    try:
        yield
    except HetaError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(folder / MANIFEST, f"{type(error).__name__}: {error}") from error


def is_whole(graph: Graph) -> bool:
    """False for a partition of which some parts are on other machines."""
    return not isinstance(graph, StoredGraph) or len(graph.partition.parts_at_hand()) == len(graph.partition.plan.parts)
