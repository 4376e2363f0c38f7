"""Reading delimited text in blocks, with every cell as text and every row under its number in a spreadsheet."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from heta_pyg.data.names import folded
from heta_pyg.data.tables import csv_header
from heta_pyg.data.tables.csv_header import MAX_HEADER_ROW, Header, delimiter_of, records
from heta_pyg.data.tables.margins import Rows, without_margins
from heta_pyg.data.tables.source import Source
from heta_pyg.data.tables.text import FALLBACK_ENCODING, find_encoding, open_text
from heta_pyg.errors import HetaError
from heta_pyg.rules import FIRST_RULES

BLOCK_CHARACTERS = 4 << 20
MAX_ROW_CHARACTERS = 16 << 20
# Arrow sets memory aside for each column, so with more unused ones than this, Python's parser reads the file.
MANY_UNUSED_COLUMNS = 2000


class CsvFile:
    """Finds the encoding, the separator and the header, which is the first row that has the expected columns."""

    def __init__(self, path: Path, source: Source, expected: Sequence[str], notes: list[str]) -> None:
        self.origin, self.source, self.notes = path, source, notes
        self.encoding = find_encoding(path, source.encoding)
        if self.encoding == FALLBACK_ENCODING and not source.encoding:
            notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252. `encoding:` names another.")
        csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
        with open_text(path, self.encoding) as stream:
            start = self._lines(stream, 1 << 20)
        if not start.strip() and not source.columns:
            raise HetaError(f"{path} is empty. Export it again, with a header row.")
        found = self._find_header(start, expected)
        self.separator, self.header_row, self.header = found.separator, found.row, found.names
        if source.columns and self.header_row:
            self._tell(f"the data starts after row {self.header_row}, and a title or a header above it was skipped.")
        elif self.header_row > 1:
            self._tell(f"the header is in row {self.header_row}, and what is above it was skipped.")

    def blocks(self, positions: Mapping[str, int], is_id: Callable[[str], bool] | None = None) -> Iterator[Rows]:
        """The columns at these positions without padding, and the rows' numbers. Empty rows are left out.

        With `is_id`, so are rows of units and totals in which it knows no node.
        """
        is_wide = len(self.header) - len(positions) > MANY_UNUSED_COLUMNS
        blocks = self._parsed(list(positions.values()) if is_wide else None)
        places = range(len(positions)) if is_wide else positions.values()
        if is_id is not None and self.source.rules > FIRST_RULES:
            blocks = without_margins(blocks, is_id, self._tell)
        for cells, numbers in blocks:
            columns = [pc.utf8_trim_whitespace(cells[place]) for place in places]
            yield pa.table(columns, names=list(positions)), numbers

    def _tell(self, note: str) -> None:
        self.notes.append(f"{self.origin.name}: {note}")

    def _find_header(self, start: str, expected: Sequence[str]) -> Header:
        usual = [*("\t,;|" if ".tsv" in self.origin.name.lower() else ",;\t|"), "::"]
        separators = [self.source.separator] if self.source.separator else usual
        if self.source.columns:
            return csv_header.header_given(start, separators, self.source.columns)
        if not expected:
            return csv_header.likeliest_header(start, separators)
        header = csv_header.header_with(start, separators, expected)
        if set(map(folded, expected)).isdisjoint(map(folded, header.names)):
            late = csv_header.header_with(start, separators, expected, rows=None)
            if set(map(folded, expected)) <= set(map(folded, late.names)):
                raise HetaError(
                    f"{self.origin}: the header is in row {late.row}, beyond the limit of {MAX_HEADER_ROW} rows. "
                    f"Remove what is above it."
                )
        return header

    def _parsed(self, kept: list[int] | None) -> Iterator[Rows]:
        """All columns, or those that are `kept` and then each whole row as one cell."""
        with open_text(self.origin, self.encoding) as stream:
            lines = iter(lambda: self._lines(stream, 0), "")
            row = 1 + sum(1 for _ in islice(records(lines, self.separator), self.header_row))
            while text := self._lines(stream, BLOCK_CHARACTERS):
                text = text.removesuffix("\x1a")  # Old Windows programs end a file with it.
                text += "" if text.endswith("\n") else "\n"
                cells = self._parse_plain(text) if kept is None else None
                if cells is None:
                    cells = self._parse_any(text, lines, row, kept)
                yield self._data_rows(cells, row, _narrowed(self.header, kept))
                row += len(cells)

    def _lines(self, stream: io.TextIOWrapper, size: int) -> str:
        """So many characters, and the rest of their last line."""
        text = stream.read(min(size, MAX_ROW_CHARACTERS))
        room = MAX_ROW_CHARACTERS - (len(text) - text.rfind("\n") - 1)
        rest = stream.readline(room + 1)
        if len(rest.removesuffix("\n")) > room:
            raise HetaError(
                f"{self.origin} has a line beyond the limit of {MAX_ROW_CHARACTERS:,} characters. "
                f"Check that it is a CSV file, and keep long vectors in Parquet or .npy."
            )
        return text + rest

    def _parse_plain(self, text: str) -> pa.Table | None:
        """Arrow's fast parser, if each line is one whole row. Alone, it would let an open quote swallow rows."""
        delimiter = delimiter_of(self.separator)
        if '"' in text and (f'{self.separator} "' in text or delimiter != self.separator):
            return None
        names, data = list(map(str, range(len(self.header)))), text.replace(self.separator, delimiter).encode()
        try:
            # The added empty row goes missing if the last line leaves a quote open.
            cells = arrow_csv.read_csv(
                pa.BufferReader(data + b"\n"),
                arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 2, use_threads=False),
                arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        return cells[:-1] if len(cells) == data.count(b"\n") + 1 else None

    def _parse_any(self, text: str, later_lines: Iterator[str], first_row: int, kept: list[int] | None) -> pa.Table:
        """Python's parser, for cells with line breaks and rows of another length. It ends the block's last row."""
        block = io.StringIO(text)
        rows: list[Sequence[str]] = []
        try:
            for cells in records(chain(block, later_lines), self.separator, strict=True):
                fitted = cells if len(cells) == len(self.header) else self._fitted(cells, first_row + len(rows))
                rows.append(_narrowed(fitted, kept))
                if block.tell() == len(text):
                    break
        except csv.Error as error:
            raise HetaError(
                f"{self.origin}, row {first_row + len(rows)}: a quoted cell does not end where it should ({error}). "
                f'Close the quote, and write a quote inside a cell as "".'
            ) from error
        columns = [pa.array(column, pa.large_string()) for column in zip(*rows, strict=True)]
        return pa.table(columns, names=list(map(str, range(len(columns)))))

    def _fitted(self, cells: list[str], row: int) -> list[str]:
        width = len(self.header)
        too_long = "".join(cells[width:]).strip()
        too_short = "".join(cells).strip() and "".join(self.header[len(cells) :]).strip() and not self.source.ragged
        if too_long or too_short:
            remedy = (
                f"Put cells that contain {self.separator!r} in quotes."
                if too_long
                else "Complete or remove the row, or set `ragged: true` if rows leave out their empty last cells."
            )
            if self.source.columns:
                remedy = f"Name each column there, and check `separator`. Otherwise: {remedy}"
            expected = f"`columns` names {width}" if self.source.columns else f"the header has {width}"
            raise HetaError(f"{self.origin}, row {row}: {expected} cells and this row {len(cells)}. {remedy}")
        return (cells + [""] * width)[:width]

    def _data_rows(self, cells: pa.Table, first_row: int, header: Sequence[str]) -> Rows:
        numbers = np.arange(first_row, first_row + len(cells))
        empty = _rows_equal_to(cells, [""] * len(header))
        # Files that were joined end to end repeat their header. With one column, it could as well be an id.
        headers = _rows_equal_to(cells, header) if len(header) > 1 else empty[:0]
        if len(headers):
            self._tell(f"row {numbers[headers[0]]} repeats the header. Such rows were skipped.")
        if not len(empty) + len(headers):
            return cells, numbers
        kept = np.delete(np.arange(len(cells)), np.concatenate([empty, headers]))
        return cells.take(kept), numbers[kept]


def _narrowed(cells: Sequence[str], kept: list[int] | None) -> Sequence[str]:
    return cells if kept is None else [*(cells[index] for index in kept), "".join(cells)]


def _rows_equal_to(cells: pa.Table, values: Sequence[str]) -> np.ndarray:
    rows = None
    for column, value in zip(cells.columns, values, strict=True):
        column = pc.utf8_trim_whitespace(column if rows is None else column.take(rows))
        equal = np.flatnonzero(pc.equal(column, value.strip()).to_numpy())
        rows = equal if rows is None else rows[equal]
        if not len(rows):
            break
    return np.empty(0, np.int64) if rows is None else rows
