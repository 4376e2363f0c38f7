"""PyG's `NeighborLoader` and `LinkNeighborLoader`, with no compiled extension to install."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import numpy as np
import torch
import torch_geometric.loader
from torch import Tensor
from torch.utils.data import get_worker_info
from torch_geometric.data import Data, HeteroData

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.lists import ONLY_RELATION, ONLY_TYPE, Rule, checked_ids, stores_of
from heta_pyg.dropin.sampler import SubgraphSampler
from heta_pyg.errors import HetaError, choices
from heta_pyg.kernels.gather import take_rows
from heta_pyg.nn.aggregate import empty_rows

# Past this size, our kernel gathers a batch's rows faster than torch does, into huge pages.
_LARGE_BYTES = 1 << 24


class _FetchesItself:
    """Fetches the attributes that PyG's loaders cannot index, such as lists and text, and large feature matrices."""

    data: Data | HeteroData
    transform: Callable[..., Any] | None
    transform_sampler_output: Callable[..., Any] | None

    def filter_fn(self, out: Any) -> Data | HeteroData:
        (nodes, edges), plain = stores_of(self.data), super().filter_fn  # type: ignore[misc]
        fetched = {
            (key, name): values
            for key, store in (*nodes.items(), *edges.items())
            for name, values in store.items()
            if _is_of_objects(values) or (key in nodes and _is_large_matrix(name, values, store))
            if (store.is_node_attr(name) if key in nodes else store.is_edge_attr(name))
        }
        if not fetched:
            return plain(out)
        out = self.transform_sampler_output(out) if self.transform_sampler_output else out
        without = copy(self)
        without.data, without.transform, without.transform_sampler_output = copy(self.data), None, None
        for (key, name), values in fetched.items():
            # A matrix leaves its rows behind, as PyG counts a type's nodes by them.
            _all_stores(without.data)[key][name] = values[:, :0] if isinstance(values, Tensor) else None
        batch = without.filter_fn(out)
        for (key, name), values in fetched.items():
            ids = out.node if key in nodes else out.edge
            if (own := ids.get(key) if isinstance(ids, Mapping) else ids) is not None:
                _all_stores(batch)[key][name] = _taken(values, own, key)
            elif isinstance(values, Tensor):
                _all_stores(batch)[key][name] = values
        return batch if self.transform is None else self.transform(batch)


class NeighborLoader(_FetchesItself, torch_geometric.loader.NeighborLoader):
    """Mini-batches of sampled neighborhoods, with the arguments, sampling rule and batch fields of PyG's loader.

    .. code-block:: python

        loader = NeighborLoader(data, [25, 20], input_nodes=("paper", data["paper"].train_mask), batch_size=1024)

    `data` is a `HeteroData` or a `Data`. A pair of remote stores is refused.
    """

    def __init__(
        self,
        data: Data | HeteroData,
        num_neighbors: list[int] | dict[EdgeType, list[int]],
        input_nodes: Any = None,
        input_time: Tensor | None = None,
        replace: bool = False,
        subgraph_type: Any = "directional",
        disjoint: bool = False,
        temporal_strategy: str = "uniform",
        time_attr: str | None = None,
        weight_attr: str | None = None,
        transform: Callable[..., Any] | None = None,
        transform_sampler_output: Callable[..., Any] | None = None,
        is_sorted: bool = False,
        filter_per_worker: bool | None = None,
        neighbor_sampler: Any = None,
        directed: bool = True,
        **kwargs: Any,
    ) -> None:
        _check_arguments("NeighborLoader", data, kwargs)
        _check_seeds(data, input_nodes)
        rule, shape = Rule(replace, temporal_strategy, time_attr, weight_attr), subgraph_type if directed else "induced"
        super().__init__(
            data,
            num_neighbors,
            input_nodes,
            input_time,
            time_attr=time_attr,
            transform=transform,
            transform_sampler_output=transform_sampler_output,
            filter_per_worker=filter_per_worker,
            neighbor_sampler=neighbor_sampler or SubgraphSampler(data, num_neighbors, rule, shape, disjoint),
            **kwargs,
        )
        _check_one_each("input_time", input_time, len(self.input_data.node))


class LinkNeighborLoader(_FetchesItself, torch_geometric.loader.LinkNeighborLoader):
    """Mini-batches of links with their ends' neighborhoods, with the arguments and the batch fields of PyG's loader.

    .. code-block:: python

        loader = LinkNeighborLoader(data, [20, 10], edge_label_index=(relation, links), neg_sampling="binary")

    As in PyG, the links of a batch stay in its sample if the graph has them.
    """

    def __init__(
        self,
        data: Data | HeteroData,
        num_neighbors: list[int] | dict[EdgeType, list[int]],
        edge_label_index: Any = None,
        edge_label: Tensor | None = None,
        edge_label_time: Tensor | None = None,
        replace: bool = False,
        subgraph_type: Any = "directional",
        disjoint: bool = False,
        temporal_strategy: str = "uniform",
        neg_sampling: Any = None,
        neg_sampling_ratio: float | None = None,
        time_attr: str | None = None,
        weight_attr: str | None = None,
        transform: Callable[..., Any] | None = None,
        transform_sampler_output: Callable[..., Any] | None = None,
        is_sorted: bool = False,
        filter_per_worker: bool | None = None,
        neighbor_sampler: Any = None,
        directed: bool = True,
        **kwargs: Any,
    ) -> None:
        _check_arguments("LinkNeighborLoader", data, kwargs)
        _check_links(data, edge_label_index)
        rule, shape = Rule(replace, temporal_strategy, time_attr, weight_attr), subgraph_type if directed else "induced"
        super().__init__(
            data,
            num_neighbors,
            edge_label_index,
            edge_label,
            edge_label_time,
            neg_sampling=neg_sampling,
            neg_sampling_ratio=neg_sampling_ratio,
            time_attr=time_attr,
            transform=transform,
            transform_sampler_output=transform_sampler_output,
            filter_per_worker=filter_per_worker,
            neighbor_sampler=neighbor_sampler or SubgraphSampler(data, num_neighbors, rule, shape, disjoint),
            **kwargs,
        )
        for name, values in (("edge_label", edge_label), ("edge_label_time", edge_label_time)):
            _check_one_each(name, values, len(self.input_data.row))


def _is_of_objects(values: Any) -> bool:
    return isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype.kind not in "biufc")


def _is_large_matrix(name: str, values: Any, store: Any) -> bool:
    """Not in a worker, where PyG gathers straight into shared memory."""
    if type(values) is not Tensor or values.layout != torch.strided or get_worker_info() is not None:
        return False
    is_plain = values.is_cpu and values.dtype == torch.float32 and values.is_contiguous() and not values.requires_grad
    is_large = values.dim() == 2 and values.nbytes > _LARGE_BYTES
    return is_plain and is_large and store._parent().__cat_dim__(name, values, store) == 0


def _taken(values: Any, ids: Tensor, key: Any) -> Any:
    if not isinstance(values, Tensor):
        return values[ids.numpy()] if isinstance(values, np.ndarray) else [values[id] for id in ids.tolist()]
    rows = empty_rows((len(ids), values.shape[1]), values.dtype)
    # A script's own sampler may have made the ids, and kernels check none.
    take_rows(rows.numpy(), values.numpy(), checked_ids(ids, len(values), "the sample", key))
    return rows


def _all_stores(data: Data | HeteroData) -> dict[Any, Any]:
    nodes, edges = stores_of(data)
    return {**nodes, **edges}


def _check_arguments(loader: str, data: Any, others: Mapping[str, Any]) -> None:
    if not isinstance(data, Data | HeteroData):
        what = "remote stores" if isinstance(data, tuple) else f"data of type {type(data).__name__}"
        raise HetaError(
            f"heta_pyg.{loader} does not support {what}. Give a HeteroData or a Data, or use "
            f"torch_geometric.loader.{loader}, whose batches our layers take too."
        )
    for name in ("collate_fn", "dataset"):
        if others.get(name) is not None:
            warnings.warn(
                f"{loader} ignores {name}, as PyG's does. To change each batch, pass transform.", stacklevel=3
            )


def _check_one_each(name: str, values: Tensor | None, count: int) -> None:
    if values is not None and len(values) != count:
        raise HetaError(f"{name} has {len(values):,} values, and there are {count:,} seeds. Give one for each.")


def _check_seeds(data: Data | HeteroData, input_nodes: Any) -> None:
    pair = (input_nodes, None) if isinstance(input_nodes, str) else input_nodes
    pair = pair if isinstance(data, HeteroData) else (ONLY_TYPE, input_nodes)
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], str):
        raise HetaError("input_nodes names no node type. Give a type, or a pair such as ('paper', train_mask).")
    (node_type, seeds), (stores, _) = pair, stores_of(data)
    if node_type not in stores:
        raise HetaError(f"input_nodes names the unknown type {node_type!r}. {choices(node_type, stores)}")
    count = stores[node_type].num_nodes
    if seeds is None or count is None:
        return
    ids = seeds if isinstance(seeds, Tensor) else torch.tensor(seeds)
    if ids.dtype != torch.bool:
        checked_ids(ids, count, "input_nodes", node_type)
    elif ids is not seeds or ids.shape != (count,):
        # PyG would read a list or an array of booleans as the ids 0 and 1.
        raise HetaError(f"The mask in input_nodes does not fit type {node_type!r}. Give a tensor of {count} booleans.")


def _check_links(data: Data | HeteroData, given: Any) -> None:
    relation, index = ONLY_RELATION, given
    if isinstance(data, HeteroData):
        if not isinstance(given, tuple | list) or not given:
            raise HetaError("edge_label_index names no relation. Give one, or a pair of a relation and its links.")
        name, index = (given, None) if isinstance(given[0], str) else given
        relation = data._to_canonical(*name)
    nodes: Mapping[NodeType, Any] = stores_of(data)[0]
    for node_type, ids in zip(relation[::2], [None, None] if index is None else index, strict=False):
        if node_type not in nodes:
            raise HetaError(f"edge_label_index names the unknown type {node_type!r}. {choices(node_type, nodes)}")
        if ids is not None and nodes[node_type].num_nodes is not None:
            checked_ids(ids, nodes[node_type].num_nodes, "edge_label_index", node_type)
