"""Putting the tables together as a graph."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.reading import AS_IT_IS, Reading
from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.asked_edges import edge_labels
from heta_pyg.data.tables.features import features_as_trained, fit_features
from heta_pyg.data.tables.ids import NodeIds, key_column
from heta_pyg.data.tables.labels import has_label, join_labels, read_labels
from heta_pyg.data.tables.parse_spec import parse_spec
from heta_pyg.data.tables.python_spec import as_entry
from heta_pyg.data.tables.relations import read_relations
from heta_pyg.data.tables.source import ROW_NUMBER, Source
from heta_pyg.data.tables.spec import GraphSpec, Key, Split
from heta_pyg.data.tables.splits import read_splits
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.data.tables.yaml_file import read_yaml
from heta_pyg.errors import HetaError, NothingToLearnError


def read_tables(described: Path | Mapping[str, Any], reading: Reading = AS_IT_IS) -> Dataset:
    """Read the tables that a `graph.yaml`, or a dict like it, names. Every process gets the same graph.

    Each table's nodes are in its rows' order, and `notes` tell of every row left out.
    """
    if isinstance(described, Mapping):
        spec = parse_spec(as_entry(described), Path(), reading)
    else:
        spec = parse_spec(read_yaml(Path(described)), Path(described).parent, reading)
    try:
        return _read(spec, reading)
    except MemoryError as error:
        raise HetaError(
            f"The tables do not fit in memory ({error or 'none is left'}). Name fewer columns or classes, keep many "
            f"features in one .npy file, or run `heta partition` on a larger machine."
        ) from error


def _read(spec: GraphSpec, reading: Reading) -> Dataset:
    notes: list[str] = []
    surprises: list[str] = []
    # Every header is checked first, so that a mistyped column does not wait for the large tables before it.
    node_tables = {name: _node_table(spec, name, reading, notes) for name in spec.nodes}
    edge_tables = [_open(edge.source, edge.columns, spec.for_task(edge), reading, notes) for edge in spec.edges]

    nodes, user_ids, features, encodings, labels = {}, {}, {}, {}, None
    for name, node in spec.nodes.items():
        columns = _read_rows(node_tables[name], node.id)
        key = key_column(columns, node.id)
        nodes[name] = NodeIds.listed_in(name, key)
        user_ids[name] = key.cells if node.id == (ROW_NUMBER,) else key.exact_text()
        if trained := (reading.encodings or {}).get(name):
            matrix, encoded_by = features_as_trained(name, node, columns, trained, surprises)
        else:
            matrix, encoded_by = fit_features(node, columns, notes)
        if matrix is not None:
            features[name], encodings[name] = matrix, encoded_by
        if name == spec.target:
            labels = _labels(spec, columns, nodes[name], replace(reading, target=name), notes)
    edges, entries = read_relations(spec, edge_tables, nodes, reading.relations, notes)
    user_ids |= {name: each.sorted_ids() for name, each in nodes.items() if not each.closed}

    graph = Graph.build({name: len(each) for name, each in nodes.items()}, features, edges)
    graph = graph.with_learned_rows([name for name, node in spec.nodes.items() if node.learn])
    if spec.target is None:
        labels = edge_labels(spec, entries, graph, reading, notes)
    elif labels is None:
        labels = Labels.unknown(spec.target, len(nodes.get(spec.target, ())))
    pa.default_memory_pool().release_unused()
    told = tuple(dict.fromkeys(notes))
    return Dataset(graph, labels, told, ids=user_ids, encodings=encodings, surprises=tuple(surprises))


def _read_rows(table: Table, key: Key) -> dict[str, Column]:
    """With ids, a row of units or totals is refused for its cells. Without, nothing else would notice it."""
    return table.read(is_id=(lambda _: False) if key == (ROW_NUMBER,) else None)


def _node_table(spec: GraphSpec, node_type: NodeType, reading: Reading, notes: list[str]) -> Table:
    node, label = spec.nodes[node_type], spec.label
    for_task = []
    if node_type == spec.target:
        for_task += [label.column] if label and label.id is None else []
        for_task += [node.split.column] if node.split else []
    return _open(node.source, [*node.id, *node.feature_columns], for_task, reading, notes)


def _open(source: Source, wanted: list[str], for_task: list[str], reading: Reading, notes: list[str]) -> Table:
    """Only files that are trained on must have the task's columns. A competition's test file has no label."""
    table = Table(source, wanted, notes, optional=for_task)
    try:
        table.require(for_task if reading.trains else [], but_in=("test",))
    except HetaError as error:
        raise NothingToLearnError(str(error)) from None
    return table


def _labels(spec: GraphSpec, own: dict[str, Column], nodes: NodeIds, reading: Reading, notes: list[str]) -> Labels:
    split = spec.nodes[nodes.node_type].split
    if reading.trains:
        return _with_splits(_read_labels(spec, own, nodes, reading, notes), split, own, True, notes)
    # Answers need neither labels nor splits, so nothing about those may stand in their way.
    labels = Labels.unknown(nodes.node_type, len(nodes))
    with suppress(HetaError):
        labels = _read_labels(spec, own, nodes, reading, [])
    with suppress(HetaError):
        labels = _with_splits(labels, split, own, False, [])
    return labels


def _read_labels(spec: GraphSpec, own: dict[str, Column], nodes: NodeIds, reading: Reading, notes: list[str]) -> Labels:
    label, columns = spec.label, own
    if label is not None and label.id is not None:
        for_task = [label.column, *([label.split.column] if label.split else [])]
        columns = _open(label.source, list(label.id), for_task, reading, notes).read()
    if label is None or label.column not in columns:
        return Labels.unknown(nodes.node_type, len(nodes))
    reading = replace(reading, kind=reading.kind or label.kind)
    labels = read_labels(replace(columns[label.column], source=label.source), label.classes, reading, notes)
    if label.id is None:
        return labels
    labels = _with_splits(labels, label.split, columns, reading.trains, notes)
    return join_labels(labels, key_column(columns, label.id), nodes, notes)


def _with_splits(
    labels: Labels, split: Split | None, columns: dict[str, Column], trains: bool, notes: list[str]
) -> Labels:
    if split is None or split.column not in columns:
        return labels
    masks = read_splits(split, columns[split.column], has_label(labels), notes, trains)
    return replace(labels, splits={name: np.flatnonzero(mask) for name, mask in masks.items()})
