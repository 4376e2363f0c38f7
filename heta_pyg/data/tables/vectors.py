"""Features that are taken as they are: columns of vectors, and `.npy` files."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.tables.table import Column, as_mask, is_list
from heta_pyg.errors import HetaError
from heta_pyg.files import map_array, row_chunks

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def count_vectors(text: pa.Array) -> int:
    return int(as_mask(pc.match_substring_regex(text, r"^\[\s*[-+.\d][^\]]*\]$")).sum())


def read_vectors(column: Column) -> tuple[np.ndarray, int]:
    """float32, with NaN for a missing vector, and how many of those there are."""
    lists = column.cells if is_list(column.cells) else _split(column.values())
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    present = lengths > 0
    width = int(np.bincount(lengths[present], minlength=1).argmax())
    column.refuse(present & (lengths != width), f"but most of its vectors have {width} numbers. Give all one length.")
    values = lists.flatten()
    if pa.types.is_large_string(values.type):
        values = pc.if_else(pc.match_substring_regex(values, _NUMBER), values, None)
    try:
        numbers = values.cast(pa.float32(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException as error:
        raise column.error(int(present.argmax()), "which is not a list of numbers. Correct the column.") from error
    matrix = np.full((len(lists), width), np.nan, np.float32)
    matrix[present] = numbers.reshape(int(present.sum()), width)
    column.refuse(
        present & np.any(~np.isfinite(matrix), axis=1),
        "which is not a list of finite numbers. Write it like [0.5, -1, 2].",
    )
    return matrix, int(np.count_nonzero(~present))


def _split(text: pa.Array) -> pa.Array:
    inner = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"[\[\],]", " "))
    return pc.utf8_split_whitespace(pc.if_else(pc.equal(inner, ""), None, inner))


def read_npy(path: Path, rows: int, table: object) -> np.ndarray:
    """The file stays mapped if it already holds rows of floats."""
    matrix = map_array(path)
    if matrix.ndim not in (1, 2) or len(matrix) != rows or matrix.dtype.kind not in "fiub":
        raise HetaError(
            f"{path} holds {matrix.dtype} of shape {list(matrix.shape)}, and {table} has {rows:,} rows. "
            f"Save one row of numbers for each of them, in the same order."
        )
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    start = 0
    for chunk in row_chunks(matrix):
        if not (finite := np.isfinite(chunk).all(1)).all():
            raise HetaError(
                f"{path} holds NaN or an infinite value at index {start + finite.argmin()}. "
                f"Fill in such values, for example with numpy.nan_to_num."
            )
        start += len(chunk)
    return np.ascontiguousarray(matrix, None if matrix.dtype in (np.float16, np.float32, np.float64) else np.float32)
