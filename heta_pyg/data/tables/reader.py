"""Putting the tables together as a graph."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.names import folded, shown
from heta_pyg.data.reading import AS_IT_IS, Reading
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.features import features_as_trained, fit_features
from heta_pyg.data.tables.ids import NodeIds
from heta_pyg.data.tables.labels import has_label, join_labels, read_labels, read_splits
from heta_pyg.data.tables.links import read_edges
from heta_pyg.data.tables.spec import GraphSpec, read_spec
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.errors import HetaError, NothingToLearnError

_NAMES_SHOWN = 6


def read_tables(path: Path, reading: Reading = AS_IT_IS) -> Dataset:
    """Read the tables that a `graph.yaml` names. The same files give the same graph in every process.

    Each table's nodes are in its rows' order, and `notes` tell of every row left out.
    """
    spec = read_spec(Path(path), reading.target, reading.trains)
    notes: list[str] = []
    surprises: list[str] = []
    # Every header is checked first, so that a mistyped column does not wait for the large tables before it.
    node_tables = {name: _node_table(spec, name, reading, notes) for name in spec.nodes}
    edge_tables = [Table(edge.source, edge.columns, notes) for edge in spec.edges]

    nodes, user_ids, features, encodings, labels = {}, {}, {}, {}, None
    for name, node in spec.nodes.items():
        columns = node_tables[name].read()
        nodes[name], user_ids[name] = NodeIds.listed_in(name, columns[node.id]), columns[node.id].exact_text()
        if trained := (reading.encodings or {}).get(name):
            matrix, encoded_by = features_as_trained(name, node, columns, trained, surprises)
        else:
            matrix, encoded_by = fit_features(node, columns, notes)
        if matrix is not None:
            features[name], encodings[name] = matrix, encoded_by
        if name == spec.target:
            labels = _labels(spec, columns, nodes[name], reading, notes)
    edges = _edges(spec, edge_tables, nodes, notes)
    notes += _unused_edge_columns(spec, edge_tables)
    user_ids |= {name: each.sorted_ids() for name, each in nodes.items() if name not in spec.nodes}

    graph = Graph.build({name: len(each) for name, each in nodes.items()}, features, edges)
    pa.default_memory_pool().release_unused()
    labels = labels or Labels.unknown(spec.target, len(nodes.get(spec.target, ())))
    told = tuple(dict.fromkeys(notes))
    return Dataset(graph, labels, told, ids=user_ids, encodings=encodings, surprises=tuple(surprises))


def _node_table(spec: GraphSpec, node_type: NodeType, reading: Reading, notes: list[str]) -> Table:
    node, label = spec.nodes[node_type], spec.label
    own_label = label.column if label and label.id is None else None
    for_task = list(filter(None, [own_label, node.split])) if node_type == spec.target else []
    table = Table(node.source, [node.id, *node.feature_columns], notes, optional=for_task)
    if reading.trains and not set(for_task) <= set(table.wanted):
        try:
            return Table(node.source, [*table.wanted, *for_task], notes)
        except HetaError as error:  # It names the column that is missing.
            raise NothingToLearnError(str(error)) from None
    return table


def _labels(
    spec: GraphSpec, own: dict[str, Column], nodes: NodeIds, reading: Reading, notes: list[str]
) -> Labels | None:
    if reading.trains:
        return _with_splits(spec, own, _read_labels(spec, own, nodes, reading, notes), True, notes)
    # Answers need neither labels nor splits, so nothing about those may stand in their way.
    labels = Labels.unknown(spec.target, len(nodes))
    with suppress(HetaError):
        labels = _read_labels(spec, own, nodes, reading, [])
    with suppress(HetaError):
        labels = _with_splits(spec, own, labels, False, [])
    return labels


def _read_labels(spec: GraphSpec, own: dict[str, Column], nodes: NodeIds, reading: Reading, notes: list[str]) -> Labels:
    label = spec.label
    if label is None or (label.id is None and label.column not in own):
        return Labels.unknown(spec.target, len(nodes))
    reading = replace(reading, target=spec.target, kind=reading.kind or label.kind)
    if label.id is None:
        return read_labels(replace(own[label.column], source=label.source), reading, notes)
    other = Table(label.source, [label.id, label.column], notes).read()
    return join_labels(read_labels(other[label.column], reading, notes), other[label.id], nodes, notes)


def _with_splits(spec: GraphSpec, own: dict[str, Column], labels: Labels, trains: bool, notes: list[str]) -> Labels:
    split = spec.nodes[spec.target].split
    if split is None or split not in own:
        return labels
    return replace(labels, splits=read_splits(own[split], has_label(labels), notes, trains))


def _unused_edge_columns(spec: GraphSpec, tables: list[Table]) -> Iterator[str]:
    """Of the tables that give only edges."""
    sources = [node.source for node in spec.nodes.values()] + ([spec.label.source] if spec.label else [])
    others = {file for source in sources for file in source.files}
    for table in tables:
        file = table.files[0]
        ends = {folded(column) for edge in spec.edges if file.path in edge.source.files for column in edge.columns}
        unused = [name for name in file.header if folded(name) and folded(name) not in ends]
        if unused and file.path not in others:
            listed = ", ".join(map(shown, unused[:_NAMES_SHOWN])) + ", ..." * (len(unused) > _NAMES_SHOWN)
            yield (
                f"{file.path.name}: edge attributes are not used: {listed}. To use them, list the table under "
                f"`nodes` with them as features, and give it an edge to each end."
            )


def _edges(
    spec: GraphSpec, tables: list[Table], ids: dict[NodeType, NodeIds], notes: list[str]
) -> dict[EdgeType, EdgeList]:
    """Also adds the types that appear only in edges to `ids`."""
    edges = {}
    for edge, table in zip(spec.edges, tables, strict=True):
        types = edge.relation[::2]
        nodes = [ids.setdefault(name, NodeIds(name, pa.array([], pa.large_string()))) for name in types]
        ends = list(zip(nodes, edge.columns, strict=True))
        edges[edge.relation] = EdgeList(tuple(read_edges(table, repr(relation_name(edge.relation)), ends, notes)))

    # Those types are numbered by id, so that neither the rows' order nor the batches' bounds change the graph.
    places = {name: node_ids.places_when_sorted() for name, node_ids in ids.items() if name not in spec.nodes}
    for relation, edge_list in edges.items():
        for piece in edge_list.pieces:
            for name, numbers in zip(relation[::2], piece, strict=True):
                if name in places:
                    numbers[:] = places[name][numbers]
    return edges | {edge.reverse: edges[edge.relation].reversed() for edge in spec.edges if edge.reverse}
