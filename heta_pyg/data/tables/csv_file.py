"""Reading delimited text in blocks, with every cell as text and every row under its number in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from heta_pyg.data.names import find_columns, folded
from heta_pyg.data.tables.spec import Source
from heta_pyg.data.tables.text import FALLBACK_ENCODING, find_encoding, open_text
from heta_pyg.errors import HetaError

BLOCK_CHARACTERS = 4 << 20
MAX_ROW_CHARACTERS = 16 << 20
MAX_HEADER_ROW = 50


class CsvFile:
    """Finds the encoding, the separator and the header, which is the first row that has the wanted columns."""

    def __init__(self, path: Path, source: Source, wanted: Sequence[str], notes: list[str]) -> None:
        self.path, self.ragged, self.notes = path, source.ragged, notes
        self.encoding = find_encoding(path, source.encoding)
        if self.encoding == FALLBACK_ENCODING and not source.encoding:
            notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252. `encoding:` names another.")
        csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
        with open_text(path, self.encoding) as stream:
            start = stream.read(1 << 20) + self._line(stream)
        if not start.strip():
            raise HetaError(f"{path} is empty. Export it again, with a header row.")
        separators = source.separator or ("\t,;|" if ".tsv" in path.name.lower() else ",;\t|")
        self.separator, self.header_row, self.header = _find_header(start, separators, wanted)
        self.positions = find_columns(path, self.header, wanted)
        if self.header_row > 1:
            notes.append(f"{path.name}: the header is in row {self.header_row}, and what is above it was skipped.")

    def blocks(self) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """The wanted columns without padding, and the rows' numbers. Empty rows are left out."""
        with open_text(self.path, self.encoding) as stream:
            lines = iter(lambda: self._line(stream), "")
            row = 1 + sum(1 for _ in islice(_records(lines, self.separator), self.header_row))
            while text := stream.read(BLOCK_CHARACTERS) + self._line(stream):
                text = text.removesuffix("\x1a")  # Old Windows programs end a file with it.
                text += "" if text.endswith("\n") else "\n"
                cells = self._parse_plain(text)
                if cells is None:
                    cells = self._parse_any(text, lines, row)
                yield self._select(cells, row)
                row += len(cells)

    def _line(self, stream: io.TextIOWrapper) -> str:
        if len(line := stream.readline(MAX_ROW_CHARACTERS)) == MAX_ROW_CHARACTERS:
            raise HetaError(
                f"{self.path} has a row beyond the limit of {MAX_ROW_CHARACTERS:,} characters. "
                f"Check that it is a CSV file, and keep long vectors in Parquet or .npy."
            )
        return line

    def _parse_plain(self, text: str) -> pa.Table | None:
        """Arrow's fast parser, if each line is one whole row. Alone, it would let an open quote swallow rows."""
        if '"' in text and f'{self.separator} "' in text:
            return None
        names, data = list(map(str, range(len(self.header)))), text.encode()
        try:
            # The added empty row goes missing if the last line leaves a quote open.
            cells = arrow_csv.read_csv(
                pa.BufferReader(data + b"\n"),
                arrow_csv.ReadOptions(column_names=names, block_size=len(data) + 2, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        return cells[:-1] if len(cells) == data.count(b"\n") + 1 else None

    def _parse_any(self, text: str, later_lines: Iterator[str], first_row: int) -> pa.Table:
        """Python's parser, for cells with line breaks and rows of another length. It ends the block's last row."""
        block = io.StringIO(text)
        rows: list[list[str]] = []
        try:
            for cells in _records(chain(block, later_lines), self.separator, strict=True):
                rows.append(cells if len(cells) == len(self.header) else self._fitted(cells, first_row + len(rows)))
                if block.tell() == len(text):
                    break
        except csv.Error as error:
            raise HetaError(
                f"{self.path}, row {first_row + len(rows)}: a quoted cell does not end where it should ({error}). "
                f'Close the quote, and write a quote inside a cell as "".'
            ) from error
        columns = [pa.array(column, pa.large_string()) for column in zip(*rows, strict=True)]
        return pa.table(columns, names=list(map(str, range(len(columns)))))

    def _fitted(self, cells: list[str], row: int) -> list[str]:
        width = len(self.header)
        too_long = "".join(cells[width:]).strip()
        too_short = "".join(self.header[len(cells) :]).strip() and "".join(cells).strip() and not self.ragged
        if too_long or too_short:
            remedy = (
                f"Put cells that contain {self.separator!r} in quotes."
                if too_long
                else "Complete or remove the row, or set `ragged: true` if rows leave out their empty last cells."
            )
            raise HetaError(f"{self.path}, row {row}: the header has {width} cells and this row {len(cells)}. {remedy}")
        return (cells + [""] * width)[:width]

    def _select(self, cells: pa.Table, first_row: int) -> tuple[pa.Table, np.ndarray]:
        numbers = np.arange(first_row, first_row + len(cells))
        empty = _rows_equal_to(cells, [""] * len(self.header))
        # Files that were joined end to end repeat their header. With one column, it could as well be an id.
        headers = _rows_equal_to(cells, self.header) if len(self.header) > 1 else empty[:0]
        if len(headers):
            self.notes.append(
                f"{self.path.name}: row {numbers[headers[0]]} repeats the header. Such rows were skipped."
            )
        table = pa.table({name: pc.utf8_trim_whitespace(cells[index]) for name, index in self.positions.items()})
        if not len(empty) + len(headers):
            return table, numbers
        kept = np.delete(np.arange(len(cells)), np.concatenate([empty, headers]))
        return table.take(kept), numbers[kept]


def _records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(start: str, separators: str, wanted: Sequence[str]) -> tuple[str, int, list[str]]:
    names = set(map(folded, wanted))
    candidates = []
    for separator in separators:
        with suppress(csv.Error):
            for row, cells in enumerate(islice(_records(io.StringIO(start), separator), MAX_HEADER_ROW), 1):
                found, filled = len(names.intersection(map(folded, cells))), sum(bool(cell.strip()) for cell in cells)
                # A title has one cell. If no name is found, the widest row is the best one to suggest names from.
                candidates.append(((found, min(filled, 2) if found else filled), (separator, row, cells)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else (separators[0], 1, [])


def _rows_equal_to(cells: pa.Table, values: Sequence[str]) -> np.ndarray:
    rows = None
    for column, value in zip(cells.columns, values, strict=True):
        column = pc.utf8_trim_whitespace(column if rows is None else column.take(rows))
        equal = np.flatnonzero(pc.equal(column, value.strip()).to_numpy())
        rows = equal if rows is None else rows[equal]
        if not len(rows):
            break
    return np.empty(0, np.int64) if rows is None else rows
