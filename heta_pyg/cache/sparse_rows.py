"""Input rows that are mostly zero."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.data.sparse_matrix import SparseMatrix
from heta_pyg.devices import Move, send, send_together


@dataclass(frozen=True)
class SparseRows:
    """Features of a batch, on the host. A product with them costs only their entries.

    Attributes:
        sent: Their `indptr`, columns and values on the device, once they are there.
    """

    matrix: SparseMatrix
    dtype: torch.dtype
    device: torch.device
    sent: tuple[Tensor, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, index: slice | Tensor) -> Tensor:
        """A dense copy of some rows."""
        return send(torch.from_numpy(np.asarray(self.some(index).matrix)), self.device).to(self.dtype)

    def some(self, index: slice | Tensor) -> "SparseRows":
        if isinstance(index, slice) and index.indices(len(self)) == (0, len(self), 1):
            return self
        return replace(self, matrix=self.matrix[index if isinstance(index, slice) else index.cpu().numpy()], sent=())

    def moved(self, move: Move) -> "SparseRows":
        csr = self.matrix.csr
        tensors = self.sent or map(torch.from_numpy, (csr.indptr, csr.indices, csr.data))
        return self if self.device.type == "cpu" else replace(self, sent=tuple(map(move, tensors)))

    def times(self, weight: Tensor) -> Tensor:
        """`self[:] @ weight.T`."""
        if self.device.type == "cpu":
            return _Product.apply(weight, self.matrix.csr)
        indptr, columns, values = self.sent or send_together(self.moved, self.device).sent
        values, table = values.to(weight.dtype), weight.T.contiguous()
        return F.embedding_bag(columns, table, indptr, mode="sum", per_sample_weights=values, include_last_offset=True)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, csr: Any) -> Tensor:
        ctx.csr = csr
        return torch.from_numpy(csr @ weight.T.contiguous().numpy()).to(weight.dtype)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.csr.T @ grad.contiguous().numpy()).to(grad.dtype).T, None
