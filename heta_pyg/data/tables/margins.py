"""Rows that people put around a table's data: one of units under the header, and one of totals at the end."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import MISSING_WORDS, shown

TOTALS = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
_NUMBER = r"^[-+]?[\d.,]*\d$"
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_FEWEST_ROWS = 3
# Cells as text, and their rows' numbers.
Rows = tuple[pa.Table, np.ndarray]


def without_margins(
    blocks: Iterator[Rows], is_id: Callable[[str], bool], tell: Callable[[str], None]
) -> Iterator[Rows]:
    """A row that names a node is data, whatever it looks like."""
    held: list[Rows] = []  # The last two, so that the last row has some before it wherever a block ends.
    for cells, numbers in (block for block in blocks if len(block[1])):
        if not held and _starts_with_units(cells) and not any(map(is_id, _row(cells, 0))):
            tell(f"row {numbers[0]} was skipped as a row of units. Move it down if it is data.")
            cells, numbers = cells[1:], numbers[1:]
        held.append((cells, numbers))
        if len(held) > 2:
            yield held.pop(0)
    if held and (word := _total_at_the_end(pa.concat_tables(cells for cells, _ in held))) and not is_id(word):
        cells, numbers = held.pop()
        tell(f"row {numbers[-1]} was skipped as a row of totals, for {shown(word)}. Move it up if it is data.")
        held.append((cells[:-1], numbers[:-1]))
    yield from held


def _row(cells: pa.Table, index: int) -> list[str]:
    return [column[index].as_py().strip() for column in cells.columns]


def _starts_with_units(cells: pa.Table) -> bool:
    """It is all in brackets, unlike the next. Or it has no digit, and a word above a column of numbers."""
    if len(cells) <= _FEWEST_ROWS:
        return False
    first = _row(cells, 0)
    filled = [cell for cell in first if cell]
    if all(map(_BRACKETED.fullmatch, filled)):
        return not any(map(_BRACKETED.fullmatch, _row(cells, 1))) and "[]" not in filled
    if re.search(r"\d", "".join(filled)):
        return False
    are_dashes = set(filled) == {"-"}
    words = [index for index, cell in enumerate(first) if cell and (are_dashes or cell.lower() not in MISSING_WORDS)]
    return any(_holds_numbers(cells[index][1:]) for index in words)


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    """A row of totals may end it."""
    text = pc.utf8_trim_whitespace(column[:-1])
    return bool(pc.all(pc.match_substring_regex(text.filter(pc.not_equal(text, "")), _NUMBER)).as_py())


def _total_at_the_end(cells: pa.Table) -> str | None:
    """The last row's first word, if it is one for a total and no value of its column otherwise."""
    index, word = next(((index, cell) for index, cell in enumerate(_row(cells, -1)) if cell), (0, ""))
    if not TOTALS.fullmatch(word) or pc.any(pc.equal(pc.utf8_trim_whitespace(cells[index][:-1]), word)).as_py():
        return None
    return word
