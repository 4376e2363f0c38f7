"""Gradients of gradients for kernels whose own backward pass cannot be differentiated."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def with_higher_derivatives(fast: Tensor, reference: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`fast`, which must equal `reference(*inputs)`. The reference runs only in a backward pass that needs it."""
    return _Switch.apply(fast, reference, *inputs) if fast.requires_grad else fast


class _Switch(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fast: Tensor, reference: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.reference = reference
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return fast.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted, create_graph = ctx.needs_input_grad[2:], torch.is_grad_enabled()
        # The batched gradients of a vectorised Jacobian have no memory for a kernel to read.
        if grad is None or (not create_graph and torch._C._has_storage(grad)):
            return grad, None, *(None for _ in wanted)
        with torch.enable_grad():
            # Aliases, or an input that was computed from another would pass its gradient on twice.
            inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            out = ctx.reference(*inputs)
        variables = [tensor for tensor, needed in zip(inputs, wanted, strict=True) if needed]
        grads = iter(torch.autograd.grad(out, variables, grad, create_graph=create_graph, allow_unused=True))
        return None, None, *(next(grads) if needed else None for needed in wanted)
