"""Reading delimited text of numbers, gzipped or plain."""

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike
from pyarrow import csv

from heta_pyg.files import damaged

_READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, pa.ArrowException)


def read_matrix(path: Path, dtype: DTypeLike, columns: Sequence[int] | None = None, delimiter: str = ",") -> np.ndarray:
    """Some columns, or all, of a table with no header."""
    try:
        first_row = _first_row(path)
        width = first_row.count(delimiter.encode()) + 1
        columns = range(width) if columns is None else columns
        blocks = [np.empty((0, len(columns)), dtype)]
        if not first_row:
            return blocks[0]
        if width <= max(columns):
            raise ValueError(f"expected {max(columns) + 1} columns separated by {delimiter!r}, found {width}")
        types = {f"f{column}": pa.from_numpy_dtype(dtype) for column in columns}
        with csv.open_csv(
            path,
            csv.ReadOptions(autogenerate_column_names=True),
            # Freebase's names hold quotation marks that close nothing.
            csv.ParseOptions(delimiter=delimiter, quote_char=False),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[]),
        ) as batches:
            blocks += [np.column_stack([column.to_numpy() for column in batch.columns]) for batch in batches]
    except _READ_ERRORS as error:
        raise damaged(path, error) from error
    return np.concatenate(blocks)


def read_counts(path: Path, names: Sequence[str]) -> dict[str, int]:
    """The named columns of a table that has a header and one row."""
    try:
        table = csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=dict.fromkeys(names, pa.int64())))
        if missing := [name for name in names if name not in table.column_names]:
            raise ValueError(f"it has no column {missing[0]!r}")
        if table.num_rows != 1 or any(table[name].null_count for name in names):
            raise ValueError("expected one row of counts")
    except _READ_ERRORS as error:
        raise damaged(path, error) from error
    return {name: table[name][0].as_py() for name in names}


def _first_row(path: Path) -> bytes:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        return next((line.splitlines()[0] for line in file if line.strip()), b"")
