"""Adam on tables that store each row beside its two moments: `[rows, 3 * width]`."""

import math
from dataclasses import dataclass

import numpy as np
from numba import prange

from heta_pyg.kernels.jit import TASKS, even_share, frozen, inlined, parallel
from heta_pyg.kernels.memory import prefetch_row


@dataclass(frozen=True)
class Adam:
    """The update of `torch.optim.SparseAdam` or, if `dense`, of `torch.optim.Adam`, which moves untouched rows too."""

    lr: float
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8
    dense: bool = False

    def settings(self, step: int) -> tuple[float, float, float, float]:
        """The rates of the two moments, the epsilon and the step size, with bias correction folded in."""
        correction = math.sqrt(1 - self.betas[1] ** step)
        size = self.lr * correction / (1 - self.betas[0] ** step)
        return 1 - self.betas[0], 1 - self.betas[1], self.eps * correction if self.dense else self.eps, size

    def apply(self, state: np.ndarray, ids: np.ndarray, grad: np.ndarray, step: int) -> None:
        """Take the table's step number `step`, given the gradient of the distinct rows `ids`."""
        thirds, settings = state.reshape(-1, grad.shape[1]), np.array(self.settings(step), state.dtype)
        if self.dense:
            places = np.full(len(state), -1, np.int64)
            places[ids] = np.arange(len(ids))
            _update_all(thirds, places, frozen(grad), frozen(np.zeros((1, grad.shape[1]), grad.dtype)), settings)
        else:
            _update_some(thirds, frozen(ids), frozen(grad), settings)


@inlined
def _update_row(thirds: np.ndarray, row: int, grad: np.ndarray, place: int, settings: np.ndarray) -> None:
    mean_rate, square_rate, eps, size = settings[0], settings[1], settings[2], settings[3]
    for channel in range(grad.shape[1]):
        g, mean, square = grad[place, channel], thirds[3 * row + 1, channel], thirds[3 * row + 2, channel]
        mean += mean_rate * (g - mean)
        square += square_rate * (g * g - square)
        thirds[3 * row + 1, channel], thirds[3 * row + 2, channel] = mean, square
        thirds[3 * row, channel] -= size * mean / (np.sqrt(square) + eps)


@parallel
def _update_some(thirds: np.ndarray, ids: np.ndarray, grad: np.ndarray, settings: np.ndarray) -> None:
    for task in prange(TASKS):
        first, last = even_share(len(ids), task, TASKS)
        for i in range(first, last):
            for third in range(3):
                prefetch_row(thirds, 3 * ids[min(i + 2, len(ids) - 1)] + third, grad.shape[1])
            _update_row(thirds, ids[i], grad, i, settings)


@parallel
def _update_all(
    thirds: np.ndarray, places: np.ndarray, grad: np.ndarray, zero: np.ndarray, settings: np.ndarray
) -> None:
    for task in prange(TASKS):
        first, last = even_share(len(places), task, TASKS)
        for row in range(first, last):
            if places[row] < 0:
                _update_row(thirds, row, zero, 0, settings)
            else:
                _update_row(thirds, row, grad, places[row], settings)
