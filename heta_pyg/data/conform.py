"""Making later data look as a model's training data did: the same types and relations, columns and classes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.encodings import Encoding, counterparts, encode, match_names, pieces_of, surprises
from heta_pyg.data.labels import Labels
from heta_pyg.data.schema import NodeType, Schema, relation_name
from heta_pyg.errors import HetaError

_OR_ANEW = "or train a new model"


def conform(dataset: Dataset, trained: Dataset) -> tuple[Dataset, list[str]]:
    """The dataset without what the model cannot read, and what was left out or is new. What it lacks is refused."""
    _check_origin(dataset, trained)
    schema, earlier = dataset.graph.schema, trained.graph.schema
    _check_complete(schema, earlier)
    _check_question(dataset, trained)
    _check_times(dataset, trained)
    told, recoders = [*dataset.surprises, *_left_out(schema, earlier)], {}
    for node_type, encodings in (trained.encodings or {}).items():
        own = (dataset.encodings or {}).get(node_type, [])
        if own != encodings:
            recoders[node_type] = _recoder(node_type, own, encodings, told)
    for node_type, nodes in earlier.nodes.items():
        if node_type not in recoders and nodes.width not in (0, width := schema.nodes[node_type].width):
            raise HetaError(
                f"The features of {node_type!r} have the width {width}, and the model was trained on {nodes.width}. "
                f"Give the same features as then, {_OR_ANEW}."
            )
    nodes_now = {
        t: replace(schema.nodes[t], width=nodes.width, learn=nodes.learn) for t, nodes in earlier.nodes.items()
    }
    graph = dataset.graph.narrowed(
        Schema(nodes_now, {r: schema.edges[r] for r in earlier.edges}, earlier.timed), recoders
    )
    ids = {node_type: ids for node_type, ids in dataset.ids.items() if node_type in earlier.nodes}
    labels = _with_classes_of(trained.labels, dataset.labels)
    withheld = dataset.withheld and dataset.withheld.within(earlier.edges)
    return replace(dataset, graph=graph, labels=labels, withheld=withheld, ids=ids, encodings=trained.encodings), told


def _check_origin(dataset: Dataset, trained: Dataset) -> None:
    if dataset.encodings is None:
        raise HetaError(
            "This partition was written by heta_pyg 0.1, which kept neither ids nor how columns were encoded. "
            "Give its graph.yaml, or partition that again."
        )
    if bool(dataset.ids) != bool(trained.ids):
        has, lacks = ("this data", "the model's") if dataset.ids else ("the model's data", "this data")
        raise HetaError(
            f"The nodes of {has} have ids of their own, as those of tables do, and those of {lacks} have only numbers, "
            f"so they cannot be matched. Give the data in the form that the model was trained on."
        )


def _check_question(dataset: Dataset, trained: Dataset) -> None:
    if dataset.asked != trained.asked:
        raise HetaError(
            f"This partition asks about {dataset.labels.owner}, and the model answers for {trained.labels.owner}. "
            f"Give the graph that it was made from."
        )


def _check_times(dataset: Dataset, trained: Dataset) -> None:
    """A row must never pass for always known because its time was left out."""
    now, then = dataset.graph.schema, trained.graph.schema
    if (now.timed is None) != (then.timed is None):
        has, lacks = ("this data", "the model's") if then.timed is None else ("the model's data", "this data")
        raise HetaError(f"The cases of {has} have times, and those of {lacks} have none. Give the data as it was then.")
    for relation in set(now.timed or ()) ^ set(then.timed or ()):
        if relation in then.edges and now.edges[relation]:
            change = "has no time, and had one" if relation in (then.timed or ()) else "has a time, and had none"
            raise HetaError(
                f"{relation_name(relation)!r} {change} in training. Give the same times as then, {_OR_ANEW}."
            )


def _check_complete(schema: Schema, earlier: Schema) -> None:
    missing = [f"the node type {name!r}" for name in earlier.nodes if name not in schema.nodes]
    missing += [f"the relation {relation_name(r)!r}" for r in earlier.edges if r not in schema.edges]
    featured = [name for name, nodes in earlier.nodes.items() if nodes.width and name in schema.nodes]
    missing += [f"the features of {name!r}" for name in featured if not schema.nodes[name].width]
    if missing:
        raise HetaError(
            f"The data lacks {', '.join(missing)}, which the model was trained on. "
            f"Add what is missing, where a relation may have no edges, {_OR_ANEW}."
        )


def _left_out(schema: Schema, earlier: Schema) -> Iterator[str]:
    unknown = [f"the node type {name!r}" for name in schema.nodes if name not in earlier.nodes]
    unknown += [f"the relation {relation_name(r)!r}" for r in schema.edges if r not in earlier.edges]
    unknown += [
        f"the features of {t!r}" for t, nodes in earlier.nodes.items() if schema.nodes[t].width and not nodes.width
    ]
    unknown += [
        f"learned rows for {t!r}"
        for t, nodes in earlier.nodes.items()
        if schema.nodes[t].learn and not nodes.has_learned_rows
    ]
    if unknown:
        yield f"Left out, as the model does not know them: {', '.join(unknown)}."


def _recoder(
    node_type: NodeType, own: Sequence[Encoding], trained: Sequence[Encoding], told: list[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """For a partition, whose features were encoded by what its own rows suggested."""
    places = counterparts(node_type, [encoding.column for encoding in own], trained, told)
    for place, encoding in zip(places, trained, strict=True):
        if own[place].kind != encoding.kind:
            raise HetaError(
                f"This partition holds the column {encoding.column!r} of {node_type!r} as a {own[place].kind}, and the "
                f"model as a {encoding.kind}. Give the graph.yaml, or write `{{{encoding.column}: {encoding.kind}}}` "
                f"there and partition it again."
            )
        told += surprises(node_type, encoding, own[place])
    return partial(_recode, own, places, trained)


def _recode(own: Sequence[Encoding], places: list[int], trained: Sequence[Encoding], rows: np.ndarray) -> np.ndarray:
    pieces = pieces_of(rows, own)
    return encode(trained, [own[place].decode(pieces[place]) for place in places], len(rows))


def _with_classes_of(trained: Labels, labels: Labels) -> Labels:
    """The model's classes keep their numbers, and new ones follow."""
    labels = replace(labels, classes=trained.classes, scale=trained.scale)
    if not trained.names:
        return labels
    if not labels.names:
        return replace(labels, values=Labels.unknown(labels.target, len(labels.values)).values, names=trained.names)
    places = match_names(labels.names, trained.names)
    names = (*trained.names, *(name for name, place in zip(labels.names, places, strict=True) if place < 0))
    places[places < 0] = np.arange(len(trained.names), len(names))
    if labels.values.ndim == 1:
        values = np.append(places, -1).astype(np.int32)[labels.values]
    else:
        values = np.repeat(np.minimum(labels.values[:, :1], 0), len(names), axis=1)
        values[:, places] = labels.values
    return replace(labels, values=values, names=names)
