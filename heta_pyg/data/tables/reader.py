"""Putting the tables together as a graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.encodings import Encoding
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.reading import AS_IT_IS, Reading
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.data.tables.asked_edges import edge_labels
from heta_pyg.data.tables.asked_nodes import AskedNodes, open_for_task
from heta_pyg.data.tables.clock import Clock
from heta_pyg.data.tables.features import features_as_trained, fit_features
from heta_pyg.data.tables.ids import NodeIds, key_column
from heta_pyg.data.tables.links import ReadEdges
from heta_pyg.data.tables.parse_spec import parse_spec
from heta_pyg.data.tables.python_spec import as_entry
from heta_pyg.data.tables.relations import read_relations
from heta_pyg.data.tables.source import ROW_NUMBER
from heta_pyg.data.tables.spec import GraphSpec
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.data.tables.yaml_file import read_yaml
from heta_pyg.data.times import Times
from heta_pyg.data.timing import with_times, without_later
from heta_pyg.errors import HetaError

_LAST_TIME = float(np.finfo(np.float64).max)


def read_tables(described: Path | Mapping[str, Any], reading: Reading = AS_IT_IS) -> Dataset:
    """Read the tables that a `graph.yaml`, or a dict like it, names. Every process gets the same graph.

    Each table's nodes are in its rows' order, and `notes` tell of every row left out.
    """
    if isinstance(described, Mapping):
        spec = parse_spec(as_entry(described), Path(), reading)
    else:
        spec = parse_spec(read_yaml(Path(described)), Path(described).parent, reading)
    try:
        return _Reader(spec, reading, Clock(reading.has_dates)).read()
    except MemoryError as error:
        raise HetaError(
            f"The tables do not fit in memory ({error or 'none is left'}). Name fewer columns or classes, keep many "
            f"features in one .npy file, or run `heta partition` on a larger machine."
        ) from error


@dataclass
class _Reader:
    spec: GraphSpec
    reading: Reading
    clock: Clock
    notes: list[str] = field(default_factory=list)
    surprises: list[str] = field(default_factory=list)
    nodes: dict[NodeType, NodeIds] = field(default_factory=dict)
    user_ids: dict[NodeType, pa.Array] = field(default_factory=dict)
    features: dict[NodeType, np.ndarray] = field(default_factory=dict)
    encodings: dict[NodeType, Sequence[Encoding]] = field(default_factory=dict)
    node_times: dict[NodeType, np.ndarray] = field(default_factory=dict)
    labels: Labels | None = None

    def read(self) -> Dataset:
        spec, reading, notes = self.spec, self.reading, self.notes
        # Every header is checked first, so that a mistyped column does not wait for the large tables before it.
        node_tables = {name: self._open_nodes(name) for name in spec.nodes}
        edge_tables = [open_for_task(e.source, e.columns, spec.for_task(e), reading, notes) for e in spec.edges]
        # The target comes first, as its labels tell which rows the encodings may be fitted on.
        for name in sorted(spec.nodes, key=lambda name: name != spec.target):
            self._read_nodes(name, node_tables[name])
        nodes = {name: self.nodes[name] for name in spec.nodes}
        edges, entries = read_relations(spec, edge_tables, nodes, reading.relations, notes)
        ids = {name: self.user_ids[name] if each.closed else each.sorted_ids() for name, each in nodes.items()}
        features = {name: self.features[name] for name in nodes if name in self.features}
        graph = Graph.build({name: len(each) for name, each in nodes.items()}, features, edges)

        target, times = spec.target or "", Times(self.node_times, self._edge_times(entries))
        labels = self.labels or Labels.unknown(target, len(nodes.get(target, ())))
        dataset = Dataset(graph, labels, ids=ids, encodings=self.encodings, surprises=tuple(self.surprises))
        if spec.target is None:
            dataset = replace(dataset, labels=edge_labels(spec, entries, graph, times, reading, notes))
        if spec.until is not None or any(np.isinf(own).any() for own in (*times.nodes.values(), *times.edges.values())):
            dataset, times = without_later(dataset, times, self._last_time())
        pa.default_memory_pool().release_unused()
        graph = dataset.graph.with_learned_rows([name for name, node in spec.nodes.items() if node.learn])
        return with_times(replace(dataset, graph=graph, notes=tuple(dict.fromkeys(notes))), times)

    def _open_nodes(self, node_type: NodeType) -> Table:
        node, label = self.spec.nodes[node_type], self.spec.label
        wanted, for_task = [*node.id, *node.feature_columns, *filter(None, [node.time])], []
        if node_type == self.spec.target:
            if label and label.id is None:
                wanted += filter(None, [label.time])
                for_task.append(label.column)
            for_task += [node.split.column] if node.split else []
        return open_for_task(node.source, wanted, for_task, self.reading, self.notes)

    def _read_nodes(self, name: NodeType, table: Table) -> None:
        node = self.spec.nodes[name]
        is_numbered = node.id == (ROW_NUMBER,)
        # With ids, a row of units or totals is refused for its cells. Without, nothing else would notice it.
        columns = table.read(is_id=(lambda _: False) if is_numbered else None)
        key = key_column(columns, node.id)
        self.nodes[name] = NodeIds.listed_in(name, key)
        self.user_ids[name] = key.cells if is_numbered else key.exact_text()
        if node.time:
            self.node_times[name] = self.clock.read_whole(columns[node.time], self.notes)
        if name == self.spec.target:
            asked = AskedNodes(node, columns, self.node_times.get(name), self.nodes[name], self.clock, self.reading)
            self.labels = asked.labels(self.notes)
        self._read_features(name, columns)
        if node.time and is_numbered and not node.learn and name not in self.features:
            # Nothing would tell which learned row is whose once rows come and go.
            self.features[name] = np.ones((len(key.cells), 1), np.float32)

    def _read_features(self, name: NodeType, columns: Mapping[str, Column]) -> None:
        node = self.spec.nodes[name]
        if trained := (self.reading.encodings or {}).get(name):
            matrix, encoded_by = features_as_trained(name, node, columns, trained, self.surprises)
        else:
            matrix, encoded_by = fit_features(node, columns, self._rows_to_fit_on(name), self.notes)
        if matrix is not None:
            self.features[name], self.encodings[name] = matrix, encoded_by

    def _rows_to_fit_on(self, name: NodeType) -> np.ndarray | None:
        """A mask of those from before the first case of validation or test. None is all."""
        if (times := self.node_times.get(name)) is None:
            return None
        is_early, labels = times <= self._last_time(), self.labels
        if labels and labels.moments is not None and labels.splits:
            held_out = labels.moments.times[np.concatenate([labels.splits["val"], labels.splits["test"]])]
            before = is_early & (times < held_out.min(initial=np.inf))
            is_by_time = labels.moments.times[labels.splits["train"]].max(initial=-np.inf) < held_out.min(
                initial=np.inf
            )
            is_early = before if is_by_time and before.any() else is_early
        return is_early if is_early.any() else None

    def _last_time(self) -> float:
        return _LAST_TIME if self.spec.until is None else self.clock.value_of(self.spec.until)

    def _edge_times(self, entries: Sequence[ReadEdges]) -> dict[EdgeType, np.ndarray]:
        times: dict[EdgeType, np.ndarray] = {}
        for entry in entries:
            if entry.edge.time:
                column = entry.columns.get(entry.edge.time)
                of_rows = np.empty(0) if column is None else self.clock.read_whole(column, self.notes)
                times |= {relation: of_rows[entry.rows_of(relation)] for relation in entry.relations()}
        return times
