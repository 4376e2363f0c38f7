"""Gradients that are zero in most rows. A loss on a batch's seeds reaches few of the batch's nodes."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from heta_pyg.kernels.gather import filled_rows
from heta_pyg.nn.aggregate import empty_rows
from heta_pyg.nn.linear import quickest_product

_LARGE_VALUES = 1 << 16
_PROBED_ROWS = 256


def few_filled_rows(grad: Tensor) -> Tensor | None:
    """The rows that are not all zero, if they are a small part of a large matrix."""
    if grad.layout != torch.strided or grad.dim() != 2 or grad.numel() < _LARGE_VALUES:
        return None
    probe = grad[:: max(1, len(grad) // _PROBED_ROWS)]
    if 2 * int(probe.any(dim=1).sum()) > len(probe):
        return None
    if grad.is_cpu and grad.dtype in (torch.float32, torch.float64):
        return torch.from_numpy(filled_rows(grad.detach().numpy()))
    return grad.any(dim=1).nonzero()[:, 0]


def thin_linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`, whose backward pass skips such rows. A GPU would lose more by waiting for their number."""
    return _ThinLinear.apply(x, weight, bias) if x.is_cpu and x.numel() >= _LARGE_VALUES else F.linear(x, weight, bias)


class _ThinLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.set_materialize_grads(False)
        return quickest_product(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        (x, weight), (to_x, to_weight, to_bias) = ctx.saved_tensors, ctx.needs_input_grad
        # Under create_graph or a batched backward pass, the values of a gradient cannot decide what runs.
        is_plain = not torch.is_grad_enabled() and not torch._C._functorch.is_legacy_batchedtensor(grad)
        rows = few_filled_rows(grad) if is_plain and not torch._C._are_functorch_transforms_active() else None
        grad, own = (grad.contiguous(), x) if rows is None else (grad.index_select(0, rows), x.index_select(0, rows))
        grad_x = grad @ weight if to_x else None
        if grad_x is not None and rows is not None:
            grad_x = empty_rows(x.shape, x.dtype).zero_().index_copy_(0, rows, grad_x)
        return grad_x, grad.T @ own if to_weight else None, grad.sum(0) if to_bias else None
