"""torch_scatter's segment reductions, for PyG's convs that have no fused form."""

from typing import Any

import torch
import torch_geometric.typing
from torch import Tensor, nn
from torch_geometric.nn import (
    GATConv,
    GATv2Conv,
    GINConv,
    GraphConv,
    MeanAggregation,
    SAGEConv,
    SumAggregation,
    TransformerConv,
)
from torch_geometric.utils import segment

from heta_pyg.nn.fused import why_not_plain

# These keep nothing on the module between calls, so a twin can run in their place.
_STATELESS = (GATConv, GATv2Conv, GINConv, GraphConv, SAGEConv, TransformerConv)
# Not the maximum or minimum: torch_scatter gives a tie's gradient to one edge, where PyG shares it.
_REDUCTIONS = {SumAggregation: "sum", MeanAggregation: "mean"}


def with_segments(conv: Any) -> nn.Module:
    """A twin of the conv that shares its parameters and reduces by segments, or else the conv itself."""
    if not torch_geometric.typing.WITH_TORCH_SCATTER or type(conv) not in _STATELESS:
        return conv
    if type(conv.aggr_module) not in _REDUCTIONS or conv.decomposed_layers != 1 or why_not_plain(conv):
        return conv
    twin = object.__new__(type(conv))
    vars(twin).update(vars(conv), _modules={**conv._modules, "aggr_module": _BySegments(conv.aggr_module)})
    return twin


class _BySegments(nn.Module):
    """Reduces messages that come sorted by destination, as a loader's do, and hands any others to PyG."""

    def __init__(self, usual: nn.Module) -> None:
        super().__init__()
        self.usual = usual

    def forward(self, messages: Tensor, index: Tensor, ptr: Tensor | None, dim_size: int | None, dim: int) -> Tensor:
        fits = messages.dtype in (torch.float32, torch.float64) and dim % messages.dim() == 0 and messages.numel()
        if not fits or dim_size is None or not _is_sorted_below(index, dim_size):
            return self.usual(messages, index, ptr=ptr, dim_size=dim_size, dim=dim)
        return _Segments.apply(messages, index, dim_size, _REDUCTIONS[type(self.usual)])


def _is_sorted_below(index: Tensor, limit: int) -> bool:
    if type(index) is not Tensor or index.dtype != torch.int64 or index.is_meta:
        return False
    return bool(index[0] >= 0 and index[-1] < limit and (index[1:] >= index[:-1]).all())


class _Segments(torch.autograd.Function):
    """torch_scatter's own backward pass cannot be differentiated again."""

    @staticmethod
    def forward(ctx: Any, messages: Tensor, index: Tensor, count: int, reduction: str) -> Tensor:
        ptr = torch._convert_indices_from_coo_to_csr(index.contiguous(), count)
        ctx.save_for_backward(index, ptr.diff().clamp_(min=1) if reduction == "mean" else None)
        ctx.set_materialize_grads(False)
        return segment(messages, ptr, reduction)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        if grad is None:
            return None, None, None, None
        index, degrees = ctx.saved_tensors
        if degrees is not None:
            grad = grad / degrees.view(-1, *[1] * (grad.dim() - 1))
        return grad.index_select(0, index), None, None, None
