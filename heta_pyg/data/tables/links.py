"""Reading the rows of a table that refer to nodes, and accounting for each row that is left out."""

from collections.abc import Sequence

import numpy as np

from heta_pyg.data.names import shown
from heta_pyg.data.tables.ids import EMPTY, UNKNOWN, NodeIds
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.errors import HetaError

BATCH_ROWS = 1 << 18


class Linker:
    """Looks up ids batch by batch. `finish` then refuses, or tells of, the rows that found no node."""

    def __init__(self, what: str, drop_unknown: bool) -> None:
        self.what, self.drop_unknown = what, drop_unknown
        self.rows = self.unknown = self.empty = 0
        self.first_unknown = self.first_empty = ""

    def link(self, ends: Sequence[tuple[NodeIds, Column]]) -> tuple[list[np.ndarray], np.ndarray]:
        """The node numbers in each column, and which rows have all of them."""
        numbers = [ids.numbers(column) for ids, column in ends]
        for (ids, column), found in zip(ends, numbers, strict=True):
            if not self.first_unknown and (found == UNKNOWN).any():
                self.first_unknown = _describe_unknown(ids, column, int((found == UNKNOWN).argmax()))
            if not self.first_empty and (found == EMPTY).any():
                self.first_empty = f"{column.place(int((found == EMPTY).argmax()))}: column {column.name!r} is empty"
        lowest = np.minimum.reduce(numbers)
        self.rows += len(lowest)
        self.unknown += int((lowest == UNKNOWN).sum())
        self.empty += int((lowest == EMPTY).sum())
        return numbers, lowest >= 0

    def finish(self, notes: list[str]) -> None:
        of_all = f"of the {self.rows:,} rows for {self.what}"
        if self.unknown and not self.drop_unknown:
            raise HetaError(
                f"{self.first_unknown}. Unknown ids are in {self.unknown:,} {of_all}. "
                f"Add those nodes, or set `unknown_ids: drop` to leave these rows out."
            )
        if self.unknown:
            notes.append(f"Dropped {self.unknown:,} {of_all} for an unknown id, such as {self.first_unknown}.")
        if self.empty:
            notes.append(f"Left out {self.empty:,} {of_all} for an empty id, such as {self.first_empty}.")


def read_edges(
    table: Table, what: str, ends: Sequence[tuple[NodeIds, str]], notes: list[str]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`(sources, destinations)` in pieces. Only one batch is ever held as text."""
    linker, pieces = Linker(what, table.source.drop_unknown_ids), []
    # A type that gains ids is indexed anew for each batch. Batches at least as long as it keep the time linear.
    for columns in table.batches(lambda: max(BATCH_ROWS, *(0 if ids.closed else len(ids) for ids, _ in ends))):
        (sources, destinations), whole = linker.link([(ids, columns[name]) for ids, name in ends])
        pieces.append((sources[whole], destinations[whole]))
    linker.finish(notes)
    if not linker.rows:
        notes.append(f"{table.source.files[0].name} has no rows, so {what} has no edges.")
    return pieces


def _describe_unknown(ids: NodeIds, column: Column, index: int) -> str:
    value = column.text()[index].as_py()
    similar = ids.lookalike(value)
    hint = f" (ids are compared as text, and there is {shown(similar)})" if similar else ""
    return (
        f"{column.place(index)}: column {column.name!r} has {shown(value)}, which is no id of {ids.node_type!r}{hint}"
    )
