"""Features for nodes that have none: the mean of their neighbors'."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from heta_pyg.data.edges import CSC, EdgeList, id_dtype
from heta_pyg.errors import HetaError
from heta_pyg.files import CHUNK_BYTES, map_array, write_chunks
from heta_pyg.kernels.csc import offsets
from heta_pyg.kernels.gather import sum_rows


def write_means(path: Path, features: np.ndarray, edges: EdgeList, count: int) -> None:
    """Write, in float16, the mean features of the sources of each of `count` destinations; zeros if it has none."""
    # The neighbor lists go through a file too, so that memory does not grow with the edges.
    lists_path, degrees = path.with_suffix(".lists"), np.zeros(count, np.int64)
    try:
        write_chunks(lists_path, edges.sorted_lists(len(features), degrees), id_dtype(len(features)))
        means = _means(features, CSC(offsets(degrees), map_array(lists_path)))
        write_chunks(path, means, np.float16, features.shape[1:])
    finally:
        lists_path.unlink(missing_ok=True)


def _means(features: np.ndarray, lists: CSC) -> Iterator[np.ndarray]:
    width = features.shape[1]
    rows = max(1, CHUNK_BYTES // (4 * width))
    for first in range(0, len(lists.indptr) - 1, rows):
        indptr = lists.indptr[first : first + rows + 1]
        scale = (1 / np.maximum(np.diff(indptr), 1)).astype(np.float32)
        means = np.empty((len(scale), width), np.float32)
        sum_rows(means, features, indptr, lists.indices, scale)
        if max(means.max(), -means.min()) > np.finfo(np.float16).max:
            raise HetaError("The averaged features are too large for float16. Scale the papers' features down.")
        yield means
