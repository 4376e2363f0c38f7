"""A table of one or more files, and its columns, which know where each of their cells came from."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import folded, shown
from heta_pyg.data.tables.csv_file import CsvFile
from heta_pyg.data.tables.parquet_file import ParquetFile
from heta_pyg.data.tables.spec import Source
from heta_pyg.data.tables.text import open_bytes
from heta_pyg.errors import HetaError

_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"\xfd7zXZ": "packed with xz",
    b"BZh91AY": "packed with bzip2",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a database",
}


@dataclass(frozen=True)
class Block:
    """Consecutive rows of one file. `numbers` are their row numbers there."""

    file: CsvFile | ParquetFile
    cells: pa.Table
    numbers: np.ndarray


@dataclass(frozen=True)
class Column:
    name: str
    cells: pa.Array
    source: Source
    blocks: Sequence[Block]

    def place(self, index: int) -> str:
        for block in self.blocks:
            if index < len(block.numbers):
                return f"{block.file.path}, row {block.numbers[index]}"
            index -= len(block.numbers)
        return str(self.source.files[0])

    def error(self, index: int, problem: str) -> HetaError:
        value = self.cells[index].as_py()
        cell = "is empty" if value in (None, "") else f"has {shown(str(value))}"
        return HetaError(f"{self.place(index)}: column {self.name!r} {cell}, {problem}")

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise an error for the first row that `wrong` marks, if there is one."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)

    def exact_text(self) -> pa.Array:
        return as_text(self.cells, self.name, self.source.files[0])

    def text(self) -> pa.Array:
        """The cells as text without padding. What is missing is empty."""
        return pc.utf8_trim_whitespace(self.exact_text())

    def values(self) -> pa.Array:
        """Like `text`, but the words listed under `missing` are empty too. Ids are not read this way."""
        text = self.text()
        if not self.source.missing:
            return text
        return pc.if_else(pc.is_in(text, pa.array(self.source.missing, text.type)), "", text)

    @property
    def separator(self) -> str | None:
        """That of its files, or a semicolon if any has that. None for Parquet."""
        separators = [block.file.separator for block in self.blocks]
        return ";" if ";" in separators else next(iter(separators), None)


class Table:
    """Opening a table checks the header of each of its files, and reads no further.

    Args:
        optional: More columns, which are read if every file has them.
    """

    def __init__(self, source: Source, wanted: Sequence[str], notes: list[str], optional: Sequence[str] = ()) -> None:
        self.source, self.wanted = source, list(dict.fromkeys(wanted))
        self.files = [self._open(path, notes) for path in source.files]
        headers = [list(map(folded, file.header)) for file in self.files]
        if present := [name for name in optional if all(header.count(folded(name)) == 1 for header in headers)]:
            self.wanted = list(dict.fromkeys([*wanted, *present]))
            self.files = [self._open(path, notes) for path in source.files]

    def read(self) -> dict[str, Column]:
        return self._columns(list(self._blocks()))

    def batches(self, rows: Callable[[], int]) -> Iterator[dict[str, Column]]:
        """The table in pieces of about `rows()` rows."""
        blocks, count = [], 0
        for block in self._blocks():
            blocks.append(block)
            count += len(block.numbers)
            if count >= rows():
                yield self._columns(blocks)
                blocks, count = [], 0
        if count:
            yield self._columns(blocks)

    def _open(self, path: Path, notes: list[str]) -> CsvFile | ParquetFile:
        with open_bytes(path) as file:
            start = file.read(16)
        for mark, what in _OTHER_FORMATS.items():
            if start.startswith(mark):
                raise HetaError(f"{path} is {what}. Save or unpack it as CSV, TSV or Parquet.")
        if start.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
            return ParquetFile(path, self.wanted)
        return CsvFile(path, self.source, self.wanted, notes)

    def _blocks(self) -> Iterator[Block]:
        return (Block(file, cells, numbers) for file in self.files for cells, numbers in file.blocks())

    def _columns(self, blocks: list[Block]) -> dict[str, Column]:
        return {name: Column(name, _joined(blocks, name), self.source, blocks) for name in self.wanted}


def as_mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def is_list(cells: pa.Array) -> bool:
    return isinstance(cells.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _joined(blocks: list[Block], name: str) -> pa.Array:
    pieces = [block.cells[name].combine_chunks() for block in blocks]
    if len({piece.type for piece in pieces}) > 1:  # The files disagree, and text is what they have in common.
        if all(map(is_list, pieces)):
            with suppress(pa.ArrowException):
                return pa.concat_arrays([piece.cast(pa.large_list(pa.float64())) for piece in pieces])
        pieces = [as_text(piece, name, block.file.path) for piece, block in zip(pieces, blocks, strict=True)]
    return pa.concat_arrays(pieces) if pieces else pa.array([], pa.large_string())


def as_text(cells: pa.Array, name: str, path: Path) -> pa.Array:
    try:
        if pa.types.is_floating(cells.type):
            # pandas stores whole numbers as floats once one is missing. They must still match `7` elsewhere.
            cells = pc.if_else(pc.is_nan(cells), None, cells.cast(pa.float64()))
            whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), 2.0**63))
            digits = pc.if_else(whole, cells, 0).cast(pa.int64()).cast(pa.large_string())
            cells = pc.if_else(whole, digits, cells.cast(pa.large_string()))
        return cells.cast(pa.large_string()).fill_null("")
    except pa.ArrowException as error:
        raise HetaError(
            f"{path}: column {name!r} holds {cells.type}, which cannot be read as text. Export it as text or numbers."
        ) from error
