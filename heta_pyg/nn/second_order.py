"""Gradients of gradients for kernels whose own backward pass cannot be differentiated."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def with_higher_derivatives(
    fast: Sequence[Tensor], reference: Callable[..., Sequence[Tensor]], *inputs: Tensor | None
) -> Sequence[Tensor]:
    """`fast`, which must equal `reference(*inputs)`. The reference runs only in a backward pass that needs it."""
    return _Switch.apply(reference, len(fast), *fast, *inputs) if fast[0].requires_grad else fast


class _Switch(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, reference: Callable[..., Sequence[Tensor]], count: int, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.reference = reference
        ctx.save_for_backward(*tensors[count:])
        ctx.set_materialize_grads(False)
        return tuple(tensor.detach() for tensor in tensors[:count])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        wanted, create_graph = ctx.needs_input_grad[2 + len(grads) :], torch.is_grad_enabled()
        given = {place: grad for place, grad in enumerate(grads) if grad is not None}
        # The batched gradients of a vectorised Jacobian have no memory for a kernel to read.
        if not given or (not create_graph and all(map(torch._C._has_storage, given.values()))):
            return None, None, *grads, *(None for _ in wanted)
        with torch.enable_grad():
            # Aliases, or an input that was computed from another would pass its gradient on twice.
            inputs = [None if tensor is None else tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            outputs = ctx.reference(*inputs)
        given = {place: grad for place, grad in given.items() if outputs[place].requires_grad}
        variables = [tensor for tensor, needed in zip(inputs, wanted, strict=True) if needed and tensor is not None]
        used = [outputs[place] for place in given]
        found = iter(
            torch.autograd.grad(used, variables, [*given.values()], create_graph=create_graph, allow_unused=True)
        )
        return None, None, *(None for _ in grads), *(next(found) if needed else None for needed in wanted)
