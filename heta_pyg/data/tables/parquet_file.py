"""Reading a Parquet file in blocks."""

import gzip
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from heta_pyg.data.tables.text import open_bytes
from heta_pyg.errors import HetaError

BLOCK_ROWS = 1 << 17


class ParquetFile:
    separator = None

    def __init__(self, path: Path) -> None:
        self.origin = path
        with self._opened() as file:
            self.header = file.schema_arrow.names

    def blocks(self, positions: Mapping[str, int]) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """The columns at these positions, and the rows' numbers from 1."""
        names, row = {name: self.header[index] for name, index in positions.items()}, 1
        with self._opened() as file:
            for batch in file.iter_batches(BLOCK_ROWS, columns=list(dict.fromkeys(names.values()))):
                batch.validate(full=True)
                table = pa.table({name: plain_column(batch[stored]) for name, stored in names.items()})
                yield table, np.arange(row, row + len(batch))
                row += len(batch)

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        with ExitStack() as stack:
            path, stream = self.origin, stack.enter_context(open_bytes(self.origin))
            if isinstance(stream, gzip.GzipFile):  # Parquet is read from its end, and gzip cannot seek.
                path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked.parquet"
                with path.open("wb") as unpacked:
                    shutil.copyfileobj(stream, unpacked)
            try:
                # Given a name instead of an open file, Arrow would try it as a URL too.
                yield pq.ParquetFile(stack.enter_context(pa.OSFile(str(path))), pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                raise HetaError(f"{self.origin} is damaged or cut short ({error}). Copy or export it again.") from error


def plain_column(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_string(column.type) or pa.types.is_string_view(column.type) or pa.types.is_null(column.type):
        return column.cast(pa.large_string())
    if isinstance(column.type, pa.UuidType):
        return pa.array([value and str(value) for value in column.to_pylist()], pa.large_string())
    return column
