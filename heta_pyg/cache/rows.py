"""Input rows that stay where they are stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.kernels.gather import take_rows


@dataclass(eq=False)
class Rows:
    """The matrix `stored[ids, :width]`, not copied: fused kernels read it in place.

    Attributes:
        learned: Whether backward passes add up a gradient in `grad`, as they would for a leaf tensor.
    """

    stored: np.ndarray
    ids: np.ndarray
    width: int
    dtype: torch.dtype
    learned: bool = False
    grad: Tensor | None = None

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

    def gradient(self) -> Tensor:
        grad, filled = self.gradient_buffer()
        return grad if filled else grad.zero_()


Input = Tensor | Rows | SparseRows


class _Take(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, rows: Rows, index: slice | Tensor) -> Tensor:
        ctx.rows, ctx.index = rows, index
        ids = rows.ids[index if isinstance(index, slice) else index.numpy()]
        out = torch.empty(len(ids), rows.width, dtype=rows.dtype)
        take_rows(out.numpy(), rows.stored, ids)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, None]:
        if isinstance(ctx.index, slice):
            ctx.rows.gradient()[ctx.index] += grad
        else:
            ctx.rows.gradient().index_add_(0, ctx.index, grad)
        return None, None, None
