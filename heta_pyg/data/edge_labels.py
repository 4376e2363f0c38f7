"""Which relations a graph is asked about, and their edges as cases."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import LINK, SPLITS, Labels
from heta_pyg.data.mirrors import without_reverses
from heta_pyg.data.pairs import ALL_RELATIONS, Pairs, find_relations, target_name
from heta_pyg.data.reading import Reading
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.times import Times
from heta_pyg.data.timing import with_splits_by_time
from heta_pyg.errors import HetaError

# The places of a relation's edges in each split.
EdgeSplits = Mapping[str, np.ndarray]


def is_about_edges(reading: Reading, node_types: Collection[NodeType]) -> bool:
    """Whether the options say so. If they say nothing, the data may."""
    if reading.asked or reading.target is None:
        return bool(reading.asked) or reading.kind == LINK
    if reading.target in node_types and reading.kind == LINK:
        raise HetaError(
            f"Links belong to a relation, and {reading.target!r} is a node type. Give --target src:name:dst."
        )
    return reading.target not in node_types


def asked_relations(graph: Graph, marked: Sequence[EdgeType], reading: Reading) -> tuple[EdgeType, ...]:
    """Those of a model, or of `--target`, or those that the data marks, or all."""
    if reading.asked:
        if missing := [relation for relation in reading.asked if relation not in graph.schema.edges]:
            raise HetaError(
                f"The data lacks the relation {relation_name(missing[0])!r}, which the model answers for. "
                f"Add it, if only with no edges."
            )
        return reading.asked
    if reading.target not in (None, ALL_RELATIONS):
        return find_relations(str(reading.target), graph.schema)
    if not graph.schema.edges:
        raise HetaError("The graph has no relations, so there are no links to predict. Add its edges.")
    return tuple(marked) or without_reverses(graph, list(graph.schema.edges))


def links_of(
    graph: Graph,
    relations: Sequence[EdgeType],
    splits: Mapping[EdgeType, EdgeSplits],
    times: Times,
    reading: Reading,
    notes: list[str],
) -> Labels:
    """Every edge of these relations as a case, with no label but that it exists."""
    pairs = Pairs.of(graph, relations)
    labels = Labels(target_name(relations, reading.target), np.ones(len(pairs), np.int8), None, kind=LINK, pairs=pairs)
    if not any(splits.get(relation) for relation in relations):
        if all(relation in times.edges for relation in relations):
            own_times = np.concatenate([times.edges[relation] for relation in relations])
            labels = with_splits_by_time(labels, own_times, np.isfinite(own_times), notes)
        if labels.splits is None:
            notes.append(f"No splits are given for {labels.title}, so its edges are split 80/10/10 with a fixed seed.")
        return labels
    pieces: dict[str, list[np.ndarray]] = {name: [np.empty(0, np.int64)] for name in SPLITS}
    for relation, places in pairs.by_relation():
        if not splits.get(relation):
            notes.append(f"No splits are given for {relation_name(relation)!r}, so all its edges train.")
        for name, own in (splits.get(relation) or {"train": np.arange(len(places))}).items():
            if len(own) and (own.min() < 0 or own.max() >= len(places)):
                raise HetaError(
                    f"The {name} split of {relation_name(relation)!r} runs from {own.min()} to {own.max()}, and the "
                    f"relation has {len(places):,} edges. Correct the split."
                )
            pieces[name].append(places[own])
    return replace(labels, splits={name: np.concatenate(some) for name, some in pieces.items()})
