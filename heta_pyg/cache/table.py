"""Learned rows for a node type without features."""

import math

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.rows import Rows
from heta_pyg.kernels.adam import sparse_adam
from heta_pyg.kernels.hashing import fill_uniform


class Table:
    """Rows that start Xavier-uniform and are updated as by `torch.optim.SparseAdam`.

    Attributes:
        state: `[rows, 3 * width]`: each row beside its two moments, so that an update touches one stretch of memory.
        steps: Adam's counter, one for the whole table.
    """

    def __init__(self, count: int, width: int, dtype: torch.dtype, key: np.uint64) -> None:
        self.width, self.dtype, self.steps = width, dtype, 0
        # NumPy asks the kernel for huge pages, which makes scattered reads faster.
        self.state = np.zeros((count, 3 * width), torch.empty(0, dtype=dtype).numpy().dtype)
        fill_uniform(self.state, 0, width, math.sqrt(6 / (count + width)), key)

    @property
    def weight(self) -> np.ndarray:
        return self.state[:, : self.width]

    def read(self, ids: np.ndarray) -> Rows:
        return Rows(self.state, ids, self.width, self.dtype, learned=True)

    def update(self, ids: np.ndarray, grad: Tensor, lr: float) -> None:
        """One step, given the gradient of each of the distinct rows that it touched."""
        self.steps += 1
        sparse_adam(self.state, ids, grad.numpy(), self.steps, lr)
