"""What a dataset's times are used for, and what users must be told where they are not."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.names import some_of
from heta_pyg.data.schema import relation_name
from heta_pyg.data.times import Times, split_by_time
from heta_pyg.data.user_ids import places_by_id


def with_splits_by_time(labels: Labels, times: np.ndarray, labelled: np.ndarray, notes: list[str]) -> Labels:
    """Unless the labels have splits."""
    if labels.splits is not None or (splits := split_by_time(times, labelled)) is None:
        return labels
    sizes = ", ".join(f"{len(cases):,} {name}" for name, cases in splits.items())
    notes.append(
        f"No splits are given for {labels.title}, so it is split by time, the earliest first: {sizes}. "
        f"A random split would leak, as the model would learn from answers that come after those that it is scored on."
    )
    return replace(labels, splits=splits)


def with_times(dataset: Dataset, times: Times) -> Dataset:
    """The graph gets its times if the cases have some, and only then is read as of those."""
    graph, labels = dataset.graph, dataset.labels
    if labels.moments is None:
        return dataset.with_notes(*_unused(times, labels))
    timed = tuple(relation for relation in graph.schema.edges if times.covers(relation))
    places = {t: places_by_id(ids, graph.schema.nodes[t].count) for t, ids in dataset.ids.items() if _is_text(ids)}
    graph = replace(graph, schema=replace(graph.schema, timed=timed), times=replace(times, id_places=places))
    return replace(dataset, graph=graph).with_notes(*_always_known(graph, times, labels))


def without_later(dataset: Dataset, times: Times, limit: float) -> tuple[Dataset, Times]:
    """Without the nodes and edges after a time. Labels stay, so asked nodes only lose their edges."""
    graph, labels = dataset.graph, dataset.labels
    kept = (labels.target,) if labels.pairs is None else labels.pairs.node_types
    rows = {t: np.flatnonzero(own <= limit) for t, own in times.nodes.items() if t not in kept and (own > limit).any()}
    numbers = {node_type: np.cumsum(times.nodes[node_type] <= limit) - 1 for node_type in rows}
    edges, edge_times = dict(graph.edges), dict(times.edges)
    for relation in filter(times.covers, graph.schema.edges):
        ends = graph.ends(relation)
        stays = times.of_edges(relation, *ends) <= limit
        by_type = zip(relation[::2], ends, strict=True)
        edges[relation] = EdgeList.of(*(numbers[t][ids[stays]] if t in rows else ids[stays] for t, ids in by_type))
        if relation in edge_times:
            edge_times[relation] = edge_times[relation][stays]
    counts = {t: len(rows[t]) if t in rows else nodes.count for t, nodes in graph.schema.nodes.items()}
    features = {t: matrix[rows[t]] if t in rows else matrix for t, matrix in graph.features.items()}
    ids = {t: own.take(rows[t]) if t in rows else own for t, own in dataset.ids.items()}
    node_times = {t: own[rows[t]] if t in rows else own for t, own in times.nodes.items()}
    return replace(dataset, graph=Graph.build(counts, features, edges), ids=ids), Times(node_times, edge_times)


def _is_text(ids: pa.Array) -> bool:
    """Rows that have only numbers keep their order when others come and go, which as text they would not."""
    return not pa.types.is_integer(ids.type)


def _unused(times: Times, labels: Labels) -> Iterator[str]:
    if not times.nodes and not times.edges:
        return
    if labels.pairs is not None:
        yield (
            "For edges, time gives only the split by date. The model reads all training edges and all other rows "
            "whatever their time, so later ones can leak into an earlier answer."
        )
    else:
        yield (
            f"The data has times, but the labels of {labels.title} have none, so the model reads every row. Rows from "
            f"after an answer was known can leak it. Give the labels a `time`: when each question is asked."
        )


def _always_known(graph: Graph, times: Times, labels: Labels) -> Iterator[str]:
    assert labels.moments is not None
    if names := [relation_name(r) for r, count in graph.schema.edges.items() if count and not times.covers(r)]:
        yield (
            f"No time is given for {some_of(names)} or their ends, so every case reads them whole. If they gain rows "
            f"over time, later ones leak: give them a time."
        )
    own = times.nodes.get(labels.target)
    if own is not None and (early := np.count_nonzero(own[labels.moments.nodes] > labels.moments.times)):
        yield f"{early:,} cases come before their node's own time, so they read neither its features nor its edges."
