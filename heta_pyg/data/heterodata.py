"""Reading PyG's `HeteroData`, without copying its large tensors."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor
from torch_geometric.data import HeteroData

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.edge_labels import asked_relations, is_about_edges, links_of
from heta_pyg.data.edges import EdgeList
from heta_pyg.data.graph import Graph
from heta_pyg.data.hetero_times import read_times
from heta_pyg.data.labels import LINK, Labels
from heta_pyg.data.mirrors import without_reverses
from heta_pyg.data.reading import AS_IT_IS, Reading
from heta_pyg.data.real_arrays import real_array
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.sparse_matrix import Matrix, SparseMatrix
from heta_pyg.data.times import Moments, Times
from heta_pyg.data.timing import with_splits_by_time, with_times
from heta_pyg.errors import HetaError, NothingToLearnError

_SPLIT_ATTRIBUTES = {
    "train": ("train_mask", "train_idx"),
    "val": ("val_mask", "valid_mask", "val_idx", "valid_idx"),
    "test": ("test_mask", "test_idx"),
}
_STRUCTURE = ("edge_index", "adj_t", "e_id")
_FOR_TASKS = ("y", *(key for keys in _SPLIT_ATTRIBUTES.values() for key in keys))
_NAMES_SHOWN = 6


def from_heterodata(data: HeteroData, reading: Reading = AS_IT_IS) -> Dataset:
    stores = dict(data.node_items())
    ends = [node_type for relation in data.edge_types for node_type in relation[::2]]
    counts = {node_type: _count(node_type, stores.get(node_type, {})) for node_type in [*stores, *ends]}
    features = {name: feature_matrix(name, store["x"]) for name, store in stores.items() if store.get("x") is not None}
    graph = Graph.build(
        counts,
        {node_type: matrix for node_type, matrix in features.items() if matrix.shape[1]},
        {relation: _edges(relation, store) for relation, store in data.edge_items()},
    )
    notes: list[str] = []
    times = read_times(data, graph, reading.time_attr)
    if _is_about_edges(data, reading):
        labels = _edge_labels(data, graph, times, reading, notes)
    else:
        labels = _node_labels(stores, counts, times, reading, notes)
    unused = _unused_attributes(data, graph, labels, reading.time_attr)
    return with_times(Dataset(graph, labels, (*unused, *notes) if reading.trains else ()), times)


def _is_about_edges(data: HeteroData, reading: Reading) -> bool:
    if reading.target is None and all(store.get("y") is None for store in data.node_stores):
        return reading.kind == LINK or any(map(_is_marked, data.edge_stores))
    # Later data may lack the model's target, which is named when all that it lacks is.
    is_answered = not reading.trains and not reading.asked and reading.relations
    return not is_answered and is_about_edges(reading, data.node_types)


def _is_marked(store: Any) -> bool:
    return any(store.get(key) is not None for key in _FOR_TASKS)


def _node_labels(
    stores: dict[NodeType, Any], counts: dict[NodeType, int], times: Times, reading: Reading, notes: list[str]
) -> Labels:
    target = _choose_target(stores, reading.target) if reading.trains or reading.target is None else reading.target
    if reading.trains:
        values = real_array(stores[target]["y"], f"y of node type {target!r}")
        labels = Labels(target, values, _splits(f"node type {target!r}", stores[target], counts[target]) or None)
    else:
        labels = _any_labels(target, stores.get(target, {}), counts.get(target, 0))
    if (own := times.nodes.get(target)) is not None:
        labels = replace(labels, moments=Moments(np.arange(len(own)), own, are_dates=False))
        labels = with_splits_by_time(labels, own, np.ones(len(own), bool), notes)
    if labels.splits is None:
        notes.append(f"{target!r} has no train_mask, so its labelled nodes are split 80/10/10 with a fixed seed.")
    return labels


def _edge_labels(data: HeteroData, graph: Graph, times: Times, reading: Reading, notes: list[str]) -> Labels:
    graph.check_values()
    labelled = [r for r, store in data.edge_items() if store.get("y") is not None and reading.kind != LINK]
    marked = labelled or [relation for relation, store in data.edge_items() if _is_marked(store)]
    relations = asked_relations(graph, without_reverses(graph, marked), reading)
    if labelled and len(relations) > 1 and reading.target is None:
        names = ", ".join(map(relation_name, relations))
        raise HetaError(f"The target is ambiguous: the relations {names} all have labels. Name one with --target.")
    splits = {}
    for relation in relations:
        with suppress(*[] if reading.trains else [HetaError]):
            owner = f"relation {relation_name(relation)!r}"
            splits[relation] = _splits(owner, data[relation], graph.schema.edges[relation])
    links = links_of(graph, relations, splits, times, reading, notes)
    if reading.kind == LINK or (reading.kind is None and set(labelled).isdisjoint(relations)):
        return links
    values = np.full(len(links.values), np.nan, np.float32)
    with suppress(*[] if reading.trains else [HetaError]):
        values = _edge_values(data, graph, relations)
    return replace(links, values=values, kind=None)


def _edge_values(data: HeteroData, graph: Graph, relations: Sequence[EdgeType]) -> np.ndarray:
    pieces = []
    for relation in relations:
        name, count = relation_name(relation), graph.schema.edges[relation]
        if data[relation].get("y") is None:
            raise NothingToLearnError(f"The target {name!r} has no labels. Set its y, or pass --task links.")
        pieces.append(real_array(data[relation]["y"], f"y of relation {name!r}"))
        if pieces[-1].shape != (count, *pieces[0].shape[1:]):
            raise HetaError(
                f"The y of relation {name!r} has shape {list(pieces[-1].shape)}, and it has {count:,} edges. "
                f"Give a label for each edge, in the order of its edge_index, and of one shape in all relations."
            )
    return np.concatenate(pieces)


def _any_labels(target: NodeType, store: Any, count: int) -> Labels:
    """Answers need neither labels nor splits, so nothing about those may stand in their way."""
    labels = Labels.unknown(target, count)
    with suppress(HetaError):
        labels = replace(labels, values=real_array(store.get("y"), "y"))
    with suppress(HetaError):
        labels = replace(labels, splits=_splits(target, store, count) or None)
    return labels


def chosen_nodes(choice: Any, count: int, what: str) -> np.ndarray:
    """Ids, from ids or from a mask. As many zeros and ones as there are nodes are a mask, of whatever type."""
    is_array = isinstance(choice, Tensor | np.ndarray)
    values = real_array(choice if is_array else np.asarray(choice), what).reshape(-1)
    if not values.size:
        return values.astype(np.int64)
    if _is_mask(values, count) and (count > 2 or values.dtype == bool):
        return np.flatnonzero(values)
    if values.dtype == bool:
        raise HetaError(f"The {what} is a mask of {len(values):,} values, for {count:,} nodes. Give one for each node.")
    if values.dtype.kind == "f" and (values != np.floor(values)).any():
        raise HetaError(f"The {what} has values that are not whole numbers. Give node ids, or a mask.")
    return values if values.dtype.kind in "iu" else values.astype(np.int64)


def _is_mask(values: np.ndarray, count: int) -> bool:
    return values.shape in ((count,), (count, 1)) and bool(((values == 0) | (values == 1)).all())


def _unused_attributes(data: HeteroData, graph: Graph, labels: Labels, time_attr: str | None) -> Iterator[str]:
    used = {*_STRUCTURE, time_attr, *(() if labels.pairs is None else _FOR_TASKS)}
    if time_attr is None and any("time" in store for store in data.stores):
        yield "The graph has `time`, which is not used, so later rows can leak into an answer. Pass --time-attr time."
    on_edges = [
        f"{key} of {relation_name(relation)!r}"
        for relation, store in data.edge_items()
        for key, value in store.items()
        if (key == "adj_t" and _has_weights(value)) or (key not in used and getattr(value, "ndim", 0))
    ]
    if on_edges:
        more = f" and {len(on_edges) - _NAMES_SHOWN} more" * (len(on_edges) > _NAMES_SHOWN)
        yield (
            f"Edge attributes are not used: {', '.join(on_edges[:_NAMES_SHOWN])}{more}. To use them, make each such "
            f"edge a node of a new type, with them as its x, between its two ends. To predict one, make it the y."
        )
    for node_type, store in data.node_items():
        matrices = [key for key, value in store.items() if key != "y" and _is_float_matrix(value)]
        if matrices and node_type not in graph.features:
            yield (
                f"{node_type!r} has no x, so its rows are learned and its {matrices[0]!r} is not used. "
                f"If that holds its features, set data[{node_type!r}].x to it."
            )


def _is_float_matrix(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 2 and value.shape[1] > 0 and "float" in str(value.dtype)


def _has_weights(matrix: Any) -> bool:
    weights = matrix.to_sparse_coo()._values() if isinstance(matrix, Tensor) else matrix.storage.value()
    return weights is not None and bool((weights != 1).any())


def _choose_target(stores: dict[NodeType, Any], target: NodeType | None) -> NodeType:
    labelled = [node_type for node_type, store in stores.items() if store.get("y") is not None]
    if not labelled and target is None:
        raise HetaError(
            f"None of the node types {list(stores)} has labels, so there is no target. Set its y, "
            f"or name a relation with --target to predict its links. For a partition that a trained model "
            f"is to answer for, name it with --target."
        )
    if target is None and len(labelled) > 1:
        raise HetaError(f"The target is ambiguous: node types {labelled} all have labels. Name one with --target.")
    if target is not None and target not in labelled:
        others = f", or take one that has them: {labelled}" * bool(labelled)
        raise NothingToLearnError(f"The target {target!r} has no labels. Set its y{others}.")
    return labelled[0] if target is None else target


def _count(node_type: NodeType, store: Any) -> int:
    # PyG would guess from the largest id in the edges, which loses the nodes that have none.
    count = store.get("num_nodes")
    if isinstance(count, Tensor) and count.numel() == 1:
        count = count.item()
    if count is None:
        known = [store[key] for key in ("x", "y", "n_id", "node_id") if getattr(store.get(key), "ndim", 0)]
        count = known[0].shape[0] if known else None
    if not isinstance(count, Integral) or count < 0:
        raise HetaError(f"The number of nodes of type {node_type!r} is unknown. Set data[{node_type!r}].num_nodes.")
    return int(count)


def feature_matrix(node_type: NodeType, x: Any) -> Matrix:
    if (sparse := SparseMatrix.if_sparse(x)) is not None:
        return sparse
    matrix = real_array(x, f"x of node type {node_type!r}")
    matrix = matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix
    return np.ascontiguousarray(matrix, matrix.dtype if matrix.dtype.kind == "f" else np.float32)


def _edges(relation: EdgeType, store: Any) -> EdgeList:
    name = relation_name(relation)
    if store.get("edge_index") is None:
        if store.get("adj_t") is None:
            raise HetaError(f"Relation {name!r} has no edge_index or adj_t. Set one, or delete the relation.")
        destinations, sources = sparse_coordinates(store["adj_t"])
        return EdgeList.of(sources.cpu().numpy(), destinations.cpu().numpy())
    index = store["edge_index"]
    index = real_array(index.as_tensor() if hasattr(index, "as_tensor") else index, f"edge_index of relation {name!r}")
    if not index.size:
        return EdgeList(())
    if index.ndim != 2 or len(index) != 2 or index.dtype.kind not in "iu":
        raise HetaError(
            f"The edge_index of relation {name!r} is {index.dtype} of shape {list(index.shape)}. "
            f"Give integers of shape [2, edges], with the sources in row 0."
        )
    return EdgeList.of(index[0], index[1])


def sparse_coordinates(matrix: Any) -> tuple[Tensor, Tensor]:
    """The rows and columns of the entries of a `torch_sparse.SparseTensor` or one of torch's sparse tensors."""
    if not isinstance(matrix, Tensor):
        rows, columns, _ = matrix.coo()
        return rows, columns
    # Not `indices()`, which asks for coalescing, and that would merge parallel edges.
    rows, columns = matrix.to_sparse_coo()._indices()
    return rows, columns


def _splits(owner: str, store: Any, count: int) -> dict[str, np.ndarray]:
    splits = {}
    for split, keys in _SPLIT_ATTRIBUTES.items():
        key = next((key for key in keys if store.get(key) is not None), None)
        if key is None:
            continue
        values = real_array(store[key], f"{key} of {owner}")
        if key.endswith("_idx"):
            splits[split] = chosen_nodes(values, count, f"{key} of {owner}")
        elif _is_mask(values, count):
            splits[split] = np.flatnonzero(values)
        else:
            raise HetaError(
                f"The {key} of {owner} is {values.dtype} of shape {list(values.shape)}. "
                f"Give {count} booleans as {split}_mask, or ids as {split}_idx."
            )
    return splits
