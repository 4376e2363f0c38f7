"""Adam on tables that store each row beside its two moments: `[rows, 3 * width]`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import prange

from heta_pyg.kernels.csc import transpose
from heta_pyg.kernels.gather import Spread, sum_list
from heta_pyg.kernels.jit import TASKS, balanced_share, even_share, frozen, inlined, no_task_taken, parallel, tasks_of
from heta_pyg.kernels.memory import aligned, prefetch_twice
from heta_pyg.kernels.vectors import LANES, load, splat, sqrt, store, zeros_for

_ROWS_AHEAD, _ROWS_AT_ONCE = 16, 8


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

    def apply_spread(self, state: np.ndarray, ids: np.ndarray, spread: Spread, first: np.ndarray, step: int) -> None:
        """The sparse step, with each row's gradient summed just before it is used. The first rows add `first`."""
        width = spread.grad.shape[1]
        by_row, sources = transpose(spread.indptr, spread.ids, len(ids))
        inputs = map(frozen, (ids, by_row, sources, spread.grad, spread.scale, first))
        sums, settings = aligned((TASKS, width), state.dtype), np.array(self.settings(step), state.dtype)
        _sum_and_update(no_task_taken(), state.reshape(-1, width), sums, *inputs, settings)


@inlined
def _step(weight: Any, mean: Any, square: Any, grad: Any, settings: Any) -> tuple[Any, Any, Any]:
    """The first three after the step, for numbers or vectors."""
    mean_rate, square_rate, eps, size = settings
    mean = mean + mean_rate * (grad - mean)
    square = square + square_rate * (grad * grad - square)
    return weight - size * mean / (sqrt(square) + eps), mean, square


@inlined
def _update_row(thirds: np.ndarray, row: int, grad: np.ndarray, place: int, settings: np.ndarray) -> None:
    width, zero = grad.shape[1], zeros_for(thirds)
    whole, a, b, c = width - width % LANES, 3 * row, 3 * row + 1, 3 * row + 2
    numbers = settings[0], settings[1], settings[2], settings[3]
    vectors = splat(numbers[0], zero), splat(numbers[1], zero), splat(numbers[2], zero), splat(numbers[3], zero)
    for k in range(0, whole, LANES):
        weight, mean, square = load(thirds, a, k, zero), load(thirds, b, k, zero), load(thirds, c, k, zero)
        weight, mean, square = _step(weight, mean, square, load(grad, place, k, zero), vectors)
        store(thirds, a, k, weight)
        store(thirds, b, k, mean)
        store(thirds, c, k, square)
    for k in range(whole, width):
        new = _step(thirds[a, k], thirds[b, k], thirds[c, k], grad[place, k], numbers)
        thirds[a, k], thirds[b, k], thirds[c, k] = new


@inlined
def _prefetch_from(thirds: np.ndarray, ids: np.ndarray, place: int) -> None:
    if place % _ROWS_AT_ONCE:
        return
    for soon in range(place, min(place + _ROWS_AT_ONCE, len(ids))):
        later = min(soon + _ROWS_AHEAD, len(ids) - 1)
        for third in range(3):
            prefetch_twice(thirds, 3 * ids[later] + third, 3 * ids[soon] + third, thirds.shape[1])


@parallel
def _update_some(thirds: np.ndarray, ids: np.ndarray, grad: np.ndarray, settings: np.ndarray) -> None:
    for task in prange(TASKS):
        first, last = even_share(len(ids), task, TASKS)
        for i in range(first, last):
            _prefetch_from(thirds, ids, i)
            _update_row(thirds, ids[i], grad, i, settings)


@parallel
def _sum_and_update(
    taken: np.ndarray,
    thirds: np.ndarray,
    sums: np.ndarray,
    ids: np.ndarray,
    indptr: np.ndarray,
    sources: np.ndarray,
    grad: np.ndarray,
    scale: np.ndarray,
    of_first_rows: np.ndarray,
    settings: np.ndarray,
) -> None:
    for thread in prange(len(taken)):
        for task in tasks_of(thread, TASKS, taken):
            first, last = balanced_share(indptr, task, TASKS)
            for i in range(first, last):
                _prefetch_from(thirds, ids, i)
                sum_list(sums, task, False, grad, sources, indptr[i], indptr[i + 1], scale, -1)
                for channel in range(grad.shape[1] if i < len(of_first_rows) else 0):
                    sums[task, channel] += of_first_rows[i, channel]
                _update_row(thirds, ids[i], sums, task, settings)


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
