"""Reading a table of a SQLite file in blocks. The file is opened read-only, and every name is quoted."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.names import folded, shown
from heta_pyg.data.tables.frame_file import as_column
from heta_pyg.data.tables.source import DatabaseTable
from heta_pyg.errors import HetaError, choices

SQLITE_MARK = b"SQLite format 3\0"
BLOCK_CELLS = 1 << 17
Names = tuple[str, ...]


class SqliteFile:
    separator = None

    def __init__(self, path: Path, table: str | None, encoding: str | None) -> None:
        self.encoding = encoding
        with opened(path) as database:
            self.origin = DatabaseTable(path, _find_table(path, table_names(database), table))
            described = database.execute(f"SELECT * FROM {_quoted(self.origin.table)} LIMIT 0").description
        self.header = [column[0] for column in described]

    def blocks(self, positions: Mapping[str, int]) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """The columns at these positions, and the rows' numbers from 1."""
        selected = [_quoted(self.header[index]) for index in positions.values()] or ["NULL"]
        with opened(self.origin.path) as database:
            if encoding := self.encoding:
                database.text_factory = lambda text: text.decode(encoding)
            # An index would give the rows in another order for other columns.
            cursor = database.execute(f"SELECT {', '.join(selected)} FROM {_quoted(self.origin.table)} NOT INDEXED")
            row = 1
            while rows := cursor.fetchmany(1 + BLOCK_CELLS // len(selected)):
                columns = map(_plain, zip(*rows, strict=True))
                yield pa.table(dict(zip(positions, columns, strict=False))), np.arange(row, row + len(rows))
                row += len(rows)


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(_connect(path)) as database:
            database.execute("PRAGMA trusted_schema = OFF")
            yield database
    except (sqlite3.Error, UnicodeError) as error:
        is_text = isinstance(error, UnicodeError) or "decode" in str(error)
        remedy = "Name the encoding of its text with `encoding:`."
        remedy = remedy if is_text else "Close programs that write to it, or copy or export it again."
        raise HetaError(f"Cannot read the database {path}: {shown(str(error))}. {remedy}") from error


def table_names(database: sqlite3.Connection, kinds: Sequence[str] = ("table", "view")) -> list[str]:
    listed = database.execute("SELECT name, type FROM sqlite_master ORDER BY name")
    return [name for name, kind in listed if kind in kinds and not name.startswith("sqlite_")]


def primary_key(origin: DatabaseTable) -> Names:
    with opened(origin.path) as database:
        rows = database.execute("SELECT name FROM pragma_table_info(?) WHERE pk ORDER BY pk", [origin.table])
        return tuple(name for (name,) in rows)


def foreign_keys(origin: DatabaseTable) -> list[tuple[Names, str, Names]]:
    """For each: its columns, the other table, and any columns that it names there."""
    query, keys = 'SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?) ORDER BY id, seq', []
    with opened(origin.path) as database:
        for (_, table), rows in groupby(database.execute(query, [origin.table]), key=lambda row: row[:2]):
            _, _, own, theirs = zip(*rows, strict=True)
            keys.append((own, table, theirs if all(theirs) else ()))
    return keys


def _connect(path: Path) -> sqlite3.Connection:
    with path.open("rb") as file:
        uses_a_log = file.read(19)[18:] == b"\x02"
    # Without its log such a file is whole and unused. SQLite would still make one, and fail in a read-only folder.
    is_at_rest = uses_a_log and not Path(f"{path.resolve()}-wal").exists()
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&immutable={int(is_at_rest)}", uri=True)


def _find_table(path: Path, names: list[str], wanted: str | None) -> str:
    if not names:
        raise HetaError(f"The database {path} has no tables. Export it again.")
    if wanted is None and len(names) > 1:
        raise HetaError(f"{path} is a database. Name one of its tables with `table:`. {choices('', names)}")
    matches = [name for name in names if wanted in (None, name)] or [
        n for n in names if folded(n) == folded(wanted or "")
    ]
    if len(matches) != 1:
        raise HetaError(f"The database {path} has no table {wanted!r}. {choices(str(wanted), names)}")
    return matches[0]


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _plain(values: Sequence[Any]) -> pa.Array:
    """Blobs, which as keys are mostly UUIDs, become hexadecimal digits."""
    if bytes in set(map(type, values)):
        values = [value.hex() if isinstance(value, bytes) else value for value in values]
    return as_column(values)
