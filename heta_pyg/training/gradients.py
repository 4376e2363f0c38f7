"""Summing the gradients of the weights over the ranks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from heta_pyg.distributed.ranks import Ranks


def sum_gradients(parameters: Sequence[nn.Parameter], ranks: Ranks, teams: Sequence[Sequence[int]]) -> None:
    """Give each rank the sum over its team. A weight with no gradient on any of them keeps None, and is not sent."""
    if all(len(team) == 1 for team in teams):
        return
    team = next(team for team in teams if ranks.rank in team)

    def sum_over_team(tensor: Tensor) -> Tensor:
        if len(teams) == 1:
            return ranks.sum_(tensor)
        messages = ranks.route([[tensor if peer in team else None] for peer in range(ranks.size)], tensor.device)
        return torch.stack([sent for (sent,) in messages if sent is not None]).sum(0)

    counts = sum_over_team(torch.tensor([weight.grad is not None for weight in parameters], dtype=torch.int32))
    used = [weight for weight, count in zip(parameters, counts.tolist(), strict=True) if count]
    grads = [torch.zeros_like(weight) if weight.grad is None else weight.grad.to_dense() for weight in used]
    total = sum_over_team(torch.cat([parameters[0].new_zeros(0), *(grad.flatten() for grad in grads)]))
    for weight, grad in zip(used, total.split([weight.numel() for weight in used]), strict=True):
        weight.grad = grad.view_as(weight).to(weight.dtype)
