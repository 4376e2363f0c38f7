"""The keys and the time that RelBench writes into a Parquet file's metadata."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from heta_pyg.data.drafting.sample import Sample
from heta_pyg.data.tables.text import open_bytes

_KEYS = (b"pkey_col", b"time_col", b"fkey_col_to_pkey_table")


@dataclass(frozen=True)
class Described:
    """`references` has the table that each column refers to."""

    id: str | None
    time: str | None
    references: dict[str, str]


def described(sample: Sample) -> Described | None:
    """None unless the first file has all of it, about columns that are there."""
    if not isinstance(path := sample.source.files[0], Path):
        return None
    with suppress(pa.ArrowException, OSError, ValueError, KeyError, TypeError), open_bytes(path) as file:
        key, time, references = (json.loads(pq.read_schema(file).metadata[name]) for name in _KEYS)
        if {key, time, *references} <= {None, *sample.columns}:
            return Described(key, time, {column: str(table) for column, table in dict(references).items()})
    return None
