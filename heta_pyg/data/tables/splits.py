"""The splits that a table gives: by a column of words, by its files, or by date."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.labels import SPLIT_WORDS, SPLITS
from heta_pyg.data.tables.dates import read_dates
from heta_pyg.data.tables.numbers import without_missing_words
from heta_pyg.data.tables.source import FILE_SPLIT
from heta_pyg.data.tables.spec import Split
from heta_pyg.data.tables.table import Column, as_mask
from heta_pyg.errors import NothingToLearnError

Masks = dict[str, np.ndarray]


def read_splits(
    split: Split, column: Column, labelled: np.ndarray, notes: list[str], needs_training: bool, of_edges: bool = False
) -> Masks:
    """Which rows each split has."""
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
    if split.starts:
        divided, others = ("these edges", "other ") if of_edges else ("the labels", "")
        notes.append(
            f"{table.name}: the dates in {column.name!r} divide only {divided}. The model still reads every row of "
            f"every {others}table, later ones too."
        )
    return masks


def _by_word(column: Column) -> Masks:
    words = without_missing_words(pc.utf8_lower(column.values()))
    masks = {name: as_mask(pc.is_in(words, pa.array(SPLIT_WORDS[name], words.type))) for name in SPLITS}
    in_none = ~np.logical_or.reduce(list(masks.values()))
    column.refuse(in_none & as_mask(words.is_valid()), "which is not a split. Write train, val or test, or nothing.")
    return masks


def _by_date(split: Split, column: Column) -> Masks:
    seconds, _ = read_dates(column, otherwise="choose another column for the split")
    test = (split.starts or {}).get("test", np.inf)
    val = (split.starts or {}).get("val", test)
    return {"train": seconds < val, "val": (seconds >= val) & (seconds < test), "test": seconds >= test}
