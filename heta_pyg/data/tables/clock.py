"""Reading the columns that say when, as dates or all as plain numbers."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from heta_pyg.data.tables.dates import is_date_type, read_dates
from heta_pyg.data.tables.numbers import count_numbers, read_numbers, without_missing_words
from heta_pyg.data.tables.parse_source import SECONDS_SINCE_1970
from heta_pyg.data.tables.spec import Moment
from heta_pyg.data.tables.table import Column
from heta_pyg.errors import HetaError

_OTHERWISE = "choose another column for the time"
# As 20241231, or as a spreadsheet counts days.
_DIGITS_OF_A_DATE = r"^(\d{8}|\d{5}(\.\d+)?)$"


@dataclass
class Clock:
    """Holds all times of one graph to one kind.

    Attributes:
        are_dates: Seconds since 1970, and not numbers in the user's own unit. None until a column has told.
    """

    are_dates: bool | None = None
    first: str = "the model's data"
    takes_seconds: bool = False

    def read(self, column: Column) -> np.ndarray:
        """NaN where a cell is empty."""
        self.takes_seconds |= column.source.date_format == SECONDS_SINCE_1970
        are_dates = self._has_dates(column)
        times = (
            read_dates(column, _OTHERWISE)[0] if are_dates else read_numbers(column, _OTHERWISE, keeps_units=True)[0]
        )
        if not np.isnan(times).all():
            self._agree(are_dates, f"column {column.name!r} of {column.source.files[0].name}")
        return times

    def read_whole(self, column: Column, notes: list[str]) -> np.ndarray:
        """A row with no time is refused, or on request is after all times: infinite."""
        times = self.read(column)
        missing = np.isnan(times)
        if not column.source.drop_missing_times:
            column.refuse(
                missing,
                f"so nothing tells when the row became known ({missing.sum():,} such rows in all). "
                f"Fill in their times, or set `missing_times: drop` to leave them out.",
            )
        if missing.any():
            notes.append(f"Dropped {missing.sum():,} rows with no time, such as {column.place(int(missing.argmax()))}.")
        return np.where(missing, np.inf, times)

    def value_of(self, moment: Moment) -> float:
        if moment.is_date or not self.takes_seconds:
            self._agree(moment.is_date, moment.place)
        return moment.value

    def _has_dates(self, column: Column) -> bool:
        if is_date_type(column.cells) or column.source.date_format:
            return True
        distinct = without_missing_words(pc.unique(column.values())).drop_null()
        if 2 * count_numbers(distinct) < len(distinct):
            return True
        if self.are_dates is False or not pc.all(pc.match_substring_regex(distinct, _DIGITS_OF_A_DATE)).as_py():
            return False
        try:
            read_dates(column, _OTHERWISE)
        except HetaError:
            return False
        return True

    def _agree(self, are_dates: bool, what: str) -> None:
        if self.are_dates is None:
            self.are_dates, self.first = are_dates, what
        if are_dates != self.are_dates:
            dated, numbered = (what, self.first) if are_dates else (self.first, what)
            raise HetaError(
                f"The times cannot be compared: {dated} has dates, and {numbered} plain numbers. Write them alike, or "
                f"say what the numbers are with `date_format`, such as '%Y' for years or '%s' for seconds since 1970."
            )
