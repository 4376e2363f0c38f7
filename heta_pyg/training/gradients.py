"""Summing the gradients of the weights over the ranks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from heta_pyg.distributed.ranks import Ranks


def sum_gradients(
    loss: Tensor, parameters: Sequence[nn.Parameter], ranks: Ranks, groups: Sequence[Sequence[int]]
) -> float:
    """Give each rank the sum over its group, and return that of all ranks' losses.

    A weight with no gradient on any rank of the group keeps None, and is not sent.
    """
    number, group = next((number, group) for number, group in enumerate(groups) if ranks.rank in group)
    # One message, as each costs a round trip. It has a row for each group: the loss, and which weights have a gradient.
    facts = torch.zeros(len(groups), 1 + len(parameters), dtype=torch.float64)
    facts[number] = torch.tensor([loss.item(), *(w.grad is not None for w in parameters)], dtype=torch.float64)
    whole_loss, counts = ranks.sum_(facts)[:, 0].sum().item(), facts[number, 1:]
    if all(len(group) == 1 for group in groups):
        return whole_loss

    def sum_over_group(tensor: Tensor) -> Tensor:
        if len(groups) == 1:
            return ranks.sum_(tensor)
        messages = ranks.route([[tensor if peer in group else None] for peer in range(ranks.size)], tensor.device)
        return torch.stack([sent for (sent,) in messages if sent is not None]).sum(0)

    used = [weight for weight, count in zip(parameters, counts.tolist(), strict=True) if count]
    grads = [torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense() for weight in used]
    total = sum_over_group(torch.cat([parameters[0].new_zeros(0), *(grad.flatten() for grad in grads)]))
    for weight, grad in zip(used, total.split([weight.numel() for weight in used]), strict=True):
        weight.grad = grad.view_as(weight).to(weight.dtype)
    return whole_loss
