"""The fused path. Most rows of a sampled batch have no edges, so a conv's result is kept as two terms.

One term is linear in the node itself and covers every row. The other comes from the neighbors and covers only the rows
that have some. Relations into one type add their weights, and then share one product for the first term.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric import EdgeIndex
from torch_geometric.utils import add_self_loops, remove_self_loops

from heta_pyg.dropin.calls import Call
from heta_pyg.dropin.thin import thin_linear
from heta_pyg.kernels.csc import group_places
from heta_pyg.nn.aggregate import empty_rows, rows_at
from heta_pyg.nn.attention_convs import AttentionConv, Transformer
from heta_pyg.nn.conv_terms import Fused, OfEdges
from heta_pyg.nn.fused import fuse, why_not_fused
from heta_pyg.sampling.blocks import Adjacency

_NAMES = ("x", "edge_index", "edge_attr")


@dataclass(frozen=True)
class Piece:
    """What one relation gives to some distinct rows of its destination type, in rising order, or with None to all."""

    rows: Tensor | None
    values: Any


@dataclass(frozen=True)
class FusedCall:
    """A conv and arguments that are both of the usual kind."""

    conv: Fused
    x: Tensor
    x_dst: Tensor
    edge_index: Tensor
    edge_attr: Tensor | None

    def on(self, stand_ins: Mapping[int, Tensor]) -> "FusedCall":
        """With other inputs, given by the `id` of those that they replace."""
        x, x_dst = (stand_ins.get(id(tensor), tensor) for tensor in (self.x, self.x_dst))
        return replace(self, x=x, x_dst=x_dst, edge_attr=stand_ins.get(id(self.edge_attr), self.edge_attr))

    def from_neighbors(self) -> Piece:
        conv, edge_index, attributes = self.conv, self.edge_index, _as_matrix(self.edge_attr)
        if isinstance(conv, AttentionConv) and conv.has_self_loops:
            count = min(len(self.x), len(self.x_dst))
            edge_index, attributes = add_self_loops(
                *remove_self_loops(edge_index, attributes), conv.conv.fill_value, count
            )
        rows, adjacency, order = rows_with_edges(edge_index, len(self.x_dst))
        of_edges = attributes, conv.draw(edge_index.shape[1])
        edges = OfEdges(*(each if each is None or order is None else each.index_select(0, order) for each in of_edges))
        x_dst = some_rows(self.x_dst, rows) if conv.reads_destinations else None
        return Piece(rows, conv.from_neighbors(self.x, x_dst, adjacency, edges))


def as_fused(call: Call) -> FusedCall | str:
    """Or why not. Wrong arguments are a reason too, so that the conv itself reports them and no kernel sees them."""
    conv = call.conv.fused() if isinstance(call.conv, FusedPart) else fuse(call.conv)
    if conv is None:
        return str(why_not_fused(call.conv))
    names = _NAMES if isinstance(conv, AttentionConv) else _NAMES[:2]
    given: Any = dict(zip(names, call.args, strict=False))
    others = [name for name, value in call.kwargs.items() if name not in names or name in given]
    if len(call.args) > len(names) or others:
        return f"it is given {others[0] if others else 'more than its edges'}"
    given |= call.kwargs
    x, edge_index, edge_attr = (given.get(name) for name in _NAMES)
    pair: Any = x if isinstance(x, tuple) and len(x) == 2 else (x, x)
    if type(edge_index) is EdgeIndex and all(map(_is_dense, pair)):
        fits = all(size in (None, len(side)) for size, side in zip(edge_index.sparse_size(), pair, strict=True))
        edge_index = edge_index.as_tensor() if fits else None
    matrix = _as_matrix(edge_attr)
    found = why_unusual([*pair, *([] if matrix is None else [matrix])], [edge_index], call.conv)
    return (
        found
        or _misfit(conv, pair[0], pair[1], edge_index, matrix)
        or FusedCall(conv, pair[0], pair[1], edge_index, edge_attr)
    )


class FusedPart(nn.Module):
    """A piece of another layer's work that stands in for a conv, and always runs fused."""

    def fused(self) -> Fused:
        raise NotImplementedError


def why_unusual(matrices: Sequence[Any], edges: Sequence[Any], module: nn.Module) -> str | None:
    floats = [*matrices, *module.parameters()]
    if not all(_is_dense(tensor) and tensor.device == matrices[0].device for tensor in (*floats, *edges)):
        return "its inputs and edges are not all dense tensors on one device"
    if {tensor.dtype for tensor in floats} not in ({torch.float32}, {torch.float64}):
        return "its inputs and weights are not all float32 or all float64"
    if any(tensor.dim() != 2 for tensor in (*matrices, *edges)) or any(
        e.dtype != torch.int64 or len(e) != 2 for e in edges
    ):
        return "its inputs are not matrices, or its edges not int64 of shape [2, edges]"
    return "autocast is on" if torch.is_autocast_enabled(matrices[0].device.type) else None


def ids_fit(edge_index: Tensor, num_sources: int, num_destinations: int) -> bool:
    if not edge_index.numel():
        return True
    if edge_index.is_cpu:  # A negative id is a huge unsigned one, and NumPy needs a fraction of torch's time.
        highest = edge_index.numpy().view(np.uint64).max(1).tolist()
    else:
        highest = edge_index.masked_fill(edge_index < 0, torch.iinfo(torch.int64).max).amax(1).tolist()
    return highest[0] < num_sources and highest[1] < num_destinations


def add_terms(calls: Sequence[FusedCall], pieces: Sequence[Piece]) -> Tensor:
    """The sum of the results of convs that have the same `x_dst` and width. One that is no sum must come alone."""
    first, x_dst = calls[0].conv, calls[0].x_dst
    if not first.is_sum:
        return first.combine(
            _added(x_dst.new_zeros(len(x_dst), pieces[0].values.shape[1]), pieces), first.from_node(x_dst)
        )
    root = _total([None if call.conv.root is None else call.conv.root.weight for call in calls])
    bias = _total([call.conv.bias for call in calls])
    if root is not None:
        return _added(thin_linear(x_dst, root, bias), pieces)
    shape = len(x_dst), pieces[0].values.shape[1]
    out = empty_rows(shape, x_dst.dtype) if x_dst.is_cpu else x_dst.new_empty(shape)
    return _added(out.zero_() if bias is None else out.copy_(bias), pieces)


def some_rows(x: Tensor, rows: Tensor) -> Tensor:
    """For distinct, rising rows."""
    return x if len(rows) == len(x) else rows_at(x, rows)


def rows_with_edges(edge_index: Tensor, count: int) -> tuple[Tensor, Adjacency, Tensor | None]:
    """The destinations that have edges, the neighbors of each, and the order of the edges if that is another."""
    (sources, destinations), order = edge_index, None
    if (destinations[1:] >= destinations[:-1]).all():
        # The backward kernel reads these ids unchecked, by when the script may have written over its own.
        sources = sources.clone(memory_format=torch.contiguous_format)
    elif edge_index.is_cpu:
        indptr, places = group_places(destinations.numpy(), count)
        rows, order = np.flatnonzero(np.diff(indptr)), torch.from_numpy(places)
        adjacency = Adjacency(torch.from_numpy(np.append(indptr[rows], len(places))), sources.index_select(0, order))
        return torch.from_numpy(rows), adjacency, order
    else:
        destinations, order = destinations.sort(stable=True)
        sources = sources[order]
    rows, degrees = destinations.unique_consecutive(return_counts=True)
    return rows, Adjacency(F.pad(degrees.cumsum(0), (1, 0)), sources), order


def _added(out: Tensor, pieces: Sequence[Piece]) -> Tensor:
    for piece in pieces:
        if piece.rows is None or len(piece.rows) == len(out):
            out.add_(piece.values)
        else:
            out.index_add_(0, piece.rows, piece.values)
    return out


def _total(tensors: Sequence[Tensor | None]) -> Tensor | None:
    present = [tensor for tensor in tensors if tensor is not None]
    return reduce(torch.add, present) if present else None


def _as_matrix(edge_attr: Any) -> Any:
    return edge_attr.unsqueeze(1) if isinstance(edge_attr, Tensor) and edge_attr.dim() == 1 else edge_attr


def _is_dense(value: Any) -> bool:
    return type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided and not value.is_meta


def _misfit(conv: Fused, x: Tensor, x_dst: Tensor, edge_index: Tensor, edge_attr: Tensor | None) -> str | None:
    source_width, destination_width = conv.widths
    if not 0 < x.shape[1] == source_width or destination_width not in (None, x_dst.shape[1]):
        return "its inputs have other widths than its weights"
    is_needed = isinstance(conv, Transformer) and conv.edge_width > 0
    if (
        is_needed
        if edge_attr is None
        else not conv.edge_width or edge_attr.shape != (edge_index.shape[1], conv.edge_width)
    ):
        return "its edge_attr does not fit its edge_dim"
    return None if ids_fit(edge_index, len(x), len(x_dst)) else "its edges have ids out of range"
