"""Summing the gradients of the weights over the ranks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from heta_pyg.distributed.ranks import Ranks


def sum_gradients(parameters: Sequence[nn.Parameter], ranks: Ranks, groups: Sequence[Sequence[int]]) -> None:
    """Give each rank the sum over its group. A weight with no gradient on any of them keeps None, and is not sent."""
    if all(len(group) == 1 for group in groups):
        return
    group = next(group for group in groups if ranks.rank in group)

    def sum_over_group(tensor: Tensor) -> Tensor:
        if len(groups) == 1:
            return ranks.sum_(tensor)
        messages = ranks.route([[tensor if peer in group else None] for peer in range(ranks.size)], tensor.device)
        return torch.stack([sent for (sent,) in messages if sent is not None]).sum(0)

    counts = sum_over_group(torch.tensor([weight.grad is not None for weight in parameters], dtype=torch.int32))
    used = [weight for weight, count in zip(parameters, counts.tolist(), strict=True) if count]
    grads = [torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense() for weight in used]
    total = sum_over_group(torch.cat([parameters[0].new_zeros(0), *(grad.flatten() for grad in grads)]))
    for weight, grad in zip(used, total.split([weight.numel() for weight in used]), strict=True):
        weight.grad = grad.view_as(weight).to(weight.dtype)
