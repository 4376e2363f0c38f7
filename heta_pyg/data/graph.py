"""Nodes, edges and features."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from heta_pyg.data.edges import CSC, Cut, EdgeList
from heta_pyg.data.schema import EdgeType, Nodes, NodeType, Schema, relation_name
from heta_pyg.errors import HetaError
from heta_pyg.files import row_chunks
from heta_pyg.kernels.csc import offsets
from heta_pyg.kernels.hashing import sum_of_hashes

_DIGEST_ROWS = 1024


@dataclass(frozen=True)
class Graph:
    """Large arrays may be mapped files, and are never written to.

    Attributes:
        features: `[count, width]` in float16, float32 or float64, for the types that have features.
        edges: Each relation's edges.
    """

    schema: Schema
    features: Mapping[NodeType, np.ndarray]
    edges: Mapping[EdgeType, EdgeList | CSC]

    @classmethod
    def build(
        cls,
        counts: Mapping[NodeType, int],
        features: Mapping[NodeType, np.ndarray],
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
        return edges if isinstance(edges, CSC) else edges.to_csc(nodes[relation[0]].count, nodes[relation[2]].count)

    def cut(self, relation: EdgeType, sources: range) -> Cut:
        whole = self.csc(relation)
        indptr, skipped = whole.cut_offsets(sources)
        return Cut(CSC(indptr, np.concatenate([whole.indices[:0], *whole.cut_indices(sources)])), whole.indptr, skipped)

    def feature_rows(self, node_type: NodeType, rows: range) -> np.ndarray:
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
        for edges in self.edges.values():
            listed = edges if isinstance(edges, EdgeList) else EdgeList.of(edges.indices, edges.destinations())
            digest.update(str(sum(sum_of_hashes(*chunk) for chunk in listed.chunks()) % 2**64).encode())
        for array in arrays:
            digest.update(array.tobytes())
        for node_type in self.schema.nodes:
            if (matrix := self.features.get(node_type)) is not None:
                digest.update(matrix[:: max(1, len(matrix) // _DIGEST_ROWS)].tobytes())
        return digest.hexdigest()

    def _check_ids(self, relation: EdgeType, node_type: NodeType, ids: np.ndarray) -> None:
        count, lowest, highest = self.schema.nodes[node_type].count, ids.min(), ids.max()
        if lowest < 0 or highest >= count:
            problem = f"the negative id {lowest}" if lowest < 0 else f"the id {highest}, which is out of range,"
            raise HetaError(
                f"Relation {relation_name(relation)!r} has {problem} for node type {node_type!r} with {count} nodes. "
                f"Number each type's nodes from 0, and check that the sources come first and the node count is right."
            )


def _describe(node_type: NodeType, count: int, features: np.ndarray | None) -> Nodes:
    if features is None:
        return Nodes(count)
    if features.ndim != 2 or len(features) != count:
        raise HetaError(
            f"The features of node type {node_type!r} have shape {list(features.shape)}, but it has {count} nodes. "
            f"Give them the shape [{count}, width], or correct the node count."
        )
    return Nodes(count, features.shape[1], features.dtype.name)


def _check_finite(node_type: NodeType, matrix: np.ndarray) -> None:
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
