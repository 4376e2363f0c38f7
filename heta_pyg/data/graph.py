"""Nodes, edges and features."""

import hashlib
import json
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from heta_pyg.data.edges import CSC, Cut, EdgeList, by_time
from heta_pyg.data.on_demand import OnDemand
from heta_pyg.data.schema import EdgeType, Nodes, NodeType, Schema, relation_name
from heta_pyg.data.sparse_matrix import Matrix, SparseMatrix
from heta_pyg.data.times import Times
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import row_chunks
from heta_pyg.kernels.csc import offsets
from heta_pyg.kernels.hashing import hash_each

_DIGEST_ROWS = 1024
# A few seconds' worth.
HASHED_BYTES = 4 << 30
Recoders = Mapping[NodeType, Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Graph:
    """Large arrays may be mapped files, and are never written to.

    Attributes:
        features: `[count, width]` in float16, float32 or float64, for the types that have features.
        edges: Each relation's edges.
        times: If the graph is read as of a time.
        known_fingerprints: Those that were stored with a graph whose arrays may not be at hand.
    """

    # Whether the features are in a scratch file, of which a step reads little and an epoch each row once.
    is_streamed: ClassVar[bool] = False

    schema: Schema
    features: Mapping[NodeType, Matrix]
    edges: Mapping[EdgeType, EdgeList | CSC]
    times: Times | None = field(default=None, kw_only=True)
    known_fingerprints: Mapping[str, str] | None = field(default=None, kw_only=True)

    @classmethod
    def build(
        cls,
        counts: Mapping[NodeType, int],
        features: Mapping[NodeType, Matrix],
        edges: Mapping[EdgeType, EdgeList | CSC],
    ) -> Self:
        """Check the shapes, and describe the graph. `check_values` reads the large arrays."""
        nodes = {name: _describe(name, count, features.get(name)) for name, count in counts.items()}
        sizes = {relation: len(edge_list) for relation, edge_list in edges.items()}
        return cls(Schema(nodes, sizes), features, edges)

    def check_values(self) -> None:
        """Refuse ids out of range and features that are not finite. The kernels rely on this."""
        for relation, edges in self.edges.items():
            if isinstance(edges, EdgeList):
                for sources, destinations in edges.chunks():
                    self._check_ids(relation, relation[0], sources)
                    self._check_ids(relation, relation[2], destinations)
        for node_type, matrix in self.features.items():
            _check_finite(node_type, matrix)

    def csc(self, relation: EdgeType) -> CSC:
        edges, nodes = self.edges[relation], self.schema.nodes
        if isinstance(edges, CSC):
            return edges
        counts = nodes[relation[0]].count, nodes[relation[2]].count
        if self.times is None or not self.times.covers(relation):
            return edges.to_csc(*counts)
        ends = self.ends(relation)
        return by_time(*ends, self.times.of_edges(relation, *ends), counts, self.times.id_places.get(relation[0]))

    def ends(self, relation: EdgeType) -> tuple[np.ndarray, np.ndarray]:
        """The sources and the destinations, in the order in which they were given."""
        edges = self.edges[relation]
        if isinstance(edges, CSC) or edges.distinct:
            lists = self.csc(relation)
            return lists.indices, lists.destinations()
        sources, destinations = zip(*edges.pieces, (np.empty(0, np.int32),) * 2, strict=True)
        return np.concatenate(sources, dtype=np.int64), np.concatenate(destinations, dtype=np.int64)

    def cut(self, relation: EdgeType, sources: range) -> Cut:
        whole = self.csc(relation)
        indptr, skipped = whole.cut_offsets(sources)
        return Cut(CSC(indptr, np.concatenate([whole.indices[:0], *whole.cut_indices(sources)])), whole.indptr, skipped)

    def feature_rows(self, node_type: NodeType, rows: range) -> Matrix:
        return self.features[node_type][rows.start : rows.stop]

    def indptr(self, relation: EdgeType) -> np.ndarray:
        """The in-degrees as offsets, which need no sort unless repeated edges are dropped."""
        edges = self.edges[relation]
        if isinstance(edges, CSC) or edges.distinct:
            return self.csc(relation).indptr
        degrees = np.zeros(self.schema.nodes[relation[2]].count, np.int64)
        edges.count_degrees(degrees)
        return offsets(degrees)

    def digest(self, facts: Mapping[str, Any] | None = None, arrays: Iterable[np.ndarray] = ()) -> str:
        """Tells graphs apart: by all edges in any order, a spread of feature rows, and what a task adds."""
        described = {**self.schema.to_json(), **(facts or {})}
        digest = hashlib.blake2b(json.dumps(described).encode(), digest_size=16)
        for checksum in self._edge_checksums.values():
            digest.update(checksum.encode())
        for array in arrays:
            digest.update(array.tobytes())
        for node_type in self.schema.nodes:
            if (matrix := self.features.get(node_type)) is not None:
                for chunk in row_chunks(matrix[:: max(1, len(matrix) // _DIGEST_ROWS)]):
                    digest.update(chunk.tobytes())
        return digest.hexdigest()

    @cached_property
    def fingerprints(self) -> Mapping[str, str]:
        """Tell what changed. They cover every feature row, unless the features take more than `HASHED_BYTES`."""
        if self.known_fingerprints is not None:
            return self.known_fingerprints
        step = 1 + sum(matrix.nbytes for matrix in self.features.values()) // HASHED_BYTES
        features = {features_key(node_type): _checksum(matrix[::step]) for node_type, matrix in self.features.items()}
        return features | {edges_key(relation): checksum for relation, checksum in self._edge_checksums.items()}

    def with_learned_rows(self, node_types: Sequence[NodeType]) -> Self:
        """Beside the features of these types. Those without features have them anyway."""
        nodes = dict(self.schema.nodes)
        for name in node_types:
            if name not in nodes:
                raise HetaError(f"--learn {name} is not a node type. {choices(name, nodes)}")
            nodes[name] = replace(nodes[name], learn=nodes[name].width > 0)
        return replace(self, schema=replace(self.schema, nodes=nodes)) if node_types else self

    def narrowed(self, schema: Schema, recoders: Recoders) -> Self:
        """With only the types, features and relations of `schema`, in its order, and some features encoded anew."""
        featured = [node_type for node_type, nodes in schema.nodes.items() if nodes.width]
        features = {t: cache(partial(self._recoded, t, recoders.get(t))) for t in featured}
        edges = {relation: partial(self.edges.__getitem__, relation) for relation in schema.edges}
        return replace(self, schema=schema, features=OnDemand(features), edges=OnDemand(edges))

    def _recoded(self, node_type: NodeType, recode: Callable[[np.ndarray], np.ndarray] | None) -> Matrix:
        return self.features[node_type] if recode is None else recode(np.asarray(self.features[node_type]))

    @cached_property
    def _edge_checksums(self) -> dict[EdgeType, str]:
        checksums = {}
        for relation, edges in self.edges.items():
            listed = edges if isinstance(edges, EdgeList) else EdgeList.of(edges.indices, edges.destinations())
            if isinstance(edges, EdgeList) and self.times is not None and self.times.covers(relation):
                sources, destinations = self.ends(relation)
                bits = self.times.of_edges(relation, sources, destinations).view(np.int64)
                listed = EdgeList.of(sources, destinations ^ hash_each(bits, np.uint64(0)).view(np.int64))
            checksums[relation] = str(listed.checksum())
        return checksums

    def _check_ids(self, relation: EdgeType, node_type: NodeType, ids: np.ndarray) -> None:
        count, lowest, highest = self.schema.nodes[node_type].count, ids.min(), ids.max()
        if lowest < 0 or highest >= count:
            problem = f"the negative id {lowest}" if lowest < 0 else f"the id {highest}, which is out of range,"
            raise HetaError(
                f"Relation {relation_name(relation)!r} has {problem} for node type {node_type!r} with {count} nodes. "
                f"Number each type's nodes from 0, and check that the sources come first and the node count is right."
            )


def features_key(node_type: NodeType) -> str:
    return json.dumps(["features", node_type])


def edges_key(relation: EdgeType) -> str:
    return json.dumps(["edges", *relation])


def _checksum(matrix: Matrix) -> str:
    checksum = 0
    for chunk in row_chunks(matrix):
        checksum = zlib.crc32(np.ascontiguousarray(chunk).reshape(-1).data, checksum)
    return str(checksum)


def _describe(node_type: NodeType, count: int, features: Matrix | None) -> Nodes:
    if features is None:
        return Nodes(count)
    if features.ndim != 2 or len(features) != count:
        raise HetaError(
            f"The features of node type {node_type!r} have shape {list(features.shape)}, but it has {count} nodes. "
            f"Give them the shape [{count}, width], or correct the node count."
        )
    return Nodes(count, features.shape[1], features.dtype.name)


def _check_finite(node_type: NodeType, matrix: Matrix) -> None:
    if isinstance(matrix, SparseMatrix) and np.isfinite(matrix.csr.data).all():
        return
    start = 0
    for chunk in row_chunks(matrix):
        finite = np.isfinite(chunk)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            found = "NaN" if np.isnan(chunk[row, column]) else "an infinite value"
            raise HetaError(
                f"The features of node type {node_type!r} hold {found} (first at row {start + row}, column {column}). "
                f"Fill in such values, for example with torch.nan_to_num."
            )
        start += len(chunk)
