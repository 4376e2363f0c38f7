"""One metapath's averages, a block of columns at a time."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from heta_pyg.averaging.paths import AveragedPath, Relations
from heta_pyg.data.dataset import Dataset
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.data.user_ids import id_hashes
from heta_pyg.kernels.gather import sum_rows
from heta_pyg.kernels.hashing import fixed_rows, key_of
from heta_pyg.tasks.known import Known

# A block of columns takes about this much for the largest type on its path.
BLOCK_BYTES = 256 << 20
# The halves of a path are multiplied for as many nodes at a time as give about this many entries.
CHUNK_ENTRIES = 1 << 23
_FEWEST_COLUMNS = 8


class Averager:
    def __init__(self, dataset: Dataset, known: Known) -> None:
        self.dataset, self.graph, self.target, self.known = dataset, dataset.graph, dataset.target, known
        self._lists = cache(self.graph.csc)

    def blocks(self, path: AveragedPath) -> Iterator[np.ndarray]:
        """Consecutive columns of the result, as float32 with a row for each target node."""
        if path.source is not None:
            for columns in self._columns(path, np.float32):
                yield self._along(path.relations, self._features(path.source, path.width, columns))
            return
        # In float64, so that what rounding leaves of a node's own answer is far below what float32 can hold of others.
        echoes, nodes = self._echoes(path.relations)[:, None], self.known.nodes
        for columns in self._columns(path, np.float64):
            own = self.known.rows(columns)
            answers = np.zeros((self._count(self.target), len(columns)))
            answers[nodes] = own
            averages = self._along(path.relations, answers)
            averages[nodes] = self.known.as_seen_by_each(_difference(averages[nodes], echoes * own))
            yield averages.astype(np.float32)

    def _count(self, node_type: NodeType) -> int:
        return self.graph.schema.nodes[node_type].count

    def _columns(self, path: AveragedPath, dtype: type) -> list[range]:
        most = max(map(self._count, [self.target, *(relation[0] for relation in path.relations)]))
        step = max(_FEWEST_COLUMNS, BLOCK_BYTES // (most * np.dtype(dtype).itemsize))
        return [range(path.width)[start : start + step] for start in range(0, path.width, step)]

    def _features(self, node_type: NodeType, width: int, columns: range) -> np.ndarray:
        if node_type in self.graph.features:
            return np.ascontiguousarray(self.graph.features[node_type][:, columns.start : columns.stop], np.float32)
        ids = id_hashes(self.dataset.ids.get(node_type), self._count(node_type))
        return fixed_rows(ids, columns, (3 / width) ** 0.5, key_of("fixed rows", node_type))  # Of length 1 or so.

    def _along(self, relations: Relations, rows: np.ndarray) -> np.ndarray:
        for relation in reversed(relations):
            lists = self._lists(relation)
            means = np.empty((self._count(relation[2]), rows.shape[1]), rows.dtype)
            sum_rows(means, rows, lists.indptr, lists.indices, self._weights(relation).astype(rows.dtype))
            rows = means
        return rows

    def _weights(self, relation: EdgeType) -> np.ndarray:
        return 1 / np.maximum(np.diff(self._lists(relation).indptr), 1)

    def _matrix(self, relation: EdgeType) -> sparse.csr_array:
        lists, shape = self._lists(relation), (self._count(relation[2]), self._count(relation[0]))
        weights = np.repeat(self._weights(relation), np.diff(lists.indptr))
        return sparse.csr_array((weights, lists.indices, lists.indptr), shape, copy=True)

    def _echoes(self, relations: Relations) -> np.ndarray:
        """The weight of each known node in its own average: the diagonal of the path's product.

        That is where the walks outward over the first half meet those that come back over the second.
        """
        middle, nodes = (len(relations) + 1) // 2, self.known.nodes
        outward = [self._matrix(relation) for relation in relations[:middle]]
        backward = [self._matrix(relation).T.tocsr() for relation in reversed(relations[middle:])]
        entries = np.cumsum(_most_entries(outward, nodes) + _most_entries(backward, nodes))
        bounds = {
            0,
            len(nodes),
            *np.searchsorted(entries, np.arange(0, entries.max(initial=0), CHUNK_ENTRIES)).tolist(),
        }
        echoes, shape = np.empty(len(nodes)), self._count(self.target)
        for start, stop in pairwise(sorted(bounds)):
            size = stop - start
            chosen = sparse.csr_array((np.ones(size), nodes[start:stop], np.arange(size + 1)), (size, shape))
            echoes[start:stop] = _product(chosen, outward).multiply(_product(chosen, backward)).sum(axis=1)
        return echoes


def _difference(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Exactly zero where the part is the whole, as even a trace there would tell the node's own answer."""
    rest = whole - part
    return np.where(np.abs(rest) <= 1e-10 * np.abs(part), 0, rest)


def _product(rows: sparse.csr_array, matrices: list[sparse.csr_array]) -> sparse.csr_array:
    for matrix in matrices:
        rows = rows @ matrix
    return rows


def _most_entries(matrices: list[sparse.csr_array], nodes: np.ndarray) -> np.ndarray:
    """For each node, a bound on the entries in its row of any partial product."""
    if not matrices:
        return np.ones(len(nodes))
    widest = max(matrix.shape[1] for matrix in matrices)
    walks = np.ones(matrices[-1].shape[1])
    for matrix in reversed(matrices):
        walks = np.clip(
            sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape) @ walks, 1, widest
        )
    return walks[nodes]
