"""A script's graph as neighbor lists, and drawing from them uniformly, by time or by weight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.typing import SparseTensor

from heta_pyg.data.edges import EdgeList, by_time, id_dtype
from heta_pyg.data.heterodata import sparse_coordinates
from heta_pyg.data.real_arrays import real_array
from heta_pyg.data.schema import EdgeType, NodeIds, NodeType, relation_name
from heta_pyg.errors import HetaError, choices
from heta_pyg.kernels.csc import offsets
from heta_pyg.kernels.sample import draw_places, draw_weighted, list_bounds, read_places
from heta_pyg.kernels.times import visible

# What a homogeneous graph's nodes and edges are called here.
ONLY_TYPE = "node"
ONLY_RELATION = (ONLY_TYPE, "to", ONLY_TYPE)
_STRATEGIES = ("uniform", "last")


@dataclass(frozen=True)
class Rule:
    """The loaders' arguments of these names."""

    replace: bool
    temporal_strategy: str
    time_attr: str | None
    weight_attr: str | None


@dataclass(frozen=True)
class _Lists:
    """One relation's edges, grouped by destination, and with `times` sorted by those."""

    indptr: np.ndarray
    sources: np.ndarray
    edge_ids: np.ndarray
    times: np.ndarray | None
    weights: np.ndarray | None


class GraphLists:
    """As in PyG, an edge is as old as its source, or as its own time. With both it is as new as the later."""

    def __init__(self, data: Data | HeteroData, rule: Rule) -> None:
        if rule.temporal_strategy not in _STRATEGIES:
            raise HetaError(f"temporal_strategy={rule.temporal_strategy!r} is not known. {choices('', _STRATEGIES)}")
        self.rule, (nodes, edges) = rule, stores_of(data)
        self.counts = _node_counts(nodes, edges)
        self.node_times = _attribute(rule.time_attr, nodes, "is_node_attr")
        edge_times = _attribute(rule.time_attr, edges, "is_edge_attr")
        weights = _attribute(rule.weight_attr, edges, "is_edge_attr")
        if isinstance(data, Data) and self.node_times:  # As many edges as nodes, and PyG then means the nodes.
            edge_times = {}
        for name, found in (("time_attr", self.node_times or edge_times), ("weight_attr", weights)):
            if getattr(rule, name) is not None and not found:
                raise HetaError(
                    f"{name}={getattr(rule, name)!r} names no attribute with one value for each row. Set it."
                )
        has_floats = any(own.dtype.kind == "f" for own in (*self.node_times.values(), *edge_times.values()))
        self.time_type = np.float64 if has_floats else np.int64
        self.lists = {r: self._lists_of(r, store, edge_times.get(r), weights.get(r)) for r, store in edges.items()}

    def seed_times(self, seeds: NodeIds, given: Mapping[NodeType, Tensor] | None) -> np.ndarray | None:
        """Of all seeds in a row."""
        if self.rule.time_attr is None:
            return None
        if given is None and not seeds.keys() <= self.node_times.keys():
            raise HetaError(f"The seeds have no {self.rule.time_attr} of their own. Give their times as input_time.")
        each = [
            self.node_times[t][ids] if given is None else real_array(given[t], "input_time") for t, ids in seeds.items()
        ]
        times = np.concatenate(each).reshape(-1)
        return (np.floor(times) if times.dtype.kind == "f" and self.time_type is np.int64 else times).astype(
            self.time_type
        )

    def draw(
        self, relation: EdgeType, nodes: np.ndarray, rows: np.ndarray, moments: Any, fanout: int, key: np.uint64
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`indptr`, the sources and the edges' ids. `rows` tell the draws apart."""
        lists, replace = self.lists[relation], self.rule.replace
        starts, degrees = list_bounds(lists.indptr, nodes)
        if lists.times is not None:
            degrees, _ = visible(starts, degrees, lists.times, moments)
            if self.rule.temporal_strategy == "last" and fanout >= 0:
                starts, degrees = starts + (degrees - fanout).clip(min=0), degrees.clip(max=fanout)
        if fanout < 0 or (lists.weights is None and not replace):
            indptr, places = draw_places(rows, degrees, fanout, key)
        elif lists.weights is None:
            counts = np.where(degrees > 0, fanout, 0)
            indptr, places = offsets(counts), np.random.default_rng(key).integers(np.repeat(degrees, counts))
        else:
            indptr, places = draw_weighted(rows, starts, degrees, lists.weights, fanout, replace, key)
        return (
            indptr,
            read_places(indptr, places, starts, lists.sources),
            read_places(indptr, places, starts, lists.edge_ids),
        )

    def _lists_of(self, relation: EdgeType, store: Any, own_times: Any, weights: Any) -> _Lists:
        name = f"relation {relation_name(relation)!r}"
        ends = zip(_ends(store, name), relation[::2], strict=True)
        sources, destinations = (checked_ids(ids, self.counts[node_type], name, node_type) for ids, node_type in ends)
        edge_ids, sizes = np.arange(len(sources)), (len(sources), self.counts[relation[2]])
        times = [] if own_times is None else [own_times]
        times += [self.node_times[relation[0]][sources]] if relation[0] in self.node_times else []
        if times:
            lists = by_time(edge_ids, destinations, np.maximum.reduce(times).astype(self.time_type), sizes, None)
        else:
            lists = EdgeList.of(edge_ids, destinations).to_csc(*sizes)
        if weights is not None and not (np.isfinite(weights) & (weights >= 0)).all():
            raise HetaError(
                f"The {self.rule.weight_attr} of {name} has negative or missing values. Make them 0 or more."
            )
        in_order = sources.astype(id_dtype(self.counts[relation[0]]))[lists.indices]
        weights = None if weights is None else weights[lists.indices].astype(np.float64)
        return _Lists(lists.indptr, in_order, lists.indices, lists.times, weights)


def stores_of(data: Data | HeteroData) -> tuple[dict[NodeType, Any], dict[EdgeType, Any]]:
    if isinstance(data, HeteroData):
        return dict(data.node_items()), dict(data.edge_items())
    return {ONLY_TYPE: data.stores[0]}, {ONLY_RELATION: data.stores[0]}


def checked_ids(ids: Tensor, count: int, what: str, node_type: NodeType) -> np.ndarray:
    """Node ids as int64, safe for kernels to use."""
    array = ids.detach().cpu().numpy()
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise HetaError(f"The ids in {what} are {ids.dtype} of shape {list(ids.shape)}. Give a vector of integers.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise HetaError(
            f"The ids in {what} run from {array.min()} to {array.max()}, but there are {count} nodes of type "
            f"{node_type!r}. Correct the ids, or that type's num_nodes."
        )
    return array.astype(np.int64, copy=False)


def _attribute(name: str | None, stores: Mapping[Any, Any], is_of_rows: str) -> dict[Any, np.ndarray]:
    found = {}
    for key, store in stores.items():
        if name is None or name not in store:
            continue
        values, is_shared = real_array(store[name], f"{name} of {key!r}"), store._key is None
        if getattr(store, is_of_rows)(name) and values.size == len(values) and not np.isnan(values).any():
            found[key] = values.reshape(-1)
        elif not is_shared or not (store.is_node_attr(name) or store.is_edge_attr(name)) or np.isnan(values).any():
            raise HetaError(
                f"The {name} of {key!r} has shape {list(values.shape)}, or NaN. Give one number for each row."
            )
    return found


def _ends(store: Any, name: str) -> Sequence[Tensor]:
    if isinstance(store.get("adj_t"), SparseTensor):
        return sparse_coordinates(store.adj_t)[::-1]
    index = store.get("edge_index", torch.zeros(2, 0, dtype=torch.int64) if store._key is None else None)
    if "adj_t" in store or "adj" in store or not isinstance(index, Tensor) or index.dim() != 2 or len(index) != 2:
        raise HetaError(
            f"The loader cannot read the edges of {name}. Give it an edge_index of shape [2, edges], "
            f"or a torch_sparse.SparseTensor as adj_t, and no other adj or adj_t."
        )
    return tuple(index.as_tensor() if hasattr(index, "as_tensor") else index)


def _node_counts(nodes: Mapping[NodeType, Any], edges: Mapping[EdgeType, Any]) -> dict[NodeType, int]:
    counts = {node_type: store.num_nodes for node_type, store in nodes.items()}
    for node_type in (*counts, *(end for relation in edges for end in relation[::2])):
        if counts.get(node_type) is None:
            raise HetaError(f"The number of {node_type!r} nodes is unknown. Set data[{node_type!r}].num_nodes.")
    return {node_type: int(count) for node_type, count in counts.items()}
