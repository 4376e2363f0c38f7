"""A softmax-weighted sum in pieces, which can be merged across relations and ranks."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from heta_pyg.devices import autocast_type

# What PyG adds to the denominator, which also makes the result zero for a node with no edges.
_EPSILON = 1e-16
# Rounding moves a maximum by more only if it is in the thousands, and the sums would then leave their range.
_LARGEST_SHIFT = 16


class Softmax(NamedTuple):
    """With `w = exp(score - maximum)` for each edge, the sums of `w * value` and of `w`.

    The shapes are `[nodes, heads, channels]`, and `[nodes, heads, 1]` twice. The maximum only keeps the sums in
    range, so no gradient flows through it.
    """

    total: Tensor
    denominator: Tensor
    maximum: Tensor

    @classmethod
    def unpack(cls, packed: Tensor) -> Self:
        total, denominator, maximum = packed.split([packed.shape[-1] - 2, 1, 1], dim=-1)
        return cls(total, denominator, maximum.detach())

    @classmethod
    def over(cls, scores: Tensor, values: Tensor, rows: Tensor, count: int) -> Self:
        """Of edges with `[edges, heads]` scores and `[edges, heads, channels]` values, into some of `count` rows."""
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32)).unsqueeze(2)
        maximum = scores.new_full((count, *scores.shape[1:]), torch.finfo(scores.dtype).min)
        maximum.scatter_reduce_(0, rows.view(-1, 1, 1).expand_as(scores), scores.detach(), "amax")
        weights = (scores - maximum.index_select(0, rows)).exp()
        total = weights.new_zeros(count, *values.shape[1:]).index_add(0, rows, weights * values)
        return cls(total, torch.zeros_like(maximum).index_add(0, rows, weights), maximum)

    @classmethod
    def of_pieces(cls, pieces: Sequence[tuple[Tensor, "Softmax"]], count: int) -> "Softmax":
        """Merged, where each piece is of some distinct ones of `count` rows, in rising order."""
        if len(pieces) == 1:
            return pieces[0][1]
        first = pieces[0][1]
        maximum = first.maximum.new_full((count, *first.maximum.shape[1:]), torch.finfo(first.maximum.dtype).min)
        for rows, piece in pieces:
            maximum[rows] = torch.maximum(maximum[rows], piece.maximum)
        total, denominator = first.total.new_zeros(count, *first.total.shape[1:]), torch.zeros_like(maximum)
        for rows, piece in pieces:
            scale = (piece.maximum - maximum[rows]).exp()
            total.index_add_(0, rows, piece.total * scale)
            denominator.index_add_(0, rows, piece.denominator * scale)
        return cls(total, denominator, maximum)

    def pack(self) -> Tensor:
        """Under autocast in its precision, for which the sums are moved to a maximum that it holds exactly."""
        sums = self.total.to(self.maximum.dtype), self.denominator
        if (dtype := autocast_type(self.maximum.device)) is None:
            return torch.cat([*sums, self.maximum], dim=-1)
        maximum = self.maximum.clamp(min=torch.finfo(dtype).min).to(dtype)
        scale = (self.maximum - maximum).clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT).exp()
        return torch.cat([*((each * scale).to(dtype) for each in sums), maximum], dim=-1)

    def result(self) -> Tensor:
        return self.total * (self.denominator + _EPSILON).reciprocal()


def merge_packed(pieces: Sequence[Tensor]) -> Tensor:
    """The packed softmax over the edges of all the pieces."""
    if len(pieces) == 1:
        return pieces[0]
    maxima = [piece.detach()[..., -1:] for piece in pieces]
    maximum = reduce(torch.maximum, maxima)
    merged = reduce(torch.add, (piece * (own - maximum).exp() for piece, own in zip(pieces, maxima, strict=True)))
    merged[..., -1:] = maximum
    return merged
