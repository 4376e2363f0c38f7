"""Cells that hold several values."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.tables.numbers import without_missing_words
from heta_pyg.data.tables.table import Column, as_mask, is_list

BRACKETED = r"(?s)^(\[.*\]|\{.*\})$"
_ITEM = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s][^,]*)""")


def split_cells(column: Column, notes: list[str]) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """All values as text, the row of each, and which cells are not missing. `[]` is a list, and nothing is missing."""
    lists = column.cells if is_list(column.cells) else _split(column, notes)
    items = replace(column, cells=pc.list_flatten(lists)).values()
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    return items, np.repeat(np.arange(len(lists)), lengths), as_mask(lists.is_valid())


def _split(column: Column, notes: list[str]) -> pa.Array:
    text, separator = column.values(), column.source.list_separator
    text = pc.if_else(pc.equal(text, ""), None, text)
    if pc.all(pc.match_substring_regex(without_missing_words(text), BRACKETED)).as_py():
        return _split_bracketed(without_missing_words(text), separator)
    if not _has(text, separator) and (other := next((mark for mark in ";," if _has(text, mark)), None)):
        notes.append(
            f"{column.source.files[0].name}: no cell of column {column.name!r} has {separator!r}, so each is one "
            f"value. To split them at {other!r}, set `list_separator: '{other}'`."
        )
    return pc.split_pattern(text, separator)


def _has(text: pa.Array, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(text, mark)).as_py())


def _split_bracketed(text: pa.Array, separator: str) -> pa.Array:
    """As pandas, JSON and PostgreSQL write them: `['a', 'b']`, `["a", "b"]`, `[1, 2]`, `['a' 'b']` or `{a,b}`."""
    inner = pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(text, 1, -1))
    if pc.any(pc.match_substring_regex(inner, "(^|,)\\s*['\"]")).as_py():
        return pa.array(list(map(_items, inner.to_pylist())), pa.large_list(pa.large_string()))
    if pc.all(pc.match_substring_regex(inner, r"^[\d\s]*$")).as_py():
        return pc.utf8_split_whitespace(inner)
    return pc.split_pattern(inner, separator if _has(inner, separator) else ",")


def _items(cell: str | None) -> list[str] | None:
    """Each with or without quotes."""
    return None if cell is None else [re.sub(r"""\\(['"\\])""", r"\1", "".join(item)) for item in _ITEM.findall(cell)]


def seems_a_list(column: Column) -> str | None:
    """What parts the values, if the cells of a category look like lists."""
    cells = without_missing_words(pc.unique(column.values())).drop_null()
    if pc.all(pc.match_substring_regex(cells, BRACKETED)).as_py() or _has(cells, column.source.list_separator):
        return column.source.list_separator
    for mark in ";,":  # These also stand in names, whose pieces do not recur as those of lists do.
        items = pc.utf8_trim_whitespace(pc.list_flatten(pc.split_pattern(cells, mark)))
        if len(pc.unique(items)) < len(cells):
            return mark
    return None
