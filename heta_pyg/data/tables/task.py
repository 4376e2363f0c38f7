"""The target's labels and splits."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.labels import SPLITS
from heta_pyg.data.tables.categories import number_values
from heta_pyg.data.tables.ids import NodeIds
from heta_pyg.data.tables.links import Linker
from heta_pyg.data.tables.names import shown
from heta_pyg.data.tables.numbers import MISSING_WORDS, count_numbers, truth_values, without_missing_words
from heta_pyg.data.tables.table import Column, as_mask
from heta_pyg.errors import HetaError
from heta_pyg.kernels.hashing import key_of, shuffled

MAX_LABELS = 10_000
_SPLIT_WORDS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}


def read_labels(column: Column, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's class, or -1, and the classes' names."""
    text, table = column.values(), column.source.files[0]
    distinct = without_missing_words(pc.unique(text)).drop_null()
    # Among numbers or yes and no, `NA` can only mean missing. Among words, it may be North America.
    if len(distinct) > 1 and (truth_values(distinct) is not None or count_numbers(distinct) == len(distinct)):
        text = without_missing_words(text).fill_null("")
    remedy = "A label is a class: group amounts into ranges, and rare classes into one."
    labels, names = number_values(column, text, MAX_LABELS, remedy, notes)
    if len(names) < 2:
        found = f"only the class {shown(names[0])}" if names else "no values"
        raise HetaError(f"{table}: the label column {column.name!r} has {found}. Label rows of two classes or more.")
    if doubtful := [name for name in names if name.lower() in MISSING_WORDS]:
        notes.append(f"{table.name}: the label {doubtful[0]!r} is a class. List it under `missing:` if it means none.")
    if len(names) > max(20, (labels >= 0).sum() // 2):
        notes.append(f"{table.name}: most labels in {column.name!r} occur once, so little can be learned. {remedy}")
    return labels, names


def join_labels(labels: np.ndarray, id_column: Column, nodes: NodeIds, notes: list[str]) -> np.ndarray:
    """Bring labels from a table of their own into node order."""
    NodeIds.listed_in(nodes.node_type, id_column)  # Refuses two labels for one node.
    linker = Linker("the labels", id_column.source.drop_unknown_ids)
    (numbers,), known = linker.link([(nodes, id_column)])
    linker.finish(notes)
    joined = np.full(len(nodes), -1, np.int32)
    joined[numbers[known]] = labels[known]
    return joined


def read_splits(column: Column, labels: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    words = without_missing_words(pc.utf8_lower(column.values()))
    masks = {name: as_mask(pc.is_in(words, pa.array(_SPLIT_WORDS[name], words.type))) for name in SPLITS}
    in_none, table = ~np.logical_or.reduce(list(masks.values())), column.source.files[0]
    column.refuse(in_none & as_mask(words.is_valid()), "which is not a split. Write train, val or test, or nothing.")
    if not (masks["train"] & (labels >= 0)).any():
        raise HetaError(f"{table}: no row with a label has `train` in column {column.name!r}. Mark some.")
    if unused := int((in_none & (labels >= 0)).sum()):
        notes.append(
            f"{table.name}: column {column.name!r} is empty in {unused:,} of the labelled rows, so no split has them."
        )
    return {name: np.flatnonzero(mask) for name, mask in masks.items()}


def seeded_splits(nodes: NodeIds, labels: np.ndarray) -> dict[str, np.ndarray]:
    """80, 10 and 10 percent of the labelled nodes. Sorting the table another way does not change them."""
    by_id = pc.sort_indices(nodes.ids).to_numpy().astype(np.int64)
    labelled = by_id[labels[by_id] >= 0]
    labelled = labelled[shuffled(np.arange(len(labelled)), key_of("table split"))]
    tenth = (len(labelled) + 5) // 10
    test, val, train = np.split(labelled, [tenth, 2 * tenth])
    return {"train": train, "val": val, "test": test}
