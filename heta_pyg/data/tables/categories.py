"""Numbering the distinct values of a column."""

import unicodedata

import numpy as np
import pyarrow as pa

from heta_pyg.data.names import shown
from heta_pyg.data.tables.table import Column


def number_values(
    column: Column, text: pa.Array, limit: int, remedy: str, notes: list[str], rows: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """Each cell's number, or -1 if it is empty, and the names in an order that the rows' order cannot change.

    Spellings that differ only in letter case are one value, under the commonest of them. `rows` has each
    text's row, if a cell holds several.
    """
    encoded = text.dictionary_encode()
    codes = encoded.indices.to_numpy()
    keys: dict[str, list[int]] = {}
    spellings = []
    for code, cell in enumerate(encoded.dictionary):
        spellings.append(spelling := cell.as_py())
        if spelling:
            key = unicodedata.normalize("NFC", spelling)
            keys.setdefault(key if column.source.match_case else key.casefold(), []).append(code)
        if len(keys) > limit:
            first = int((codes == code).argmax())
            raise column.error(
                first if rows is None else int(rows[first]),
                f"which passes the limit of {limit:,} different values. {remedy}",
            )
    counts = np.bincount(codes, minlength=len(spellings))
    numbers, names = np.full(len(spellings), -1, np.int32), []
    for number, key in enumerate(sorted(keys, key=natural_order)):
        numbers[keys[key]] = number
        names.append(min((-counts[code], spellings[code]) for code in keys[key])[1])
    if merged := next((group for group in keys.values() if len(group) > 1), None):
        notes.append(
            f"{column.source.files[0].name}: in column {column.name!r}, spellings such as "
            f"{shown(spellings[merged[0]])} and {shown(spellings[merged[1]])} count as one value. "
            f"`match_case: true` keeps them apart."
        )
    return numbers[codes], names


def natural_order(key: str) -> tuple[int, int, str]:
    """Whole numbers by size, so that classes 0 to 11 keep their numbers, and then text."""
    digits = key.removesuffix(".0")
    return (0, len(digits), key) if digits.isdigit() else (1, 0, key)
