"""Putting the tables together as a graph."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.features import feature_matrix
from heta_pyg.data.tables.ids import NodeIds
from heta_pyg.data.tables.links import read_edges
from heta_pyg.data.tables.spec import GraphSpec, read_spec
from heta_pyg.data.tables.table import Column, Table
from heta_pyg.data.tables.task import join_labels, read_labels, read_splits, seeded_splits
from heta_pyg.data.tables.text_index import bytes_and_offsets


def read_tables(path: Path, target: str | None = None) -> Dataset:
    """Read the tables that a `graph.yaml` names. The same files give the same graph in every process.

    Args:
        path: The YAML file.
        target: The type whose nodes are classified. By default, the only one with a `label`.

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
            labels, class_names = _labels(spec, columns, ids[name], notes)
            splits = read_splits(columns[node.split], labels, notes) if node.split else seeded_splits(ids[name], labels)
            id_bytes, id_offsets = bytes_and_offsets(columns[node.id].exact_text())
    edges = _edges(spec, edge_tables, ids, notes)

    counts = {name: len(node_ids) for name, node_ids in ids.items()}
    graph = Graph.build(counts, features, edges)
    pa.default_memory_pool().release_unused()
    extras = {"id_bytes": id_bytes, "id_offsets": id_offsets}
    found = Labels(spec.target, labels, splits, tuple(class_names), len(class_names))
    return Dataset(graph, found, tuple(dict.fromkeys(notes)), extras=extras)


def _columns_of(spec: GraphSpec, node_type: NodeType) -> list[str]:
    node = spec.nodes[node_type]
    task = [None if spec.label.id else spec.label.column, node.split] if node_type == spec.target else []
    return [node.id, *node.feature_columns, *filter(None, task)]


def _labels(spec: GraphSpec, own: dict[str, Column], nodes: NodeIds, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    label = spec.label
    if label.id is None:
        return read_labels(own[label.column], notes)
    other = Table(label.source, [label.id, label.column], notes).read()
    labels, names = read_labels(other[label.column], notes)
    return join_labels(labels, other[label.id], nodes, notes), names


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
