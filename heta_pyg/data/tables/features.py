"""From a node type's columns to its matrix of features."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.tables.categories import number_values
from heta_pyg.data.tables.dates import DAY, count_dates, is_date_type, read_dates
from heta_pyg.data.tables.numbers import count_numbers, read_numbers, truth_values, without_missing_words
from heta_pyg.data.tables.spec import NodeSpec
from heta_pyg.data.tables.table import Column, as_mask, is_list
from heta_pyg.data.tables.vectors import count_vectors, read_npy, read_vectors
from heta_pyg.errors import HetaError

MAX_CATEGORIES = 1000
_SAMPLE_CELLS = 10_000
_NAMES_NOTED = 6
_PERIODS = (365.2425 * DAY, 7 * DAY)


@dataclass(frozen=True)
class _OneHot:
    """Kept as numbers until the matrix is known to fit in memory. A missing value, -1, sets no column."""

    numbers: np.ndarray
    shape: tuple[int, int]


def feature_matrix(node: NodeSpec, columns: Mapping[str, Column], notes: list[str]) -> np.ndarray | None:
    rows, table = len(columns[node.id].cells), node.source.files[0]
    pieces: list[np.ndarray | _OneHot] = []
    guessed: dict[str, list[str]] = {}
    for feature in node.features if rows else ():
        if isinstance(feature, Path):
            pieces.append(read_npy(feature, rows, table))
            continue
        column = columns[feature.column]
        kind = feature.kind or _guess_kind(column)
        if feature.kind is None:
            guessed.setdefault(kind, []).append(column.name)
        pieces.append(_encode(column, kind, notes))
    if guessed.keys() - {"number"}:
        kinds = (
            f"{kind}: {', '.join(names) if len(names) <= _NAMES_NOTED else f'{len(names)} columns'}"
            for kind, names in guessed.items()
        )
        notes.append(f"{table.name} was read as {'; '.join(kinds)}.")
    if not sum(piece.shape[1] for piece in pieces):
        return None
    return pieces[0] if len(pieces) == 1 and isinstance(pieces[0], np.ndarray) else _side_by_side(pieces, table)


def _guess_kind(column: Column) -> str:
    """What at least half of the cells are. A stray word in a column of numbers is then an error, not a category."""
    if is_list(column.cells):
        return "vector"
    if is_date_type(column.cells):
        return "date"
    if pa.types.is_integer(column.cells.type) or pa.types.is_floating(column.cells.type):
        return "number"
    text = without_missing_words(column.values()).drop_null()
    if truth_values(text) is not None:
        return "number"
    sample = text.take(np.arange(0, len(text), max(1, len(text) // _SAMPLE_CELLS)))
    if as_mask(pc.match_substring_regex(text, r"^0\d+$")).any():  # Codes, such as the postcode 02134.
        return "category"
    counters = {"number": count_numbers, "date": count_dates, "vector": count_vectors}
    return next((kind for kind, count in counters.items() if 2 * count(sample) >= len(sample)), "category")


def _encode(column: Column, kind: str, notes: list[str]) -> np.ndarray | _OneHot:
    if kind == "vector":
        return read_vectors(column)
    if kind == "category":
        remedy = "Remove it from `features`, or make it a node type of its own with an edge from this column."
        numbers, names = number_values(column, column.values(), MAX_CATEGORIES, remedy, notes)
        _note_if_empty(column, numbers < 0, notes)
        return _OneHot(numbers, (len(numbers), len(names)))
    otherwise = f"write the feature as `{{{column.name}: category}}`"
    values = read_dates(column) if kind == "date" else read_numbers(column, otherwise)
    missing = np.isnan(values)
    _note_if_empty(column, missing, notes)
    encoded = [_standardised(values, missing)]
    if kind == "date":
        angles = [values % period * (2 * np.pi / period) for period in _PERIODS]
        encoded += [np.where(missing, 0, wave(angle)) for angle in angles for wave in (np.sin, np.cos)]
    return np.stack(encoded + [missing] * bool(missing.any()), axis=1, dtype=np.float32)


def _note_if_empty(column: Column, missing: np.ndarray, notes: list[str]) -> None:
    if missing.all():
        notes.append(f"{column.source.files[0].name}: column {column.name!r} has no values.")


def _standardised(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    result, known = np.zeros(len(values)), values[~missing]
    if len(known) and known.min() < known.max():
        known = known / np.abs(known).max()  # The squares of very large numbers would overflow.
        result[~missing] = (known - known.mean()) / known.std()
    return result


def _side_by_side(pieces: list[np.ndarray | _OneHot], table: Path) -> np.ndarray:
    rows, width = pieces[0].shape[0], sum(piece.shape[1] for piece in pieces)
    if hasattr(os, "sysconf") and rows * width * 4 > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise HetaError(
            f"{table}: {rows:,} rows of {width:,} features take {rows * width * 4 / 1e9:,.1f} GB, more than this "
            f"machine's memory. Make columns with many categories node types, or give one .npy file alone."
        )
    matrix, start = np.zeros((rows, width), np.float32), 0
    for piece in pieces:
        if isinstance(piece, _OneHot):
            known = np.flatnonzero(piece.numbers >= 0)
            matrix[known, start + piece.numbers[known]] = 1
        else:
            matrix[:, start : start + piece.shape[1]] = piece
        start += piece.shape[1]
    return matrix
