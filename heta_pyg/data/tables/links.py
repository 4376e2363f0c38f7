"""Reading the rows of a table that refer to nodes, and accounting for each row that is left out."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heta_pyg.data.names import shown
from heta_pyg.data.pairs import places_by_value
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.ids import EMPTY, UNKNOWN, NodeIds, key_column
from heta_pyg.data.tables.lists import split_cells
from heta_pyg.data.tables.spec import EdgeSpec
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.errors import HetaError

BATCH_ROWS = 1 << 18
MAX_RELATIONS = 5000
# `(sources, destinations)`.
Pieces = list[tuple[np.ndarray, np.ndarray]]


class Linker:
    """Looks up ids batch by batch. `finish` then refuses, or tells of, the rows that found no node."""

    def __init__(self, what: str, drop_unknown: bool) -> None:
        self.what, self.drop_unknown = what, drop_unknown
        self.rows = self.unknown = self.empty = 0
        self.first_unknown = self.first_empty = self.expected = ""

    def link(self, ends: Sequence[tuple[NodeIds, Column]]) -> tuple[list[np.ndarray], np.ndarray]:
        """The node numbers in each column, and which rows have all of them."""
        numbers = [ids.numbers(column) for ids, column in ends]
        for (ids, column), found in zip(ends, numbers, strict=True):
            if not self.first_unknown and (found == UNKNOWN).any():
                self.first_unknown = _describe_unknown(ids, column, int((found == UNKNOWN).argmax()))
                example = f"such as {shown(ids.ids[0].as_py())}" if len(ids) else "whose table has no rows"
                self.expected = f"the `id` of {ids.node_type!r}, {example}"
            if not self.first_empty and (found == EMPTY).any():
                self.first_empty = column.describe(int((found == EMPTY).argmax()))
        lowest = np.minimum.reduce(numbers)
        self.rows += len(lowest)
        self.unknown += int((lowest == UNKNOWN).sum())
        self.empty += int((lowest == EMPTY).sum())
        return numbers, lowest >= 0

    def finish(self, notes: list[str]) -> None:
        of_all = f"of the {self.rows:,} rows for {self.what}"
        if self.unknown and not self.drop_unknown:
            remedy = "Add those nodes, or set `unknown_ids: drop` to leave these rows out."
            if 2 * self.unknown > self.rows - self.empty:
                remedy = f"That is most of them, so check that this column holds {self.expected}."
            raise HetaError(f"{self.first_unknown}. Unknown ids are in {self.unknown:,} {of_all}. {remedy}")
        if self.unknown:
            notes.append(f"Dropped {self.unknown:,} {of_all} for an unknown id, such as {self.first_unknown}.")
        if self.empty:
            notes.append(f"Left out {self.empty:,} {of_all} for a missing id, such as {self.first_empty}.")


@dataclass(frozen=True)
class ReadEdges:
    """One entry's edges, by the name of their relation.

    Attributes:
        columns: The label, the split and the time, if they were asked for.
        rows: With those, each edge's place in them.
    """

    edge: EdgeSpec
    pieces: dict[str, Pieces]
    columns: Mapping[str, Column]
    rows: Mapping[str, np.ndarray]

    def relations(self) -> list[EdgeType]:
        """With their reverses."""
        return [relation for name in self.pieces for relation in self.edge.relations(name)]

    def rows_of(self, relation: EdgeType) -> np.ndarray:
        is_forward = relation[1] in self.pieces and relation == self.edge.relations(relation[1])[0]
        return self.rows.get(relation[1] if is_forward else relation[1].removeprefix("rev_"), np.empty(0, np.int64))


def read_edges(
    table: Table, edge: EdgeSpec, ids: Mapping[NodeType, NodeIds], kept: Sequence[str], notes: list[str]
) -> ReadEdges:
    """Unless some columns are to be `kept`, only one batch is ever held as text."""
    file, ends = table.source.files[0], [ids[end.node_type] for end in edge.ends]
    what = (
        f"the relations in {edge.name!r}"
        if edge.is_named_by_column
        else repr(relation_name(edge.relations(edge.name)[0]))
    )
    names = NodeIds.to_be_met(edge.name)
    linker = Linker(what, table.source.drop_unknown_ids)
    pieces: dict[int, Pieces] = {}
    places: dict[int, np.ndarray] = {}
    columns: dict[str, Column] = {}

    def batch_rows() -> int:
        if kept:
            return sys.maxsize
        # A type that gains ids is indexed anew for each batch. Batches at least as long as it keep the time linear.
        return max(BATCH_ROWS, *(0 if each.closed else len(each) for each in ends))

    for columns in table.batches(batch_rows, is_id=lambda word: any(each.is_listed(word) for each in ends)):
        keys = _one_key_a_row(edge, columns, notes)
        numbers, whole = linker.link(list(zip([*ends, names], keys, strict=False)))
        if len(names) > MAX_RELATIONS:
            raise HetaError(
                f"{file}: column {edge.name!r} passes the limit of {MAX_RELATIONS:,} relations. "
                f"Check that it is the right column, or give `relation` one name."
            )
        linked = np.flatnonzero(whole)
        for number, some in places_by_value(numbers[2][linked]) if edge.is_named_by_column else [(0, slice(None))]:
            rows = linked[some]
            pieces.setdefault(number, []).append((numbers[0][rows], numbers[1][rows]))
            if kept:
                places[number] = rows if keys[0].rows is None else keys[0].rows[rows]
    linker.finish(notes)
    if not linker.rows:
        notes.append(f"{file.name} has no rows, so there are no edges for {what}.")
    number_of = {edge.name: 0}
    if edge.is_named_by_column:
        notes += names.doubts("relations")
        by_name = zip(names.sorted_ids().to_pylist(), np.argsort(names.places_when_sorted()).tolist(), strict=True)
        number_of = {name: number for name, number in by_name if number in pieces}
    return ReadEdges(
        edge,
        {name: pieces.get(number, []) for name, number in number_of.items()},
        {name: columns[name] for name in kept if name in columns},
        {name: places[number] for name, number in number_of.items() if number in places},
    )


def _one_key_a_row(edge: EdgeSpec, columns: Mapping[str, Column], notes: list[str]) -> list[Column]:
    """The two ends, and any column of relations. A row comes again for each value of a list in it."""
    keys = [key_column(columns, end.key) for end in edge.ends]
    keys += [columns[edge.name]] if edge.is_named_by_column else []
    for place in (place for place, end in enumerate(edge.ends) if end.is_list):
        # Whether a word stands for none is for the node table to say first.
        items, rows, _ = split_cells(replace(keys[place], source=replace(keys[place].source, missing=())), notes)
        keys = [key.take(rows) for key in keys]
        keys[place] = replace(keys[place], cells=items)
    return keys


def _describe_unknown(ids: NodeIds, column: Column, index: int) -> str:
    similar = ids.lookalike(column.text()[index].as_py())
    hint = f" (ids are compared as text, and there is {shown(similar)})" if similar else ""
    return f"{column.describe(index)}, which is no id of {ids.node_type!r}{hint}"
