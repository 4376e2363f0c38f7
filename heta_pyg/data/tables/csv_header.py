"""Finding the separator and the header in the start of a delimited text."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from heta_pyg.data.names import folded

MAX_HEADER_ROW = 50
# Both parsers take one ASCII character, so this one stands in for any other separator.
STAND_IN = "\x01"


@dataclass(frozen=True)
class Header:
    """`row` counts from 1, and is that of the last row before the data."""

    separator: str
    row: int
    names: Sequence[str]


def delimiter_of(separator: str) -> str:
    return separator if len(separator) == 1 and separator.isascii() else STAND_IN


def records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if (delimiter := delimiter_of(separator)) == separator:
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    rows = records((line.replace(separator, delimiter) for line in lines), delimiter, strict)
    return ([cell.replace(delimiter, separator) for cell in cells] for cells in rows)


def header_with(
    start: str, separators: Sequence[str], wanted: Sequence[str], rows: int | None = MAX_HEADER_ROW
) -> Header:
    """The first row that has the most of these names."""
    names = set(map(folded, wanted))
    candidates = []
    for separator in separators:
        for row, cells in enumerate(_first_rows(start, separator, rows), 1):
            found, filled = len(names.intersection(map(folded, cells))), _filled(cells)
            # A title has one cell. If no name is found, the widest row is the best one to suggest names from.
            candidates.append(((found, min(filled, 2) if found else filled), Header(separator, row, cells)))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else Header(separators[0], 1, [])


def likeliest_header(start: str, separators: Sequence[str]) -> Header:
    """With no name to go by: the first row that fills most of the width which most rows have."""
    candidates = []
    for separator in separators:
        rows = _first_rows(start, separator)
        widths = Counter(len(cells) for cells in reversed(rows) if _filled(cells))
        for width, count in widths.most_common(1):
            row = next((row for row, cells in enumerate(rows) if _could_be_a_header(cells, width)), 0)
            # Commas inside the cells of another separator may split the rows evenly too.
            score = (width > 1 and len(rows[row]) > 1, count - row, separator in "\t;", width)
            candidates.append((score, Header(separator, row + 1, rows[row])))
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else Header(separators[0], 1, [])


def _could_be_a_header(cells: list[str], width: int) -> bool:
    """A title has one cell, and pandas leaves the name of an index empty."""
    return len(cells) >= width - 1 and _filled(cells) >= max(min(width, 2), width / 2)


def header_given(start: str, separators: Sequence[str], names: Sequence[str]) -> Header:
    """For a file that should have none. A title above the data is passed over, and so is a header of these names."""
    by_separator = {separator: _first_rows(start, separator) for separator in separators}

    def fit(separator: str) -> tuple[int, int]:
        widths = [len(cells) for cells in by_separator[separator]]
        return widths.count(len(names)), sum(width > 1 for width in widths)

    separator = max(separators, key=fit)
    rows = by_separator[separator]
    for row, cells in enumerate(rows, 1):
        if [folded(cell) for cell in cells] == [folded(name) for name in names]:
            return Header(separator, row, names)
    first_full = next((row for row, cells in enumerate(rows) if _filled(cells) > 1), 0)
    is_regular = all(_filled(cells) != 1 for cells in rows[first_full:])
    titles = [row for row, cells in enumerate(rows[:first_full], 1) if is_regular and _is_title(cells, len(names))]
    return Header(separator, max(titles, default=0), names)


def _is_title(cells: list[str], width: int) -> bool:
    return _filled(cells) == 1 and (len(cells) < width or " " in cells[0].strip())


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _first_rows(start: str, separator: str, count: int | None = MAX_HEADER_ROW) -> list[list[str]]:
    rows = []
    with suppress(csv.Error):
        for cells in islice(records(io.StringIO(start), separator), count):
            rows.append(cells)
    return rows
