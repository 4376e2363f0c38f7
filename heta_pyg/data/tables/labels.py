"""The target's labels and splits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.encodings import match_names
from heta_pyg.data.labels import FEW_CLASSES, Labels
from heta_pyg.data.names import MISSING_WORDS, shown
from heta_pyg.data.reading import Reading
from heta_pyg.data.tables.categories import natural_order, number_values
from heta_pyg.data.tables.ids import NodeIds
from heta_pyg.data.tables.links import Linker
from heta_pyg.data.tables.lists import split_cells
from heta_pyg.data.tables.numbers import count_numbers, read_numbers, truth_values, without_missing_words
from heta_pyg.data.tables.table import Column, as_mask, is_list
from heta_pyg.data.user_ids import without_point_zero
from heta_pyg.errors import HetaError, NothingToLearnError
from heta_pyg.rules import FIRST_RULES

MAX_LABELS = 10_000
Groups = Mapping[str, Sequence[str]] | None
_AS_AMOUNTS = "If they are amounts, pass --task regression, or give the label `kind: number`."


def read_labels(column: Column, groups: Groups, reading: Reading, notes: list[str]) -> Labels:
    """A label for each row. Unless `reading` has a kind, the cells decide it."""
    kind = reading.kind or ("category" if groups and not is_list(column.cells) else _guess_kind(column, notes))
    names: list[str] = []
    if kind == "number" and groups:
        raise HetaError(
            f"The label {column.name!r} has `classes`, so it is no amount. Remove them, or ask for classes."
        )
    if kind == "number":
        values = _amounts(column)
    elif kind == "list":
        values, names = _sets(column, groups, notes)
    elif groups:
        values, names = _grouped(column, column.values(), np.arange(len(column.cells)), groups)
    else:
        values, names = _classes(column, notes)
    labels = Labels(str(reading.target), values, None, tuple(names), len(names), kind, column.name)
    if not reading.trains and (names or kind == "number"):
        return labels
    if kind == "number" and not has_label(labels).any():
        raise NothingToLearnError(
            f"{column.source.files[0]}: the label column {column.name!r} has no values. Label some rows."
        )
    if kind != "number" and len(names) < 2:
        found = f"only the class {shown(names[0])}" if names else "no values"
        raise NothingToLearnError(
            f"{column.source.files[0]}: the label column {column.name!r} has {found}. "
            f"Label rows of two classes or more."
        )
    return labels


def has_label(labels: Labels) -> np.ndarray:
    if labels.kind in ("number", None):
        return ~np.isnan(labels.values)
    return (labels.values[:, 0] if labels.kind == "list" else labels.values) >= 0


def _guess_kind(column: Column, notes: list[str]) -> str:
    if is_list(column.cells):
        return "list"
    distinct, table = without_missing_words(pc.unique(column.values())).drop_null(), column.source.files[0].name
    numbers, are_many = count_numbers(distinct), len(distinct) > FEW_CLASSES
    # Among many numbers a stray word is a mistake, which reading them reports. Among a few, it is one more class.
    if numbers and (numbers == len(distinct) or (are_many and numbers > 0.9 * len(distinct))):
        if np.nansum(_amounts(column) % 1) > 0:
            notes.append(
                f"{table}: the label {column.name!r} has fractions, so it is an amount. "
                f"If its values are codes, give it `kind: category`."
            )
            return "number"
        if are_many:
            notes.append(
                f"{table}: the label {column.name!r} has {len(distinct):,} different whole numbers, "
                f"each of which is a class. {_AS_AMOUNTS}"
            )
    elif as_mask(pc.match_substring(distinct, column.source.list_separator)).any():
        notes.append(
            f"{table}: each cell of the label {column.name!r} is one class, also with {column.source.list_separator!r} "
            f"in it. If a cell lists several, give the label `kind: list`."
        )
    return "category"


def _amounts(column: Column) -> np.ndarray:
    return read_numbers(column, otherwise="give the label `kind: category`", keeps_units=True)[0]


def _classes(column: Column, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's class, or -1, and the classes' names."""
    text, table = column.values(), column.source.files[0].name
    distinct = without_missing_words(pc.unique(text)).drop_null()
    are_numbers = count_numbers(distinct) == len(distinct)
    # Among numbers or yes and no, `NA` can only mean missing. Among words, it may be North America.
    if len(distinct) > 1 and (are_numbers or truth_values(distinct) is not None):
        text = without_missing_words(text).fill_null("")
    if (
        are_numbers
        and column.source.rules > FIRST_RULES
        and len(pc.unique(without_point_zero(distinct))) < len(distinct)
    ):
        text = without_point_zero(text)
    remedy = _AS_AMOUNTS if are_numbers else "Group rare classes into one."
    classes, names = number_values(column, text, MAX_LABELS, remedy, notes)
    if doubtful := [name for name in names if name.lower() in MISSING_WORDS]:
        notes.append(f"{table}: the label {doubtful[0]!r} is a class. List it under `missing:` if it means none.")
    if len(names) > max(FEW_CLASSES, (classes >= 0).sum() // 2):
        notes.append(f"{table}: most labels in {column.name!r} occur once, so little can be learned. {remedy}")
    return classes, names


def _grouped(
    column: Column, text: pa.Array, rows: np.ndarray, groups: Mapping[str, Sequence[str]]
) -> tuple[np.ndarray, list[str]]:
    """The class of each value, or -1, and the classes' names, in the order of their names as all classes are."""
    distinct = text.dictionary_encode()
    names = sorted(groups, key=lambda name: natural_order(name.casefold()))
    members = {"": -1} | {value.strip(): number for number, name in enumerate(names) for value in groups[name]}
    places = match_names(distinct.dictionary.to_pylist(), list(members), column.source.match_case)
    places = places[distinct.indices.to_numpy()]
    replace(column, cells=text, rows=rows).refuse(
        places < 0, "which is in none of the `classes`. Add it to one, or list it under `missing:`."
    )
    return np.array(list(members.values()), np.int32)[places], names


def _sets(column: Column, groups: Groups, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """A row of 0 and 1 for each cell, or of -1 for an empty one, and the classes' names."""
    items, rows, present = split_cells(column, notes)
    if groups:
        classes, names = _grouped(column, items, rows, groups)
    else:
        classes, names = number_values(column, items, MAX_LABELS, "Leave out the rare ones.", notes, rows)
    matrix = np.zeros((len(present), len(names)), np.int8)
    matrix[rows[classes >= 0], classes[classes >= 0]] = 1
    matrix[~present] = -1
    return matrix, names


def join_labels(labels: Labels, id_column: Column, nodes: NodeIds, notes: list[str]) -> Labels:
    """Bring labels and their splits from a table of their own into node order."""
    NodeIds.listed_in(nodes.node_type, id_column)  # Refuses two labels for one node.
    linker = Linker("the labels", id_column.source.drop_unknown_ids)
    (numbers,), known = linker.link([(nodes, id_column)])
    linker.finish(notes)
    _, first_rows = np.unique(numbers, return_index=True)
    again = np.delete(np.arange(len(numbers)), first_rows)
    id_column.take(again).refuse(known[again], "a node that an earlier row names in another way. Remove one of them.")
    none = np.nan if labels.kind == "number" else -1
    joined = np.full((len(nodes), *labels.values.shape[1:]), none, labels.values.dtype)
    joined[numbers[known]] = labels.values[known]
    splits = labels.splits and {name: np.sort(numbers[rows[known[rows]]]) for name, rows in labels.splits.items()}
    return replace(labels, values=joined, splits=splits)
