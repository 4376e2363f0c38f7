"""`F.linear`, on our own kernel where that is faster than torch's."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from llvmlite import binding
from torch import Tensor, nn

from heta_pyg.cache.rows import Input
from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.kernels.gather import Product
from heta_pyg.kernels.product import project, sum_outer_products
from heta_pyg.kernels.vectors import FEATURES, LANES
from heta_pyg.nn.aggregate import aggregate, dense, empty_rows, kernels_can_read, projects_first
from heta_pyg.sampling.blocks import Adjacency

# The kernels beat torch's MKL while the weight stays in the first cache. On AMD processors with AVX-512, where MKL
# reaches less than half of their speed, they do so while it stays in the second, and with vectors that are not full.
_IS_NEW_AMD = "+avx512f" in FEATURES and binding.get_host_cpu_name().startswith("znver")
LARGEST_WEIGHT = 2**18 if _IS_NEW_AMD else 2**13 if "+avx2" in FEATURES else 0
WIDTH_STEP = 1 if _IS_NEW_AMD else LANES
# Fewer rows do not pay for the call.
_FEWEST_ROWS = 1024


def linear(x: Input, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if isinstance(x, SparseRows):
        return x.times(weight) if bias is None else x.times(weight) + bias
    x = dense(x)
    if x.is_cpu and _suits_kernel(x.shape, x.dtype, weight):
        return _Linear.apply(x, weight, bias, None)
    return F.linear(x, weight, bias)


def linear_of_neighbors(x: Input, adjacency: Adjacency, mean: bool, weight: Tensor) -> Tensor:
    """`linear(aggregate(x, adjacency, mean), weight)`, in the order that is less work."""
    if projects_first(x, adjacency, len(weight)):
        return aggregate(linear(x, weight), adjacency, mean)
    if not kernels_can_read(x) or not _suits_kernel((adjacency.num_rows, x.shape[1]), x.dtype, weight):
        return linear(aggregate(x, adjacency, mean), weight)
    product = Product(empty_rows((adjacency.num_rows, len(weight)), x.dtype).numpy(), weight.detach().numpy().T)
    return _Linear.apply(aggregate(x, adjacency, mean, product), weight, None, product)


def quickest_product(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear` for a large `x` on the CPU, within an autograd function's forward pass."""
    if _suits_kernel(x.shape, x.dtype, weight):
        return _project(x, weight.T, bias)
    out = empty_rows((len(x), len(weight)), x.dtype)
    return torch.mm(x, weight.T, out=out) if bias is None else torch.addmm(bias, x, weight.T, out=out)


class Linear(nn.Linear):
    def forward(self, input: Input) -> Tensor:
        return linear(input, self.weight, self.bias)


def _suits_kernel(shape: Sequence[int], dtype: torch.dtype, weight: Tensor) -> bool:
    if shape[0] < _FEWEST_ROWS or not weight.is_cpu or torch.is_autocast_enabled("cpu"):
        return False
    if dtype != torch.float32 or weight.dtype != torch.float32 or shape[1:] != weight.shape[1:]:
        return False
    return 0 < weight.numel() <= LARGEST_WEIGHT and all(size % WIDTH_STEP == 0 for size in weight.shape)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, done: Product | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.set_materialize_grads(False)
        return _project(x, weight.T, bias) if done is None else torch.from_numpy(done.out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None, None
        (x, weight), (to_x, to_weight, to_bias, _) = ctx.saved_tensors, ctx.needs_input_grad
        # With `create_graph`, the products must be ones that autograd can follow.
        traced = torch.is_grad_enabled()
        grad_x = grad_weight = None
        if to_x:
            grad_x = grad @ weight if traced else _project(grad, weight)
        if to_weight:
            grad_weight = grad.T @ x if traced else torch.from_numpy(sum_outer_products(grad.numpy(), x.numpy()))
        return grad_x, grad_weight, grad.sum(0) if to_bias else None, None


def _project(rows: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    out = empty_rows((len(rows), matrix.shape[1]), rows.dtype)
    project(out.numpy(), rows.numpy(), matrix.numpy(), None if bias is None else bias.numpy())
    return out
