"""Batch normalisation whose batch is spread over ranks."""

import torch
from torch import Tensor, nn

from heta_pyg.sampling.blocks import Block


class SharedBatchNorm(nn.Module):
    """`nn.BatchNorm1d` over the rows of all ranks together. Every rank must call it, even with no rows.

    Each node must count once, so a model that has one runs in the source layout, with one rank for each part.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(torch.ones(width)), nn.Parameter(torch.zeros(width))
        self.running_mean: Tensor = nn.Buffer(torch.zeros(width))
        self.running_var: Tensor = nn.Buffer(torch.ones(width))
        self.eps, self.momentum = 1e-5, 0.1

    def forward(self, h: Tensor, block: Block) -> Tensor:
        h = h.to(self.weight.dtype)
        mean, variance = self._statistics(h, block) if self.training else (self.running_mean, self.running_var)
        return torch.addcmul(self.bias, h - mean, self.weight * (variance + self.eps).rsqrt())

    def _statistics(self, h: Tensor, block: Block) -> tuple[Tensor, Tensor]:
        own_mean = h.sum(0) / max(1, len(h))
        own = torch.stack([torch.full_like(own_mean, len(h)), own_mean, (h - own_mean).square().sum(0)])
        gathered = [sent for (sent,) in block.exchanges.gather([own]) if sent is not None]
        counts, means, squares = torch.stack(gathered, dim=1)
        count = counts.sum(0)
        mean = (counts * means).sum(0) / count
        squares = (squares + counts * (means - mean).square()).sum(0)
        with torch.no_grad():
            self.running_mean.lerp_(mean, self.momentum)
            self.running_var.lerp_(squares / (count - 1).clamp(min=1), self.momentum)
        return mean, squares / count
