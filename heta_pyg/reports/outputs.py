"""Predictions and embeddings under the users' own ids."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from heta_pyg.errors import HetaError
from heta_pyg.files import cannot_write, write_array, written_aside

Columns = Mapping[str, np.ndarray | pa.Array]
PREDICTION_SUFFIXES = (".csv", ".parquet")
EMBEDDING_SUFFIXES = (".npy", ".parquet", ".csv")
_BATCH_CELLS = 1 << 22
# Spreadsheets skip leading blanks, and some take the full-width signs too.
_FORMULA = r"^[\t\r\n]|^[\s\p{Z}]*[-=+@\x{FF0B}\x{FF0D}\x{FF1D}\x{FF20}]"
_SIGNED_NUMBER = r"^[-+]\d+(\.\d+)?([eE][-+]?\d+)?$"


def check_output(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse a path that cannot be written, before any work is spent on its content. Creates nothing."""
    if path.suffix.lower() not in suffixes:
        raise HetaError(f"Cannot tell the format of {path}. End its name with {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise HetaError(f"{path} is a folder. Give the name of a file.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise cannot_write(path, error) from error
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise HetaError(f"Cannot write {path}: {folder} is not a folder that you may write to. Choose another place.")


def write_predictions(path: Path, stretches: Iterable[Columns]) -> None:
    """Write one or more stretches of rows as CSV or Parquet."""
    check_output(path, PREDICTION_SUFFIXES)
    batches = (
        as_table({name: each[rows] for name, each in columns.items()})
        for columns in stretches
        for rows in _batches(len(next(iter(columns.values()))), len(columns) + 1)
    )
    _write_table(path, batches)


def write_embeddings(path: Path, ids: pa.Array, vectors: np.ndarray) -> None:
    """Write `[nodes, width]` vectors, which may be a mapped file, a slice at a time.

    A `.npy` file holds them alone. Parquet has the columns `id` and `embedding`, and CSV `id`, `e0`, `e1` and so on.
    """
    check_output(path, EMBEDDING_SUFFIXES)
    suffix, width = path.suffix.lower(), vectors.shape[1]

    def columns(block: np.ndarray) -> Columns:
        if suffix == ".csv":
            return vector_columns(block)
        return {"embedding": pa.FixedSizeListArray.from_arrays(block.reshape(-1), width)}

    if suffix == ".npy":
        with written_aside(path) as aside:
            write_array(aside, vectors)
    else:
        _write_table(
            path, (as_table({"id": ids[rows], **columns(vectors[rows])}) for rows in _batches(len(ids), width))
        )


def vector_columns(vectors: np.ndarray) -> Columns:
    return {f"e{index}": vectors[:, index] for index in range(vectors.shape[1])}


def as_table(columns: Columns) -> pa.Table:
    plain = {name: c.dictionary_decode() if isinstance(c, pa.DictionaryArray) else c for name, c in columns.items()}
    return pa.table(plain)


def _batches(count: int, width: int) -> Iterator[slice]:
    """At least one, so that a file without rows still gets its header."""
    step = max(1, _BATCH_CELLS // width)
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def _write_table(path: Path, batches: Iterator[pa.Table]) -> None:
    first = next(batches)
    with written_aside(path) as aside, aside.open("wb") as file:
        if path.suffix.lower() == ".parquet":
            with pq.ParquetWriter(file, first.schema) as writer:
                for batch in chain([first], batches):
                    writer.write_table(batch)
        else:
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow(first.column_names)
            file.write(header.getvalue().encode())
            for batch in chain([first], batches):
                file.write(_csv_rows(batch))
        file.flush()
        os.fsync(file.fileno())


def _csv_rows(batch: pa.Table) -> pa.Buffer:
    quoting, sink = "none", pa.BufferOutputStream()
    for index, column in enumerate(batch.columns):
        if column.type in (pa.string(), pa.large_string()):
            batch = batch.set_column(index, batch.column_names[index], _kept_as_text(column))
            if pc.any(pc.match_substring_regex(column, r'[,;"\t\r\n]')).as_py():
                quoting = "needed"  # Arrow then quotes all text.
    arrow_csv.write_csv(batch, sink, arrow_csv.WriteOptions(include_header=False, quoting_style=quoting))
    return sink.getvalue()


def _kept_as_text(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before what a spreadsheet would run. A number such as -1 is no formula.

    What already has apostrophes before such text gets one more, so that no two values become the same.
    """
    bare = pc.utf8_ltrim(text, "'")
    runs = pc.and_not(pc.match_substring_regex(bare, _FORMULA), pc.match_substring_regex(bare, _SIGNED_NUMBER))
    return pc.if_else(runs, pc.utf8_replace_slice(text, 0, 0, "'"), text)
