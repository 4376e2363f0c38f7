"""Checks on the arrays of a dataset that name the file at fault."""

from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.data.edges import EdgeList
from heta_pyg.files import damaged, map_array


def with_rows(path: Path, array: np.ndarray, count: int) -> np.ndarray:
    if len(array) != count:
        raise damaged(path, f"it has {len(array):,} rows, not {count:,}")
    return array


def node_ids(path: Path, values: Any, count: int) -> np.ndarray:
    """An array or a tensor from `path`, as ids of `count` nodes."""
    ids = np.asarray(values).reshape(-1)
    if not ids.size:
        return ids.astype(np.int64)
    if ids.dtype.kind not in "iu":
        raise damaged(path, f"it holds {ids.dtype} values, not node ids")
    if ids.min() < 0 or ids.max() >= count:
        raise damaged(path, f"its ids run from {ids.min()} to {ids.max()}, and there are {count:,} nodes")
    return ids


def map_features(path: Path) -> np.ndarray:
    matrix = map_array(path)
    if matrix.ndim != 2 or matrix.dtype.kind != "f":
        raise damaged(path, f"it is {matrix.dtype} of shape {list(matrix.shape)}, not a matrix of floats")
    return matrix


def map_edges(path: Path, ends_axis: int) -> EdgeList:
    """Map an array that has the source and the destination along `ends_axis`."""
    index = map_array(path)
    if index.ndim != 2 or index.shape[ends_axis] != 2 or index.dtype.kind not in "iu":
        expected = "[edges, 2]" if ends_axis else "[2, edges]"
        raise damaged(path, f"it is {index.dtype} of shape {list(index.shape)}, not integers of shape {expected}")
    return EdgeList.of(*np.moveaxis(index, ends_axis, 0))
