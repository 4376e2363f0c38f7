"""PyG's `NeighborLoader` for `HeteroData`, with no compiled extension to install."""

from collections.abc import Callable
from typing import Any

import torch
import torch_geometric.loader
from torch import Tensor
from torch_geometric.data import HeteroData

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.sampler import SubgraphSampler, checked_ids
from heta_pyg.errors import HetaError, choices


class NeighborLoader(torch_geometric.loader.NeighborLoader):
    """Mini-batches of sampled neighborhoods, with the sampling rule and the batch fields of PyG's loader.

    .. code-block:: python

        loader = NeighborLoader(data, [25, 20], input_nodes=("paper", data["paper"].train_mask), batch_size=1024)

    It takes PyG's arguments in PyG's order. Those not listed here must keep their defaults, or they are refused.

    Args:
        data: The graph.
        num_neighbors: How many incoming edges to draw for each node and relation in each hop, or a dict of such lists
            by relation. -1 takes all.
        input_nodes: The seeds: a node type, or a pair of a node type and ids, a mask or None.
        replace: Whether an edge can be drawn more than once.
        transform: Applied to each batch.
        transform_sampler_output: Applied to each sample before its attributes are fetched.
        is_sorted: Says that the edges are sorted by destination. The batches are the same either way.
        filter_per_worker: Whether attributes are fetched in the workers or in the main process.
        **kwargs: Arguments of `torch.utils.data.DataLoader`, such as `batch_size`, `shuffle` and `num_workers`.
    """

    def __init__(
        self,
        data: HeteroData,
        num_neighbors: list[int] | dict[EdgeType, list[int]],
        input_nodes: NodeType | tuple[NodeType, Any] | None = None,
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
        lacking = {
            f"data of type {type(data).__name__}": not isinstance(data, HeteroData),
            "input_time": input_time is not None,
            f"subgraph_type={subgraph_type!r}": getattr(subgraph_type, "value", subgraph_type) != "directional",
            "disjoint=True": disjoint,
            f"temporal_strategy={temporal_strategy!r}": temporal_strategy != "uniform",
            "time_attr": time_attr is not None,
            "weight_attr": weight_attr is not None,
            "neighbor_sampler": neighbor_sampler is not None,
            "directed=False": not directed,
            # PyG's loader would drop these without a word.
            "collate_fn": kwargs.get("collate_fn") is not None,
            "dataset": kwargs.get("dataset") is not None,
        }
        if refused := [name for name, asked in lacking.items() if asked]:
            raise HetaError(
                f"heta_pyg.NeighborLoader does not support {', '.join(refused)}. It samples a HeteroData uniformly; "
                f"for anything else use torch_geometric.loader.NeighborLoader, whose batches HeteroConv takes too."
            )
        _check_seeds(data, input_nodes)
        super().__init__(
            data,
            num_neighbors,
            input_nodes,
            transform=transform,
            transform_sampler_output=transform_sampler_output,
            filter_per_worker=filter_per_worker,
            neighbor_sampler=SubgraphSampler(data, num_neighbors, replace),
            **kwargs,
        )


def _check_seeds(data: HeteroData, input_nodes: Any) -> None:
    pair = (input_nodes, None) if isinstance(input_nodes, str) else input_nodes
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not isinstance(pair[0], str):
        raise HetaError("input_nodes names no node type. Give a type, or a pair such as ('paper', train_mask).")
    node_type, seeds = pair
    if node_type not in data.node_types:
        raise HetaError(f"input_nodes names the unknown type {node_type!r}. {choices(node_type, data.node_types)}")
    count = data[node_type].num_nodes
    if seeds is None or count is None:
        return
    ids = seeds if isinstance(seeds, Tensor) else torch.tensor(seeds)
    if ids.dtype != torch.bool:
        checked_ids(ids, count, "input_nodes", node_type)
    elif ids is not seeds or ids.shape != (count,):
        # PyG would read a list or an array of booleans as the ids 0 and 1.
        raise HetaError(f"The mask in input_nodes does not fit type {node_type!r}. Give a tensor of {count} booleans.")
