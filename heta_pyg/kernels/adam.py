"""Adam on tables that store each row beside its two moments: `[rows, 3 * width]`."""

import math

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import TASKS, even_share, frozen, parallel
from heta_pyg.kernels.memory import prefetch_row

BETAS = (0.9, 0.999)
EPS = 1e-8


def sparse_adam(state: np.ndarray, ids: np.ndarray, grad: np.ndarray, step: int, lr: float) -> None:
    """The update of `torch.optim.SparseAdam` on the distinct rows `ids`, at the table's step number `step`."""
    size = lr * math.sqrt(1 - BETAS[1] ** step) / (1 - BETAS[0] ** step)
    _update(state, frozen(ids), frozen(grad), np.array([1 - BETAS[0], 1 - BETAS[1], EPS, size], state.dtype))


@parallel
def _update(state: np.ndarray, ids: np.ndarray, grad: np.ndarray, settings: np.ndarray) -> None:
    width = grad.shape[1]
    thirds = state.reshape(3 * len(state), width)
    mean_rate, square_rate, eps, size = settings[0], settings[1], settings[2], settings[3]
    for task in prange(TASKS):
        first, last = even_share(len(ids), task)
        for i in range(first, last):
            for third in range(3):
                prefetch_row(thirds, 3 * ids[min(i + 2, len(ids) - 1)] + third, width)
            row = 3 * ids[i]
            for channel in range(width):
                g, mean, square = grad[i, channel], thirds[row + 1, channel], thirds[row + 2, channel]
                mean += mean_rate * (g - mean)
                square += square_rate * (g * g - square)
                thirds[row + 1, channel], thirds[row + 2, channel] = mean, square
                thirds[row, channel] -= size * mean / (np.sqrt(square) + eps)
