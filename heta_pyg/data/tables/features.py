"""From a node type's columns to its matrix of features."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.encodings import Categories, Coded, Encoding, Scaled, Vectors, counterparts, encode, surprises
from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.categories import number_values
from heta_pyg.data.tables.dates import count_dates, has_its_date_format, is_date_type, read_dates
from heta_pyg.data.tables.lists import seems_a_list, split_cells
from heta_pyg.data.tables.numbers import count_numbers, read_numbers, truth_values, without_missing_words
from heta_pyg.data.tables.source import Origin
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


def fit_features(
    node: NodeSpec, columns: Mapping[str, Column], fitted: np.ndarray | None, notes: list[str]
) -> Features:
    """The matrix, if it has any columns, and their encodings. Those are of the rows that `fitted` marks, or all."""
    rows, table = len(columns[node.id[0]].cells), node.source.files[0]
    read: list[_Read] = []
    guessed: dict[str, list[str]] = {}
    for name, feature in zip(feature_names(node), node.features, strict=True) if rows else ():
        if isinstance(feature, Path):
            read.append(_read_file(name, feature, rows, table))
            continue
        column = columns[feature.column]
        kind = feature.kind or guess_kind(column)
        if feature.kind is None:
            guessed.setdefault(kind, []).append(column.name)
        if feature.kind is None and kind == "category" and (advice := _advice_on_lists(column)):
            notes.append(f"{table.name}: each cell of column {column.name!r} is one category. {advice}")
        read.append(read_feature(column, kind, None, notes))
    if guessed.keys() - {"number"}:
        kinds = (
            f"{kind}: {', '.join(names) if len(names) <= _NAMES_NOTED else f'{len(names)} columns'}"
            for kind, names in guessed.items()
        )
        notes.append(f"{table.name} was read as {'; '.join(kinds)}.")
    encodings = [encoding if fitted is None else encoding.refit(values, fitted) for encoding, values in read]
    return _matrix(encodings, [values for _, values in read], rows, table), encodings


def features_as_trained(
    node_type: NodeType, node: NodeSpec, columns: Mapping[str, Column], trained: Sequence[Encoding], told: list[str]
) -> Features:
    """Encode the columns that a model knows as they were for it. `told` gains what is new in them."""
    rows, table, all_values = len(columns[node.id[0]].cells), node.source.files[0], []
    for place, encoding in zip(counterparts(node_type, feature_names(node), trained, told), trained, strict=True):
        feature = node.features[place]
        if isinstance(feature, Feature):
            own, values = read_feature(columns[feature.column], encoding.kind, encoding, [])
        else:
            own, values = _read_file(encoding.column, feature, rows, table)
        told += surprises(node_type, encoding, own)
        all_values.append(values)
    return _matrix(trained, all_values, rows, table), trained


def feature_names(node: NodeSpec) -> list[str]:
    """Files go by their order, as tomorrow's may have other names."""
    numbers = iter(range(1, len(node.features) + 1))
    return [each.column if isinstance(each, Feature) else f".npy file {next(numbers)}" for each in node.features]


def guess_kind(column: Column) -> str:
    """What at least half of the cells are. A stray word in a column of numbers is then an error, not a category."""
    if is_list(column.cells):
        return "list" if "string" in str(column.cells.type.value_type) else "vector"
    if is_date_type(column.cells) or has_its_date_format(column):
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


def _read_file(name: str, path: Path, rows: int, table: Origin) -> _Read:
    matrix = read_npy(path, rows, table)
    return Vectors(name, "file", matrix.shape[1]), matrix


def read_feature(column: Column, kind: str, trained: Encoding | None, notes: list[str]) -> _Read:
    if kind == "vector":
        matrix, gaps = read_vectors(column)
        return Vectors(column.name, kind, matrix.shape[1], gaps), matrix
    if kind in ("category", "list"):
        return _read_categories(column, kind, trained if isinstance(trained, Categories) else None, notes)
    # A few later rows may not settle what the training rows did. Another separator hints at another locale.
    style, separator = trained.style if isinstance(trained, Scaled) else (None, None)
    style = style if separator == column.separator else None
    otherwise = "train a new model" if trained else f"write the feature as `{{{column.name}: category}}`"
    if kind == "date":
        values, style = read_dates(column, otherwise, style)
    else:
        values, style = read_numbers(column, otherwise, keeps_units=trained is not None, known_style=style)
    _note_if_empty(column, np.isnan(values), notes)
    return Scaled.fit(column.name, kind, values, (style, column.separator)), values


def _read_categories(column: Column, kind: str, trained: Categories | None, notes: list[str]) -> _Read:
    if trained is not None:
        column = replace(column, source=replace(column.source, match_case=trained.match_case))
    if kind == "list":
        text, rows, _ = split_cells(column, notes)
        remedy = "Remove it from `features`, or put it under `references` with `list: true`."
    else:
        text, rows = column.values(), np.arange(len(column.cells))
        remedy = "Remove it from `features`, or make it a node type of its own under `references`."
    limit = MAX_CATEGORIES if trained is None else len(text)
    try:
        values = Coded(*number_values(column, text, limit, remedy, notes, rows), rows)
    except HetaError as error:
        raise HetaError(f"{error} {_advice_on_lists(column) if kind == 'category' else ''}".rstrip()) from None
    _note_if_empty(column, values.numbers < 0, notes)
    return Categories.fit(column.name, kind, values, column.source.match_case), values


def _advice_on_lists(column: Column) -> str:
    if (mark := seems_a_list(column)) is None:
        return ""
    setting = "" if mark == column.source.list_separator else f" and set `list_separator: '{mark}'`"
    return f"If a cell holds several values, write the feature as `{{{column.name}: list}}`{setting}."


def _note_if_empty(column: Column, missing: np.ndarray, notes: list[str]) -> None:
    if missing.all():
        notes.append(f"{column.source.files[0].name}: column {column.name!r} has no values.")


def _matrix(encodings: Sequence[Encoding], columns: Sequence[Any], rows: int, table: Origin) -> np.ndarray | None:
    width = sum(encoding.width for encoding in encodings)
    if not width:
        return None
    if [encoding.kind for encoding in encodings] == ["file"]:
        return columns[0]  # It stays mapped.
    if rows * width * 4 <= psutil.virtual_memory().total:
        with suppress(MemoryError):
            return encode(encodings, columns, rows)
    widest = max(encodings, key=lambda encoding: encoding.width)
    raise HetaError(
        f"{table}: {rows:,} rows of {width:,} features take {rows * width * 4 / 1e9:,.1f} GB, more memory than there "
        f"is. {widest.width:,} of them come from {widest.column!r}. Move columns with many categories from `features` "
        f"to `references`, or give one .npy file alone."
    )
