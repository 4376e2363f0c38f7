"""The splits that a table gives: by a column of words, by its files, or by date."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.labels import SPLIT_WORDS, SPLITS
from heta_pyg.data.tables.clock import Clock
from heta_pyg.data.tables.numbers import without_missing_words
from heta_pyg.data.tables.source import FILE_SPLIT
from heta_pyg.data.tables.spec import Split
from heta_pyg.data.tables.table import Column, as_mask
from heta_pyg.errors import NothingToLearnError

Masks = dict[str, np.ndarray]


def read_splits(
    split: Split, column: Column, labelled: np.ndarray, notes: list[str], needs_training: bool, divided: str | None
) -> Masks:
    """Which rows each split has. `divided` names all that a split by date divides, unless the graph is read by time."""
    masks, table = _by_word(column) if split.starts is None else _by_date(split, column), column.source.files[0]
    if needs_training and not (masks["train"] & labelled).any():
        problem = f"has `train` in column {column.name!r}. Mark some."
        if split.starts:
            problem = f"has a {column.name!r} before the dates under `split`. Choose later ones."
        if split.column == FILE_SPLIT:
            problem = "is in a file under `train`. Name one that has labels."
        raise NothingToLearnError(f"{table}: no row with a label {problem}")
    if unused := int((labelled & ~np.logical_or.reduce(list(masks.values()))).sum()):
        notes.append(
            f"{table.name}: column {column.name!r} is empty in {unused:,} of the labelled rows, so no split has them."
        )
    if split.starts and divided:
        notes.append(
            f"{table.name}: the dates in {column.name!r} divide only {divided}. The model still reads all other rows, "
            f"later ones too."
        )
    return masks


def _by_word(column: Column) -> Masks:
    words = without_missing_words(pc.utf8_lower(column.values()))
    masks = {name: as_mask(pc.is_in(words, pa.array(SPLIT_WORDS[name], words.type))) for name in SPLITS}
    in_none = ~np.logical_or.reduce(list(masks.values()))
    column.refuse(in_none & as_mask(words.is_valid()), "which is not a split. Write train, val or test, or nothing.")
    return masks


def _by_date(split: Split, column: Column) -> Masks:
    clock = Clock()
    times = clock.read(column)
    starts = {name: clock.value_of(moment) for name, moment in (split.starts or {}).items()}
    test = starts.get("test", np.inf)
    val = starts.get("val", test)
    return {"train": times < val, "val": (times >= val) & (times < test), "test": times >= test}
