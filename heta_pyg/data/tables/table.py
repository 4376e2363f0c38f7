"""A table of one or more files, and its columns, which know where each of their cells came from."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from gzip import GzipFile
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import find_columns, folded, shown
from heta_pyg.data.tables.csv_file import CsvFile
from heta_pyg.data.tables.frame_file import FrameFile
from heta_pyg.data.tables.parquet_file import ParquetFile
from heta_pyg.data.tables.source import FILE_SPLIT, ROW_NUMBER, DatabaseTable, Frame, Origin, Source
from heta_pyg.data.tables.sqlite_file import SQLITE_MARK, SqliteFile
from heta_pyg.data.tables.text import open_bytes
from heta_pyg.errors import HetaError

File = CsvFile | ParquetFile | SqliteFile | FrameFile
IsId = Callable[[str], bool] | None
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"\xfd7zXZ": "packed with xz",
    b"BZh91AY": "packed with bzip2",
    b"ARROW1": "an Arrow file",
}


@dataclass(frozen=True)
class Block:
    """Consecutive rows of one file. `numbers` are their row numbers there."""

    file: File
    cells: pa.Table
    numbers: np.ndarray


@dataclass(frozen=True)
class Column:
    """The cells of one column.

    Attributes:
        rows: Each cell's place among the rows of `blocks`, if they are not one for one.
        parts: The columns that this one joins, if it is a key of several.
    """

    name: str
    cells: pa.Array
    source: Source
    blocks: Sequence[Block]
    rows: np.ndarray | None = None
    parts: Sequence["Column"] = ()

    def take(self, indices: np.ndarray) -> Self:
        rows = indices if self.rows is None else self.rows[indices]
        return replace(self, cells=self.cells.take(indices), rows=rows, parts=[p.take(indices) for p in self.parts])

    def place(self, index: int) -> str:
        index = index if self.rows is None else int(self.rows[index])
        for block in self.blocks:
            if index < len(block.numbers):
                return f"{block.file.origin}, row {block.numbers[index]}"
            index -= len(block.numbers)
        return str(self.source.files[0])

    def describe(self, index: int) -> str:
        value = self.cells[index].as_py()
        cell = "is empty" if value in (None, "") else f"has {shown(str(value))}"
        return f"{self.place(index)}: column {self.name!r} {cell}"

    def error(self, index: int, problem: str) -> HetaError:
        return HetaError(f"{self.describe(index)}, {problem}")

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
        """Like `text`, but the words listed under `missing` are empty too."""
        text = self.text()
        if not self.source.missing:
            return text
        return pc.if_else(pc.is_in(text, pa.array(self.source.missing, text.type)), "", text)

    @property
    def separator(self) -> str | None:
        """That of its files, or a semicolon if any has that. None for typed tables."""
        separators = [block.file.separator for block in self.blocks]
        return ";" if ";" in separators else next(iter(separators), None)


class Table:
    """Opening a table checks the header of each of its files, and reads no further.

    Args:
        optional: More columns, which are read if any file has them, and are empty in the others.
    """

    def __init__(self, source: Source, wanted: Sequence[str], notes: list[str], optional: Sequence[str] = ()) -> None:
        self.source = source
        self.files = [open_file(origin, source, _real([*wanted, *optional]), notes) for origin in source.files]
        self._positions = []
        for file in self.files:
            header = list(map(folded, file.header)) if optional else []
            present = [name for name in optional if header.count(folded(name)) == 1]
            self._positions.append(find_columns(file.origin, file.header, _real([*wanted, *present])))
        found = {ROW_NUMBER, FILE_SPLIT}.union(*self._positions)
        self.names = [name for name in dict.fromkeys([*wanted, *optional]) if name in found]

    def require(self, optional: Sequence[str], but_in: Sequence[str]) -> None:
        """Refuse a file that lacks one of these columns, unless it is of one of those splits."""
        for number, file in enumerate(self.files):
            if self._split_of(number) not in but_in:
                self._positions[number] |= find_columns(file.origin, file.header, _real(optional))
        self.names = list(dict.fromkeys([*self.names, *optional]))

    def read(self, is_id: IsId = None) -> dict[str, Column]:
        """With `is_id`, a text file's rows of units and totals are left out, unless they name a node."""
        return self._columns(list(self._blocks(is_id)))

    def batches(self, rows: Callable[[], int], is_id: IsId = None) -> Iterator[dict[str, Column]]:
        """The table in pieces of about `rows()` rows."""
        blocks, count = [], 0
        for block in self._blocks(is_id):
            blocks.append(block)
            count += len(block.numbers)
            if count >= rows():
                yield self._columns(blocks)
                blocks, count = [], 0
        if count:
            yield self._columns(blocks)

    def _split_of(self, number: int) -> str:
        return self.source.splits[number] if self.source.splits else ""

    def _blocks(self, is_id: IsId) -> Iterator[Block]:
        start = 0
        for number, (file, positions) in enumerate(zip(self.files, self._positions, strict=True)):
            blocks = file.blocks(positions, is_id) if isinstance(file, CsvFile) else file.blocks(positions)
            for cells, numbers in blocks:
                rows = range(start, start + len(numbers))
                columns = [
                    cells[n] if n in positions else _made_up(n, rows, self._split_of(number)) for n in self.names
                ]
                yield Block(file, pa.table(columns, names=self.names), numbers)
                start = rows.stop

    def _columns(self, blocks: list[Block]) -> dict[str, Column]:
        return {name: Column(name.rstrip("\0"), _joined(blocks, name), self.source, blocks) for name in self.names}


def open_file(origin: Origin, source: Source, expected: Sequence[str], notes: list[str]) -> File:
    """By its content, whatever its name says. `expected` are the names by which a text file's header is found."""
    file = FrameFile(origin) if isinstance(origin, Frame) else _open_stored(origin, source, expected, notes)
    if source.columns and not isinstance(file, CsvFile):
        raise HetaError(f"{origin} has names for its columns. Use those, and remove `columns`.")
    return file


def _open_stored(origin: Path | DatabaseTable, source: Source, expected: Sequence[str], notes: list[str]) -> File:
    path, table = (origin.path, origin.table) if isinstance(origin, DatabaseTable) else (origin, None)
    with open_bytes(path) as file:
        start, is_packed = file.read(16), isinstance(file, GzipFile)
    if start == SQLITE_MARK and is_packed:
        raise HetaError(f"{path} is a packed database. Unpack it.")
    if start == SQLITE_MARK:
        return SqliteFile(path, table, source.encoding)
    for mark, what in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise HetaError(f"{path} is {what}. Save or unpack it as CSV, TSV or Parquet.")
    if table is not None:
        raise HetaError(
            f"{path} is not a SQLite file, so it has no table {table!r}. Correct `file`, or remove `table`."
        )
    if start.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return ParquetFile(path)
    return CsvFile(path, source, expected, notes)


def _real(names: Sequence[str]) -> list[str]:
    return [name for name in dict.fromkeys(names) if name not in (ROW_NUMBER, FILE_SPLIT)]


def _made_up(name: str, rows: range, split: str) -> pa.Array:
    """A column that a file does not have."""
    if name == ROW_NUMBER:
        return pa.array(np.arange(rows.start, rows.stop))
    return pa.repeat(pa.scalar(split if name == FILE_SPLIT else None, pa.large_string()), len(rows))


def as_mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def is_list(cells: pa.Array) -> bool:
    return isinstance(cells.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _joined(blocks: list[Block], name: str) -> pa.Array:
    pieces = [block.cells[name].combine_chunks() for block in blocks]
    # A block without any value has no say in the type.
    typed = [piece for piece in pieces if piece.null_count < len(piece)] or pieces
    pieces = [piece if piece.null_count < len(piece) else pa.nulls(len(piece), typed[0].type) for piece in pieces]
    if len({piece.type for piece in pieces}) > 1:  # The files disagree, and text is what they have in common.
        if all(map(is_list, pieces)):
            with suppress(pa.ArrowException):
                return pa.concat_arrays([piece.cast(pa.large_list(pa.float64())) for piece in pieces])
        pieces = [as_text(piece, name, block.file.origin) for piece, block in zip(pieces, blocks, strict=True)]
    return pa.concat_arrays(pieces) if pieces else pa.array([], pa.large_string())


def as_text(cells: pa.Array, name: str, path: object) -> pa.Array:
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
