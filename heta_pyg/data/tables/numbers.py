"""Numbers as people write them: with a decimal comma, grouped digits, a currency or a percent sign."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import MISSING_WORDS
from heta_pyg.data.tables.table import Column, as_mask

TRUE_WORDS = ("true", "t", "yes", "y", "1")
_FALSE_WORDS = ("false", "f", "no", "n", "0")
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_SPACES = "[ '\u2019\u00a0\u202f\u2009]"


def without_missing_words(text: pa.Array) -> pa.Array:
    """Null for the usual ways to write that a number or a date is missing."""
    return pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(MISSING_WORDS, text.type)), None, text)


def truth_values(text: pa.Array) -> np.ndarray | None:
    """1, 0 and NaN, if every cell that is not null says yes or no."""
    lower = pc.ascii_lower(text)
    yes, no = (as_mask(pc.is_in(lower, pa.array(words, text.type))) for words in (TRUE_WORDS, _FALSE_WORDS))
    return np.where(yes | no, yes, np.nan) if (yes | no).sum() == len(text) - text.null_count else None


def count_numbers(text: pa.Array) -> int:
    return max(int(np.count_nonzero(~np.isnan(_parse(text, decimal)))) for decimal in _MARKS)


def read_numbers(
    column: Column, otherwise: str, keeps_units: bool = False, known_style: str | None = None
) -> tuple[np.ndarray, str | None]:
    """float64, with NaN for what is missing, and the decimal mark if the cells have any marks.

    Args:
        otherwise: What to do if the column is not meant as numbers.
        keeps_units: Whether a factor common to all the numbers matters.
        known_style: The decimal mark to take where the cells allow both.
    """
    kind, style = column.cells.type, None
    if (pa.types.is_integer(kind) or pa.types.is_floating(kind)) and not column.source.missing:
        numbers = column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    else:
        text = without_missing_words(column.values())
        truths = truth_values(text)
        numbers, style = (
            _from_text(column, text, otherwise, keeps_units, known_style) if truths is None else (truths, None)
        )
        style = style if pc.any(pc.match_substring_regex(text, "[.,]")).as_py() else None
    column.refuse(np.isinf(numbers), "which is not a finite number. Correct it, or leave the cell empty.")
    return numbers, style


def _from_text(
    column: Column, text: pa.Array, otherwise: str, keeps_units: bool, known_style: str | None
) -> tuple[np.ndarray, str]:
    # Typed columns become text with a point, whatever the files beside them use.
    declared = column.source.decimal if pa.types.is_large_string(column.cells.type) else "point"
    usual = declared or known_style or ("comma" if column.separator == ";" else "point")
    present = as_mask(text.is_valid())
    if usual == "point" and (plain := _parse_plain(text)) is not None:
        return plain, usual
    styles = [usual] if declared else [usual, *(_MARKS.keys() - {usual})]
    readings = {style: _parse(text, style) for style in styles}
    failures = {style: present & np.isnan(numbers) for style, numbers in readings.items()}
    best = min(styles, key=lambda style: failures[style].sum())
    column.refuse(
        failures[best],
        f"which is not a number with a decimal {best}. Correct it, list it under `missing:`, or {otherwise}.",
    )
    if len(styles) == 2 and known_style is None and not any(wrong.any() for wrong in failures.values()):
        differs = present & (readings["point"] != readings["comma"])
        grouped = as_mask(pc.match_substring(text, _MARKS[usual][1]))
        # If every number has the mark, the two readings differ by one factor, which standardising removes.
        if keeps_units or (present & ~differs & (readings[usual] != 0)).any():
            column.refuse(
                differs & grouped,
                "where the mark may be a decimal one or may group thousands. Set `decimal: point` or `decimal: comma`.",
            )
    return readings[best], best


def _parse_plain(text: pa.Array) -> np.ndarray | None:
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _parse(text: pa.Array, decimal: str) -> np.ndarray:
    """NaN for what is not a number in this style."""
    mark, group = _MARKS[decimal]
    text = pc.replace_substring(text, "\u2212", "-")
    text = pc.replace_substring_regex(text, r"^\((.*)\)$|^([^-]+)-$", r"-\1\2")  # Accountants' negative numbers.
    percent = as_mask(pc.ends_with(text, "%"))
    text = pc.replace_substring_regex(text, rf"{_SPACES}?(\p{{Sc}}|%$){_SPACES}?|^'", "")
    whole = rf"(\d+|[1-9]\d{{0,2}}((([{group}]|{_SPACES})\d{{2,3}})*([{group}]|{_SPACES})\d{{3}}))"
    valid = pc.match_substring_regex(text, rf"^[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$")
    digits = pc.replace_substring_regex(pc.if_else(valid, text, None), rf"[{group}]|{_SPACES}|^\+", "")
    numbers = pc.replace_substring(digits, mark, ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(percent, numbers / 100, numbers)
