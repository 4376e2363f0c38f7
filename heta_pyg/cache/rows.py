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
        pending, of_first_rows: What is still to be added to `grad`.
    """

    stored: np.ndarray
    ids: np.ndarray
    width: int
    dtype: torch.dtype
    learned: bool = False
    grad: Tensor | None = None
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

    def gradient_buffer(self) -> tuple[Tensor, bool]:
        """`grad`, and whether it has values yet. If not, the caller writes all of it, which spares zeroing it."""
        if self.grad is not None:
            return self.grad, True
        self.grad = torch.empty(self.shape, dtype=self.dtype)
        return self.grad, False

    def gradient(self) -> "Tensor | Unsummed":
        unsummed = Unsummed(self.shape, self.dtype, tuple(self.pending), self.of_first_rows)
        if self.grad is None:
            return unsummed if self.pending else unsummed.cpu()
        self.pending, self.of_first_rows = [], None
        return unsummed.added_to(self.grad, is_filled=True)


@dataclass(frozen=True)
class Unsummed:
    """A gradient that is still in its terms. A table's update sums those as it goes, with no matrix between."""

    shape: tuple[int, int]
    dtype: torch.dtype
    spreads: Sequence[Spread]
    of_first_rows: Tensor | None

    def cpu(self) -> Tensor:
        return self.added_to(torch.empty(self.shape, dtype=self.dtype), is_filled=False)

    def added_to(self, grad: Tensor, is_filled: bool) -> Tensor:
        for spread in self.spreads:
            spread_rows(grad.numpy(), spread, add=is_filled)
            is_filled = True
        grad = grad if is_filled else grad.zero_()
        if self.of_first_rows is not None:
            grad[: len(self.of_first_rows)] += self.of_first_rows
        return grad


Input = Tensor | Rows | SparseRows


class _Take(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, rows: Rows, index: slice | Tensor) -> Tensor:
        # Kernels check no index, so NumPy turns a user's, which may be a mask or negative, into places.
        ctx.rows, ctx.places = rows, index if isinstance(index, slice) else np.arange(len(rows))[index.numpy()]
        ids = rows.ids[ctx.places]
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
            rows.pending.append(
                Spread(grad.numpy(), np.arange(len(grad) + 1), places, grad.new_ones(len(grad)).numpy())
            )
        return None, None, None
