"""The edges that tables are asked about, with their labels and splits."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from heta_pyg.data.edge_labels import EdgeSplits, asked_relations, links_of
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import LINK, Labels
from heta_pyg.data.reading import Reading
from heta_pyg.data.schema import EdgeType, relation_name
from heta_pyg.data.tables.labels import read_labels
from heta_pyg.data.tables.links import ReadEdges
from heta_pyg.data.tables.spec import GraphSpec
from heta_pyg.data.tables.splits import read_splits
from heta_pyg.data.times import Times
from heta_pyg.errors import HetaError, NothingToLearnError


def edge_labels(
    spec: GraphSpec, read: Sequence[ReadEdges], graph: Graph, times: Times, reading: Reading, notes: list[str]
) -> Labels:
    """The cases are in the order of their table's rows, if that has labels or splits."""
    tables = {relation: table for table in read for relation in table.relations()}
    marked = [table.edge.relations(name)[0] for table in read if table.edge.is_marked for name in table.pieces]
    relations = asked_relations(graph, marked, reading)
    in_tables = {relation: tables[relation] for relation in relations if relation in tables}
    asked = list({id(table): table for table in in_tables.values()}.values())
    notes += _doubts(spec, asked)

    labels = links_of(graph, relations, _splits(asked, reading, notes), times, reading, notes)
    rows = np.concatenate([np.empty(0, np.int64), *(table.rows_of(r) for r, table in in_tables.items())])
    if reading.kind != LINK and (reading.kind or any(table.edge.label for table in asked)):
        labels = _with_values(labels, asked, rows, reading, notes)
    return _in_order(labels, np.argsort(rows, kind="stable")) if len(asked) == 1 and len(rows) else labels


def _splits(asked: Sequence[ReadEdges], reading: Reading, notes: list[str]) -> Mapping[EdgeType, EdgeSplits]:
    splits = {}
    for table in asked:
        if (split := table.edge.split) is None or split.column not in table.columns:
            continue
        column = table.columns[split.column]
        with suppress(*[] if reading.trains else [HetaError]):
            needs_training = reading.trains and len(asked) == 1
            masks = read_splits(split, column, np.ones(len(column.cells), bool), notes, needs_training, "these edges")
            for relation in table.relations():
                splits[relation] = {name: np.flatnonzero(mask[table.rows_of(relation)]) for name, mask in masks.items()}
    return splits


def _with_values(
    links: Labels, asked: Sequence[ReadEdges], rows: np.ndarray, reading: Reading, notes: list[str]
) -> Labels:
    unknown = replace(links, values=np.full(len(links.values), np.nan, np.float32), kind=None)
    if len(asked) > 1:
        files = ", ".join(table.edge.source.files[0].name for table in asked)
        raise HetaError(f"A label comes from one table, and {files} are asked about. Choose one with --target.")
    label = asked[0].edge.label if asked else None
    if label is None or label.column not in asked[0].columns:
        if reading.trains:
            raise NothingToLearnError(
                f"{links.title} has no `label`. Name the column to predict, or pass --task links."
            )
        return unknown
    column = replace(asked[0].columns[label.column].take(rows), source=label.source)
    reading = replace(reading, target=links.target, kind=reading.kind or label.kind)
    with suppress(*[] if reading.trains else [HetaError]):
        return replace(read_labels(column, label.classes, reading, notes), splits=links.splits, pairs=links.pairs)
    return unknown


def _in_order(labels: Labels, order: np.ndarray) -> Labels:
    assert labels.pairs is not None
    places = np.argsort(order)
    splits = labels.splits and {name: places[cases] for name, cases in labels.splits.items()}
    return replace(labels, values=labels.values[order], splits=splits, pairs=labels.pairs.take(order))


def _doubts(spec: GraphSpec, asked: Sequence[ReadEdges]) -> list[str]:
    """Where the rows of an asked table are nodes too, they join its pairs by a way that is not hidden."""
    doubts = []
    for edge in (table.edge for table in asked):
        ends = {end.node_type for end in edge.ends}
        for name, node in spec.nodes.items():
            neighbors = [other.ends[1].node_type for other in spec.edges if other.ends[0].node_type == name]
            if name not in ends and node.source.shares_a_file_with(edge.source) and ends <= set(neighbors):
                doubts.append(
                    f"The rows of {edge.source.files[0].name} are also the nodes {name!r}, which join every pair of "
                    f"{relation_name(edge.relations(edge.name)[0])!r}, held-out ones too. The scores are too good "
                    f"unless you leave {name!r} out."
                )
    return doubts
