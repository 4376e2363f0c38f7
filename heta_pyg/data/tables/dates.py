"""Dates as people write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.encodings import DAY
from heta_pyg.data.tables.numbers import without_missing_words
from heta_pyg.data.tables.parse_source import SECONDS_SINCE_1970
from heta_pyg.data.tables.table import Column, as_mask
from heta_pyg.data.user_ids import without_point_zero

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIELD = rf"(\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]*)(?:st|nd|rd|th)?"
# Both Python and Arrow read this pattern.
_DATE = (
    rf"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_FIELD}([-/. ]) ?{_FIELD}[-/., ] ?(\d{{1,4}})"
    r"(?:(?:,? +|t)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?[ " + "\u202f" + r"]?([ap]m)?"
    r" ?(?:z|utc|gmt|([-+])(\d\d):?(\d\d)?)?)?$"
)
_PATTERN = re.compile(_DATE)
_SAMPLE_CELLS = 1000
_ORDERS = ("day-first", "month-first")
_SPREADSHEET_1970 = 25_569  # Spreadsheets store a date as a count of days.


def count_dates(text: pa.Array) -> int:
    return int(as_mask(pc.match_substring_regex(text, _DATE)).sum())


def is_date_type(cells: pa.Array) -> bool:
    return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))


def read_dates(column: Column, otherwise: str, known_order: str | None = None) -> tuple[np.ndarray, str | None]:
    """Seconds since 1970, with NaN for what is missing, and the order of day and month if that was settled.

    A time without a zone counts as UTC. `known_order` is taken where the cells allow both. `otherwise` is what to do
    if the column is not meant as dates.
    """
    if is_date_type(column.cells):
        return _seconds(column.cells.cast(pa.timestamp("us"), safe=False)), None
    text = without_missing_words(column.values())
    if pattern := column.source.date_format:
        seconds, present = _by_format(text, pattern), as_mask(text.is_valid())
        # A format at the top of the file need not be that of every column.
        if not np.isnan(seconds).all() or count_dates(text) < present.sum():
            problem = f"which is not a date like {pattern!r}. Correct it or `date_format`, list it under `missing:`"
            column.refuse(present & np.isnan(seconds), f"{problem}, or {otherwise}.")
            return seconds, None
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return _seconds(text.cast(pa.timestamp("us", zone))), None
    distinct = text.dictionary_encode(null_encoding="encode")
    spellings, codes, present = distinct.dictionary.to_pylist(), distinct.indices.to_numpy(), as_mask(text.is_valid())
    orders = [column.source.dates] if column.source.dates else _ORDERS
    readings = {order: np.array([_parse(spelling or "", order) for spelling in spellings])[codes] for order in orders}
    order = min(orders, key=lambda order: (np.isnan(readings[order]).sum(), order != known_order))
    best = readings[order]
    column.refuse(
        present & np.isnan(best),
        f"which is not a date like the others. Write it like 2024-12-31, set `date_format`, list it under `missing:`, "
        f"or {otherwise}.",
    )
    if len(orders) == 1 or any(np.isnan(seconds[present]).any() for seconds in readings.values()):
        return best, order
    if known_order is None:
        column.refuse(
            present & (readings[orders[0]] != readings[orders[1]]),
            "where the day or the month may come first. Set `dates: day-first` or `dates: month-first`.",
        )
    return best, known_order


def has_its_date_format(column: Column) -> bool:
    """Whether the first cells are all dates in the table's format, if that is strict enough to tell."""
    pattern = column.source.date_format or ""
    if "%d" not in pattern:
        return False
    text = without_missing_words(column.take(np.arange(min(len(column.cells), _SAMPLE_CELLS))).values()).drop_null()
    is_too_short = (pc.max(pc.utf8_length(text)).as_py() or 0) < _digits_of(pattern) - 1
    return bool(len(text)) and not is_too_short and not np.isnan(_by_format(text, pattern)).any()


def _digits_of(pattern: str) -> int:
    """How many a date has, if the format gives nothing but digits."""
    return len(datetime(2024, 12, 31).strftime(pattern)) if re.fullmatch(r"(%[YymdjHMS])+", pattern) else 0


def _by_format(text: pa.Array, pattern: str) -> np.ndarray:
    distinct, digits = without_point_zero(text).dictionary_encode(null_encoding="encode"), _digits_of(pattern)
    # As a number, 050101 has lost its first zero. strptime would read 50101 as a day of 2050.
    lost_zeros = 0 if not digits or pattern.startswith("%Y") else 3 if pattern.startswith("%y") else 1

    def parse(cell: str | None) -> float:
        if cell is None or (digits and not digits - lost_zeros <= len(cell) <= digits):
            return np.nan
        try:
            if pattern == SECONDS_SINCE_1970:
                return datetime.fromtimestamp(float(cell), UTC).timestamp()
            moment = datetime.strptime(cell.zfill(digits), pattern)
        except (ValueError, OverflowError, OSError):
            return np.nan
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    return np.array(list(map(parse, distinct.dictionary.to_pylist())), np.float64)[distinct.indices.to_numpy()]


def _seconds(times: pa.Array) -> np.ndarray:
    return times.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) / 1e6


def _parse(text: str, order: str) -> float:
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        return (float(text) - _SPREADSHEET_1970) * DAY
    if not (match := _PATTERN.match(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.lower()))):
        return np.nan
    first, mark, second, third, hour, minute, seconds, half, sign, zone_hours, zone_minutes = match.groups()
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif second.isalpha() or (first.isdigit() and (order == "day-first" or mark == ".")):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    if len(year) not in (2, 4):
        return np.nan
    try:
        moment = datetime(
            int(year) if len(year) > 2 else 1969 + (int(year) - 69) % 100,
            int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
            int(day),
            int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0),
            int(minute or 0),
            tzinfo=UTC,
        )
    except ValueError:
        return np.nan
    offset = (int(zone_hours or 0) * 3600 + int(zone_minutes or 0) * 60) * (-1 if sign == "-" else 1)
    return moment.timestamp() + float((seconds or "0").replace(",", ".")) - offset
