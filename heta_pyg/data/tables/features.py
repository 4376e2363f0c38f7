"""From a node type's columns to its matrix of features."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.encodings import Categories, Coded, Encoding, Scaled, Vectors, counterparts, encode, surprises
from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.categories import number_values
from heta_pyg.data.tables.dates import count_dates, is_date_type, read_dates
from heta_pyg.data.tables.numbers import count_numbers, read_numbers, truth_values, without_missing_words
from heta_pyg.data.tables.spec import Feature, NodeSpec
from heta_pyg.data.tables.table import Column, as_mask, is_list
from heta_pyg.data.tables.vectors import count_vectors, read_npy, read_vectors
from heta_pyg.errors import HetaError

MAX_CATEGORIES = 1000
_SAMPLE_CELLS = 10_000
_NAMES_NOTED = 6
# How a column is encoded by what its own rows suggest, and its values.
_Read = tuple[Encoding, Any]
Features = tuple[np.ndarray | None, Sequence[Encoding]]


def fit_features(node: NodeSpec, columns: Mapping[str, Column], notes: list[str]) -> Features:
    """The matrix, if it has any columns, and their encodings."""
    rows, table = len(columns[node.id].cells), node.source.files[0]
    read: list[_Read] = []
    guessed: dict[str, list[str]] = {}
    for name, feature in zip(feature_names(node), node.features, strict=True) if rows else ():
        if isinstance(feature, Path):
            read.append(_read_file(name, feature, rows, table))
            continue
        column = columns[feature.column]
        kind = feature.kind or _guess_kind(column)
        if feature.kind is None:
            guessed.setdefault(kind, []).append(column.name)
        read.append(_read(column, kind, None, notes))
    if guessed.keys() - {"number"}:
        kinds = (
            f"{kind}: {', '.join(names) if len(names) <= _NAMES_NOTED else f'{len(names)} columns'}"
            for kind, names in guessed.items()
        )
        notes.append(f"{table.name} was read as {'; '.join(kinds)}.")
    encodings = [encoding for encoding, _ in read]
    return _matrix(encodings, [values for _, values in read], rows, table), encodings


def features_as_trained(
    node_type: NodeType, node: NodeSpec, columns: Mapping[str, Column], trained: Sequence[Encoding], told: list[str]
) -> Features:
    """Encode the columns that a model knows as they were for it. `told` gains what is new in them."""
    rows, table, all_values = len(columns[node.id].cells), node.source.files[0], []
    for place, encoding in zip(counterparts(node_type, feature_names(node), trained, told), trained, strict=True):
        feature = node.features[place]
        if isinstance(feature, Feature):
            own, values = _read(columns[feature.column], encoding.kind, encoding, [])
        else:
            own, values = _read_file(encoding.column, feature, rows, table)
        told += surprises(node_type, encoding, own)
        all_values.append(values)
    return _matrix(trained, all_values, rows, table), trained


def feature_names(node: NodeSpec) -> list[str]:
    """Files go by their order, as tomorrow's may have other names."""
    numbers = iter(range(1, len(node.features) + 1))
    return [each.column if isinstance(each, Feature) else f".npy file {next(numbers)}" for each in node.features]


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


def _read_file(name: str, path: Path, rows: int, table: Path) -> _Read:
    matrix = read_npy(path, rows, table)
    return Vectors(name, "file", matrix.shape[1]), matrix


def _read(column: Column, kind: str, trained: Encoding | None, notes: list[str]) -> _Read:
    if kind == "vector":
        matrix, gaps = read_vectors(column)
        return Vectors(column.name, kind, matrix.shape[1], gaps), matrix
    if kind == "category":
        return _read_categories(column, trained if isinstance(trained, Categories) else None, notes)
    # A few later rows may not settle what the training rows did. Another separator hints at another locale.
    style, separator = trained.style if isinstance(trained, Scaled) else (None, None)
    style = style if separator == column.separator else None
    if kind == "date":
        values, style = read_dates(column, style)
    else:
        otherwise = "train a new model" if trained else f"write the feature as `{{{column.name}: category}}`"
        values, style = read_numbers(column, otherwise, keeps_units=trained is not None, known_style=style)
    _note_if_empty(column, np.isnan(values), notes)
    return Scaled.fit(column.name, kind, values, (style, column.separator)), values


def _read_categories(column: Column, trained: Categories | None, notes: list[str]) -> _Read:
    limit = MAX_CATEGORIES
    if trained is not None:
        column, limit = replace(column, source=replace(column.source, match_case=trained.match_case)), len(column.cells)
    remedy = "Remove it from `features`, or make it a node type of its own with an edge from this column."
    values = Coded(*number_values(column, column.values(), limit, remedy, notes))
    _note_if_empty(column, values.numbers < 0, notes)
    return Categories.fit(column.name, values, column.source.match_case), values


def _note_if_empty(column: Column, missing: np.ndarray, notes: list[str]) -> None:
    if missing.all():
        notes.append(f"{column.source.files[0].name}: column {column.name!r} has no values.")


def _matrix(encodings: Sequence[Encoding], columns: Sequence[Any], rows: int, table: Path) -> np.ndarray | None:
    width = sum(encoding.width for encoding in encodings)
    if not width:
        return None
    if [encoding.kind for encoding in encodings] == ["file"]:
        return columns[0]  # It stays mapped.
    if hasattr(os, "sysconf") and rows * width * 4 > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise HetaError(
            f"{table}: {rows:,} rows of {width:,} features take {rows * width * 4 / 1e9:,.1f} GB, more than this "
            f"machine's memory. Make columns with many categories node types, or give one .npy file alone."
        )
    return encode(encodings, columns, rows)
