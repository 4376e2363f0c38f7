"""Where a table is, and how its cells are written."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from heta_pyg.rules import CURRENT_RULES

# Columns that every table has beside its own. Messages show these names, and no header can spell them.
ROW_NUMBER, FILE_SPLIT = "row number\0", "split of the file\0"


@dataclass(frozen=True)
class DatabaseTable:
    """A table or view of a SQLite file."""

    path: Path
    table: str

    @property
    def name(self) -> str:
        return f"{self.path.name}, table {self.table}"

    def __str__(self) -> str:
        return f"{self.path}, table {self.table}"


@dataclass(frozen=True)
class Frame:
    """A pandas or Arrow table that stands in for a file."""

    name: str = field(compare=False)
    content: Any = field(compare=False)
    identity: int

    def __str__(self) -> str:
        return self.name


Origin = Path | DatabaseTable | Frame


@dataclass(frozen=True)
class Source:
    """The files of one table, and how to read them. None means that it is found from the content.

    Attributes:
        splits: The split of each file, if the files are the splits.
        columns: The names, for files without a header.
    """

    files: tuple[Origin, ...]
    splits: tuple[str, ...] = ()
    columns: tuple[str, ...] | None = None
    encoding: str | None = None
    separator: str | None = None
    list_separator: str = "|"
    decimal: str | None = None
    dates: str | None = None
    date_format: str | None = None
    missing: tuple[str, ...] = ()
    match_case: bool = False
    ragged: bool = False
    drop_unknown_ids: bool = False
    drop_missing_times: bool = False
    rules: int = CURRENT_RULES

    def shares_a_file_with(self, other: "Source") -> bool:
        return not set(map(_resolved, self.files)).isdisjoint(map(_resolved, other.files))


def _resolved(origin: Origin) -> Origin:
    if isinstance(origin, DatabaseTable):
        return DatabaseTable(origin.path.resolve(), origin.table.casefold())
    return origin.resolve() if isinstance(origin, Path) else origin
