"""Putting the tables together as a graph."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.features import feature_matrix
from heta_pyg.data.tables.ids import NodeIds
from heta_pyg.data.tables.labels import has_label, join_labels, read_labels, read_splits
from heta_pyg.data.tables.links import read_edges
from heta_pyg.data.tables.names import folded, shown
from heta_pyg.data.tables.spec import GraphSpec, read_spec
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.data.text_index import bytes_and_offsets
from heta_pyg.rules import CURRENT_RULES

_NAMES_SHOWN = 6


def read_tables(path: Path, target: str | None = None, kind: str | None = None, rules: int = CURRENT_RULES) -> Dataset:
    """Read the tables that a `graph.yaml` names. The same files give the same graph in every process.

    Args:
        path: The YAML file.
        target: The type whose label is predicted. By default, the only one that has one.
        kind: How to read the label, in place of what the file says or its cells suggest.
        rules: Those of the run.

    Returns:
        The graph, with each table's nodes in its rows' order. `extras["id_bytes"]` and `extras["id_offsets"]`
        hold the target's ids, and `notes` tell of every row left out.
    """
    spec = read_spec(Path(path), target)
    notes: list[str] = []
    # Every header is checked first, so that a mistyped column does not wait for the large tables before it.
    node_tables = {name: Table(node.source, _columns_of(spec, name), notes) for name, node in spec.nodes.items()}
    edge_tables = [Table(edge.source, edge.columns, notes) for edge in spec.edges]

    ids, features = {}, {}
    for name, node in spec.nodes.items():
        columns = node_tables[name].read()
        ids[name] = NodeIds.listed_in(name, columns[node.id])
        if (matrix := feature_matrix(node, columns, notes)) is not None:
            features[name] = matrix
        if name == spec.target:
            labels = _labels(spec, columns, ids[name], kind or spec.label.kind, rules, notes)
            id_bytes, id_offsets = bytes_and_offsets(columns[node.id].exact_text())
    edges = _edges(spec, edge_tables, ids, notes)
    notes += _unused_edge_columns(spec, edge_tables)

    counts = {name: len(node_ids) for name, node_ids in ids.items()}
    graph = Graph.build(counts, features, edges)
    pa.default_memory_pool().release_unused()
    extras = {"id_bytes": id_bytes, "id_offsets": id_offsets}
    return Dataset(graph, labels, tuple(dict.fromkeys(notes)), extras=extras)


def _columns_of(spec: GraphSpec, node_type: NodeType) -> list[str]:
    node = spec.nodes[node_type]
    task = [None if spec.label.id else spec.label.column, node.split] if node_type == spec.target else []
    return [node.id, *node.feature_columns, *filter(None, task)]


def _labels(
    spec: GraphSpec, own: dict[str, Column], nodes: NodeIds, kind: str | None, rules: int, notes: list[str]
) -> Labels:
    label, split = spec.label, spec.nodes[spec.target].split
    if label.id is None:
        labels = read_labels(spec.target, replace(own[label.column], source=label.source), kind, rules, notes)
    else:
        other = Table(label.source, [label.id, label.column], notes).read()
        labels = read_labels(spec.target, other[label.column], kind, rules, notes)
        labels = join_labels(labels, other[label.id], nodes, notes)
    if split:
        return replace(labels, splits=read_splits(own[split], has_label(labels), notes))
    return replace(labels, order=pc.sort_indices(nodes.ids).to_numpy().astype(np.int64))


def _unused_edge_columns(spec: GraphSpec, tables: list[Table]) -> Iterator[str]:
    """Of the tables that give only edges."""
    others = {file for source in (spec.label.source, *(n.source for n in spec.nodes.values())) for file in source.files}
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
