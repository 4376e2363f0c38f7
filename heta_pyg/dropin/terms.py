"""The fused path. Most rows of a sampled batch have no edges, so a conv's result is kept as two terms.

One term is linear in the node itself and covers every row. The other comes from the neighbors and covers only the rows
that have some. Relations into one type add their weights, and then share one product for the first term.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric import EdgeIndex
from torch_geometric.utils import scatter

from heta_pyg.dropin.calls import Call
from heta_pyg.dropin.second_order import with_higher_derivatives
from heta_pyg.nn.aggregate import aggregate
from heta_pyg.nn.fused import AttentionConv, Fused, LinearConv, fuse
from heta_pyg.sampling.blocks import Adjacency


@dataclass(frozen=True)
class Terms:
    """`linear(x_dst, root, bias)`, with `from_neighbors` added to `rows`."""

    x_dst: Tensor
    root: Tensor | None
    bias: Tensor | None
    rows: Tensor
    from_neighbors: Tensor


def fused_terms(call: Call) -> Terms | None:
    """The result of a call, or None unless both the conv and its arguments are of the usual kind.

    Wrong arguments also give None, so that the conv itself reports them and no kernel sees them.
    """
    fused = fuse(call.conv)
    arguments = None if fused is None else _usual_arguments(call)
    if fused is None or arguments is None:
        return None
    x, x_dst, edge_index = arguments
    neighbors, root, bias = _weights(fused)
    if not 0 < x.shape[1] == neighbors.shape[1] or (root is not None and root.shape[1] != x_dst.shape[1]):
        return None
    if not _ids_fit(edge_index, len(x), len(x_dst)):
        return None
    rows, adjacency = _rows_with_edges(edge_index)
    if isinstance(fused, LinearConv):
        return Terms(x_dst, root, bias, rows, F.linear(_aggregate(x, adjacency, fused.mean), neighbors))
    return Terms(x_dst, root, bias, rows, _attend(fused, x, x_dst.index_select(0, rows), adjacency))


def add_terms(terms: Sequence[Terms]) -> Tensor:
    """The sum of results that have the same `x_dst` and width."""
    x_dst, width = terms[0].x_dst, terms[0].from_neighbors.shape[1]
    root, bias = _total([term.root for term in terms]), _total([term.bias for term in terms])
    if root is not None:
        out = F.linear(x_dst, root, bias)
    else:
        out = x_dst.new_zeros(len(x_dst), width) if bias is None else bias.repeat(len(x_dst), 1)
    for term in terms:
        out.index_add_(0, term.rows, term.from_neighbors)
    return out


def _total(tensors: Sequence[Tensor | None]) -> Tensor | None:
    present = [tensor for tensor in tensors if tensor is not None]
    return reduce(torch.add, present) if present else None


def _usual_arguments(call: Call) -> tuple[Tensor, Tensor, Tensor] | None:
    """`(x_src, x_dst, edge_index)`, if the call has dense matrices, an edge list, and nothing else."""
    names = ("x", "edge_index")
    if len(call.args) > len(names) or call.kwargs.keys() != set(names[len(call.args) :]):
        return None
    x, edge_index = *call.args, *(call.kwargs[name] for name in names[len(call.args) :])
    pair = x if isinstance(x, tuple) else (x, x)
    if len(pair) != 2:
        return None
    if type(edge_index) is EdgeIndex:
        sizes = zip(edge_index.sparse_size(), pair, strict=True)
        if any(size not in (None, len(side)) for size, side in sizes if _is_dense(side)):
            return None
        edge_index = edge_index.as_tensor()
    floats = [*pair, *call.conv.parameters()]
    if not all(_is_dense(tensor) and tensor.device == pair[0].device for tensor in (*floats, edge_index)):
        return None
    if {tensor.dtype for tensor in floats} not in ({torch.float32}, {torch.float64}):
        return None
    if edge_index.dtype != torch.int64 or any(tensor.dim() != 2 for tensor in (*pair, edge_index)):
        return None
    if len(edge_index) != 2 or torch.is_autocast_enabled(edge_index.device.type):
        return None
    return pair[0], pair[1], edge_index


def _is_dense(value: Any) -> bool:
    return type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided and not value.is_meta


def _weights(fused: Fused) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The weight for the neighbors, that for the node itself, and the bias."""
    if isinstance(fused, LinearConv):
        neighbors, root, bias = fused.neighbors, fused.root, fused.neighbors.bias
    else:
        neighbors, root, bias = fused.conv.lin_src or fused.conv.lin, fused.conv.res, fused.conv.bias
    return neighbors.weight, None if root is None else root.weight, bias


def _ids_fit(edge_index: Tensor, num_sources: int, num_destinations: int) -> bool:
    if not edge_index.numel():
        return True
    lowest, highest = edge_index.amin().item(), edge_index.amax(1).tolist()
    return lowest >= 0 and highest[0] < num_sources and highest[1] < num_destinations


def _rows_with_edges(edge_index: Tensor) -> tuple[Tensor, Adjacency]:
    """The destinations that have edges, and the neighbors of each."""
    sources, destinations = edge_index
    if (destinations[1:] >= destinations[:-1]).all():
        # The backward kernel reads these ids unchecked, by when the script may have written over its own.
        sources = sources.clone(memory_format=torch.contiguous_format)
    else:
        destinations, order = destinations.sort(stable=True)
        sources = sources[order]
    rows, degrees = destinations.unique_consecutive(return_counts=True)
    return rows, Adjacency(F.pad(degrees.cumsum(0), (1, 0)), sources)


def _aggregate(x: Tensor, adjacency: Adjacency, mean: bool) -> Tensor:
    def edge_by_edge(x: Tensor) -> Tensor:
        messages = x.index_select(0, adjacency.indices)
        return scatter(messages, adjacency.destinations(), 0, adjacency.num_rows, "mean" if mean else "sum")

    return with_higher_derivatives(aggregate(x, adjacency, mean), edge_by_edge, x)


def _attend(fused: AttentionConv, x: Tensor, x_dst: Tensor, adjacency: Adjacency) -> Tensor:
    weights = dict(fused.conv.named_parameters())
    # These belong to the other term.
    zeros = {name: torch.zeros_like(weights.pop(name)) for name in ("bias", "res.weight") if name in weights}

    def edge_by_edge(x: Tensor, x_dst: Tensor, *values: Tensor) -> Tensor:
        arguments = (x, x_dst), torch.stack([adjacency.indices, adjacency.destinations()])
        return torch.func.functional_call(fused.conv, zeros | dict(zip(weights, values, strict=True)), arguments)

    out = fused.join_heads(fused.softmax(x, adjacency, fused.offset(x_dst)))
    return with_higher_derivatives(out, edge_by_edge, x, x_dst, *weights.values())
