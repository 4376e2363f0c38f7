"""The first rows of a table, and what they tell of its columns."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.drafting.finding import Found
from heta_pyg.data.names import folded
from heta_pyg.data.tables.ids import NodeIds, key_column
from heta_pyg.data.tables.numbers import without_missing_words
from heta_pyg.data.tables.source import Source
from heta_pyg.data.tables.spec import Key
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.errors import HetaError

SAMPLE_ROWS = 100_000
MAX_COLUMNS = 500


@dataclass
class Sample:
    """`is_whole` if there are no more rows. `left_out` has the reason for each column that is not used, and
    `not_ids` that for each key that was tried as the id.
    """

    name: str
    source: Source
    columns: dict[str, Column]
    rows: int
    is_whole: bool
    left_out: dict[str, str]
    not_ids: dict[Key, str] = field(default_factory=dict)
    _ids: dict[Key, NodeIds | None] = field(default_factory=dict)

    @classmethod
    def of(cls, found: Found, also: str | None) -> Self:
        """`also` is a column to read wherever it stands."""
        spellings = Counter(map(folded, found.header))
        usable = [name for name in found.header if folded(name) and spellings[folded(name)] == 1]
        wanted = list(dict.fromkeys([*usable[:MAX_COLUMNS], *(name for name in usable if name == also)]))
        left_out = dict.fromkeys(found.header, "its name is empty, or is another column's too")
        left_out |= dict.fromkeys(usable, f"only the first {MAX_COLUMNS} columns are drafted")
        for name in wanted:
            del left_out[name]
        table = Table(found.source, [], [], optional=wanted)
        columns = next(table.batches(lambda: SAMPLE_ROWS + 1, is_id=lambda _: False), None)
        if not columns:
            raise HetaError(f"{found.source.files[0]} has no rows.")
        rows = len(next(iter(columns.values())).cells)
        columns = {name: replace(column, cells=column.cells[:SAMPLE_ROWS]) for name, column in columns.items()}
        return cls(found.name, found.source, columns, min(rows, SAMPLE_ROWS), rows <= SAMPLE_ROWS, left_out)

    def values(self, name: str) -> pa.Array:
        """As text, without the missing ones. Empty for cells that are no text, such as lists."""
        try:
            return without_missing_words(self.columns[name].text()).drop_null()
        except HetaError:
            return pa.array([], pa.large_string())

    def distinct(self, name: str) -> int:
        return len(pc.unique(self.values(name)))

    def ids(self, key: Key) -> NodeIds | None:
        """Those of all rows, if these columns name each row once. Nothing else is read beyond the sample."""
        if key not in self._ids:
            try:
                NodeIds.listed_in(self.name, key_column(self.columns, key))
                self._ids[key] = NodeIds.listed_in(self.name, key_column(Table(self.source, key, []).read(), key))
            except HetaError as error:
                self._ids[key], self.not_ids[key] = None, str(error)
        return self._ids[key]
