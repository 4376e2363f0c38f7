"""The nodes that tables are asked about, with their labels, splits and times."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from heta_pyg.data.labels import Labels
from heta_pyg.data.reading import Reading
from heta_pyg.data.tables.clock import Clock
from heta_pyg.data.tables.ids import NodeIds, key_column
from heta_pyg.data.tables.labels import has_label, join_labels, read_labels
from heta_pyg.data.tables.links import Linker
from heta_pyg.data.tables.source import Source
from heta_pyg.data.tables.spec import Label, NodeSpec, Split
from heta_pyg.data.tables.splits import read_splits
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.data.times import Moments
from heta_pyg.data.timing import with_splits_by_time
from heta_pyg.errors import HetaError, NothingToLearnError

Columns = Mapping[str, Column]


def open_for_task(source: Source, wanted: list[str], for_task: list[str], reading: Reading, notes: list[str]) -> Table:
    """Only files that are trained on must have the task's columns. A competition's test file has no label."""
    table = Table(source, wanted, notes, optional=for_task)
    try:
        table.require(for_task if reading.trains else [], but_in=("test",))
    except HetaError as error:
        raise NothingToLearnError(str(error)) from None
    return table


@dataclass(frozen=True)
class AskedNodes:
    """`own` are the columns of the type's own table, and `own_times` its rows' times, if it has any."""

    node: NodeSpec
    own: Columns
    own_times: np.ndarray | None
    nodes: NodeIds
    clock: Clock
    reading: Reading

    def labels(self, notes: list[str]) -> Labels:
        if self.reading.trains:
            return self._timed(self._with_own_splits(self._read(notes), notes), notes)
        # Answers need neither labels nor splits, so nothing about those may stand in their way.
        labels = self._unknown()
        with suppress(HetaError):
            labels = self._read([])
        with suppress(HetaError):
            labels = self._with_own_splits(labels, [])
        return self._timed(labels, [])

    def _unknown(self) -> Labels:
        return Labels.unknown(self.nodes.node_type, len(self.nodes))

    def _read(self, notes: list[str]) -> Labels:
        label = self.node.label
        if label is None or label.id is None:
            return self._values(label, self.own, notes) or self._unknown()
        for_task = [label.column, *([label.split.column] if label.split else [])]
        wanted = [*label.id, *([label.time] if label.time else [])]
        columns = open_for_task(label.source, wanted, for_task, self.reading, notes).read()
        key = key_column(columns, label.id)
        labels = self._values(label, columns, notes) or Labels.unknown(self.nodes.node_type, len(key.cells))
        labels = self._with_splits(labels, label.split, columns, notes)
        if label.time is None:
            return join_labels(labels, key, self.nodes, notes)
        linker = Linker("the labels", label.source.drop_unknown_ids)
        (numbers,), _ = linker.link([(self.nodes, key)])
        linker.finish(notes)
        return self._at(labels, numbers, self.clock.read_whole(columns[label.time], notes))

    def _values(self, label: Label | None, columns: Columns, notes: list[str]) -> Labels | None:
        if label is None or label.column not in columns:
            return None
        reading = replace(self.reading, target=self.nodes.node_type, kind=self.reading.kind or label.kind)
        return read_labels(replace(columns[label.column], source=label.source), label.classes, reading, notes)

    def _with_own_splits(self, labels: Labels, notes: list[str]) -> Labels:
        if labels.moments is None or self.node.split is None or self.node.split.column not in self.own:
            return self._with_splits(labels, self.node.split, self.own, notes)
        name = self.node.split.column
        return self._with_splits(labels, self.node.split, {name: self.own[name].take(labels.moments.nodes)}, notes)

    def _with_splits(self, labels: Labels, split: Split | None, columns: Columns, notes: list[str]) -> Labels:
        if split is None or split.column not in columns:
            return labels
        divided = None if self._is_timed else "the labels"
        masks = read_splits(split, columns[split.column], has_label(labels), notes, self.reading.trains, divided)
        return replace(labels, splits={name: np.flatnonzero(mask) for name, mask in masks.items()})

    @property
    def _is_timed(self) -> bool:
        """A label in its node's own row is asked when that row became known, unless it has a time of its own."""
        if self.reading.is_timed is not None:
            return self.reading.is_timed
        label = self.node.label
        return label is not None and (label.time is not None or (label.id is None and self.own_times is not None))

    def _timed(self, labels: Labels, notes: list[str]) -> Labels:
        if self._is_timed and labels.moments is None:
            labels = self._at(labels, np.arange(len(self.nodes)), self._times_of_own_labels(notes))
        if labels.moments is None:
            return labels
        return with_splits_by_time(labels, labels.moments.times, has_label(labels), notes)

    def _times_of_own_labels(self, notes: list[str]) -> np.ndarray:
        label, never = self.node.label, np.full(len(self.nodes), np.inf)
        if label is not None and label.id is not None:  # Later data, whose table of labels is gone.
            return never
        if label is not None and label.time is not None:
            return self.clock.read_whole(self.own[label.time], notes)
        notes.append(f"Each {self.nodes.node_type!r} is asked about at its own {self.node.time!r}.")
        return never if self.own_times is None else self.own_times

    def _at(self, labels: Labels, nodes: np.ndarray, times: np.ndarray) -> Labels:
        """The rows that have a node and a time, as cases."""
        is_whole = (nodes >= 0) & np.isfinite(times)
        numbers = np.cumsum(is_whole) - 1
        splits = labels.splits and {name: numbers[rows[is_whole[rows]]] for name, rows in labels.splits.items()}
        moments = Moments(nodes[is_whole].astype(np.int64), times[is_whole], self.clock.are_dates is not False)
        return replace(labels, values=labels.values[is_whole], splits=splits, moments=moments)
