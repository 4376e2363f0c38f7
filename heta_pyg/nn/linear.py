"""`F.linear`, on our own kernel where that is faster than torch's."""

from typing import Any

import torch
import torch.nn.functional as F
from llvmlite import binding
from torch import Tensor, nn

from heta_pyg.cache.rows import Input
from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.kernels.product import project, sum_outer_products
from heta_pyg.kernels.vectors import LANES, WIDE_LANES
from heta_pyg.nn.aggregate import dense

# On AMD processors with AVX-512, torch's MKL reaches less than half of the kernel's speed.
KERNEL_IS_FASTER = WIDE_LANES > LANES and binding.get_host_cpu_name().startswith("znver")
# Fewer rows do not pay for the call, and a larger weight does not stay in the processor's cache.
_FEWEST_ROWS, _LARGEST_WEIGHT = 1024, 2**18


def linear(x: Input, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if isinstance(x, SparseRows):
        return x.times(weight) if bias is None else x.times(weight) + bias
    x = dense(x)
    if KERNEL_IS_FASTER and _suits_kernel(x, weight):
        return _Linear.apply(x, weight, bias)
    return F.linear(x, weight, bias)


class Linear(nn.Linear):
    def forward(self, input: Input) -> Tensor:
        return linear(input, self.weight, self.bias)


def _suits_kernel(x: Tensor, weight: Tensor) -> bool:
    if len(x) < _FEWEST_ROWS or not x.is_cpu or not weight.is_cpu or torch.is_autocast_enabled("cpu"):
        return False
    if x.dtype != torch.float32 or weight.dtype != torch.float32 or x.shape[1:] != weight.shape[1:]:
        return False
    return 0 < weight.numel() <= _LARGEST_WEIGHT and all(size % LANES == 0 for size in weight.shape)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.set_materialize_grads(False)
        return _project(x, weight.T, bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        if grad is None:
            return None, None, None
        (x, weight), (to_x, to_weight, to_bias) = ctx.saved_tensors, ctx.needs_input_grad
        # With `create_graph`, the products must be ones that autograd can follow.
        traced = torch.is_grad_enabled()
        grad_x = grad_weight = None
        if to_x:
            grad_x = grad @ weight if traced else _project(grad, weight)
        if to_weight:
            grad_weight = grad.T @ x if traced else torch.from_numpy(sum_outer_products(grad.numpy(), x.numpy()))
        return grad_x, grad_weight, grad.sum(0) if to_bias else None


def _project(rows: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    out = rows.new_empty(len(rows), matrix.shape[1])
    project(out.numpy(), rows.numpy(), matrix.numpy(), None if bias is None else bias.numpy())
    return out
