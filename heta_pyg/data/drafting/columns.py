"""Whether a column makes a feature or a label, and of which kind."""

import numpy as np
import pyarrow.compute as pc

from heta_pyg.data.drafting import words
from heta_pyg.data.drafting.sample import Sample
from heta_pyg.data.labels import FEW_CLASSES, SPLIT_WORDS
from heta_pyg.data.tables.features import guess_kind, read_feature
from heta_pyg.data.tables.lists import seems_a_list, split_cells
from heta_pyg.data.tables.numbers import count_numbers, read_numbers
from heta_pyg.errors import HetaError

# Far below the reader's limit, as later rows may have more, and as each takes a column.
MOST_CATEGORIES = 200
_FREE_TEXT_CHARACTERS = 50


class UnusableError(HetaError):
    """The message is the reason, to follow the column's name."""


def feature_kind(sample: Sample, name: str) -> str:
    """The reader itself tries the sample, so that it does not refuse the draft."""
    if words.is_named_like_a_key(name):
        raise UnusableError("an id, which names no table here")
    try:
        kind = _kind_of(sample, name)
        if kind in ("category", "list"):
            _check_categories(sample, name, kind)
        _, values = read_feature(sample.columns[name], kind, None, [])
    except UnusableError:
        raise
    except HetaError as error:
        raise UnusableError(str(error).split(f"column {name!r} ", 1)[-1].rstrip(".")) from None
    if kind != "vector" and not sample.columns[name].cells.type.num_fields and sample.distinct(name) < 2:
        raise UnusableError("empty, or the same in every row")
    if kind == "number" and sample.rows > FEW_CLASSES and (np.diff(values) == 1).all():
        raise UnusableError("it counts the rows")
    return kind


def label_kind(sample: Sample, name: str, is_a_key: bool) -> str:
    column = sample.columns[name]
    kind = _kind_of(sample, name)
    if kind in ("date", "vector"):
        raise HetaError(f"--label {name} holds {kind}s. Choose a column of classes or of amounts.")
    is_mostly_distinct = 2 * sample.distinct(name) > len(sample.values(name)) > FEW_CLASSES
    if kind == "category" and is_mostly_distinct:
        raise HetaError(f"--label {name} holds free text, names or ids. Choose a column whose values recur.")
    if kind != "number" or is_a_key or words.is_named_like_a_key(name):
        return "list" if kind == "list" else "category"
    amounts, _ = read_numbers(column, otherwise="choose another label")
    return "number" if np.nansum(amounts % 1) > 0 or sample.distinct(name) > FEW_CLASSES else "category"


def is_a_split(sample: Sample, name: str) -> bool:
    found = set(pc.unique(pc.utf8_lower(sample.values(name))).to_pylist())
    return len(found) > 1 and "train" in found and found <= {word for each in SPLIT_WORDS.values() for word in each}


def could_name_things(sample: Sample, name: str) -> bool:
    """Whether a column could hold the ids of a type that has no table."""
    values = sample.values(name)
    if sample.distinct(name) < 2 or sample.distinct(name) == len(values):
        return False
    if words.is_named_like_a_key(name):
        return True
    return not count_numbers(values[:100]) and _kind_of(sample, name) == "category" and not _is_long(sample, name)


def _kind_of(sample: Sample, name: str) -> str:
    column = sample.columns[name]
    kind = guess_kind(column)
    if kind == "category" and not _is_long(sample, name, 4) and seems_a_list(column) == column.source.list_separator:
        return "list"
    return "category" if kind == "number" and words.is_named_like_a_code(name) else kind


def _is_long(sample: Sample, name: str, times: int = 1) -> bool:
    return (pc.mean(pc.utf8_length(sample.values(name))).as_py() or 0) > times * _FREE_TEXT_CHARACTERS


def _check_categories(sample: Sample, name: str, kind: str) -> None:
    values = split_cells(sample.columns[name], [])[0] if kind == "list" else sample.values(name)
    distinct = len(pc.unique(values))
    if 2 * distinct > len(values) > 1 or (kind == "category" and _is_long(sample, name)):
        raise UnusableError("free text, names or ids")
    if distinct > MOST_CATEGORIES:
        raise UnusableError(f"more than {MOST_CATEGORIES} values; under `references` they could be a type of their own")
