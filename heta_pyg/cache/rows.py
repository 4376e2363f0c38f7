"""Input rows that stay where they are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.kernels.gather import Spread, spread_rows, take_rows


@dataclass(eq=False)
class Rows:
    """The matrix `stored[ids, :width]`, not copied: fused kernels read it in place.

    Attributes:
        learned: Whether backward passes add up a gradient, as they would for a leaf tensor.
        pending, of_first_rows: The terms of that gradient.
    """

    stored: np.ndarray
    ids: np.ndarray
    width: int
    dtype: torch.dtype
    learned: bool = False
    pending: list[Spread] = field(default_factory=list)
    of_first_rows: Tensor | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids), self.width

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def anchor(self) -> Tensor:
        """Stands for these rows in autograd's graph."""
        return torch.empty(0, requires_grad=self.learned)

    def __getitem__(self, index: slice | Tensor) -> Tensor:
        """A copy of some rows, through which gradients flow."""
        return _Take.apply(self.anchor, self, index)

    def gradient(self) -> "Unsummed":
        return Unsummed(self.shape, self.dtype, tuple(self.pending), self.of_first_rows)


@dataclass(frozen=True)
class Unsummed:
    """A gradient that is still in its terms. A table's update sums those as it goes, with no matrix between."""

    shape: tuple[int, int]
    dtype: torch.dtype
    spreads: Sequence[Spread]
    of_first_rows: Tensor | None

    @property
    def joins_cheaply(self) -> bool:
        """Whether making one spread of them copies less than summing them would write."""
        return len(self.spreads) == 1 or 0 < sum(len(spread.grad) for spread in self.spreads) <= self.shape[0]

    def cpu(self) -> Tensor:
        grad = (torch.empty if self.spreads else torch.zeros)(self.shape, dtype=self.dtype)
        for place, spread in enumerate(self.spreads):
            spread_rows(grad.numpy(), spread, add=place > 0)
        if self.of_first_rows is not None:
            grad[: len(self.of_first_rows)] += self.of_first_rows
        return grad


Input = Tensor | Rows | SparseRows


def _places(index: np.ndarray, count: int) -> np.ndarray:
    return np.flatnonzero(index) if index.dtype == bool else index.astype(np.int64) % max(1, count)


class _Take(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, rows: Rows, index: slice | Tensor) -> Tensor:
        # Kernels check no index, so NumPy does that for a user's, which may also be a mask or negative.
        ids = rows.ids[index if isinstance(index, slice) else index.numpy()]
        ctx.rows, ctx.places = rows, index if isinstance(index, slice) else _places(index.numpy(), len(rows))
        out = torch.empty(len(ids), rows.width, dtype=rows.dtype)
        take_rows(out.numpy(), rows.stored, ids)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, None]:
        rows, places = ctx.rows, ctx.places
        if isinstance(places, slice) and places == slice(0, len(grad)) and rows.of_first_rows is None:
            rows.of_first_rows = grad
        else:
            places = np.arange(*places.indices(len(rows))) if isinstance(places, slice) else places
            rows.pending.append(Spread.one_each(grad.numpy(), places))
        return None, None, None
