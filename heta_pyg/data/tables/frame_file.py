"""Reading a pandas or Arrow table in blocks, as if it were a file."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.tables.parquet_file import BLOCK_ROWS, plain_column
from heta_pyg.data.tables.source import Frame


class FrameFile:
    separator = None

    def __init__(self, origin: Frame) -> None:
        self.origin, content = origin, origin.content
        if hasattr(content, "iloc"):
            # A named index is mostly the id.
            levels = [name for name in content.index.names if name is not None and name not in content.columns]
            self.header = [str(name) for name in (*content.columns, *levels)]
            self.columns = [column for _, column in content.items()]
            self.columns += [content.index.get_level_values(name) for name in levels]
        else:
            content = pa.table(content)
            self.header, self.columns = content.column_names, content.columns
        self.rows = len(content)

    def blocks(self, positions: Mapping[str, int]) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """The columns at these positions, and the rows' numbers from 0, as `iloc` counts them."""
        for start in range(0, self.rows, BLOCK_ROWS):
            stop = min(start + BLOCK_ROWS, self.rows)
            cells = {name: as_column(_slice(self.columns[index], start, stop)) for name, index in positions.items()}
            yield pa.table(cells), np.arange(start, stop)


def is_frame(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or (hasattr(value, "iloc") and hasattr(value, "columns"))


def as_column(values: Any) -> pa.Array:
    """Text, if the values are of several types."""
    try:
        cells = values if isinstance(values, pa.ChunkedArray) else pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        cells = pa.array(map(_as_text, values), pa.large_string())
    return plain_column(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells)


def _slice(column: Any, start: int, stop: int) -> Any:
    return getattr(column, "iloc", column)[start:stop]


def _as_text(value: Any) -> str | None:
    if value is None or str(value) in ("nan", "<NA>", "NaT"):
        return value if isinstance(value, str) else None
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
