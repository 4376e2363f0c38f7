"""Learned rows with their Adam state."""

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.rows import Unsummed
from heta_pyg.cache.tiers import Split, Tiers
from heta_pyg.devices import send_together
from heta_pyg.kernels.adam import Adam
from heta_pyg.kernels.gather import Spread, take_rows


class Table(Tiers):
    """Each row lies beside its two moments, and they are cached together. A cached row's live copy is the fast one.

    Attributes:
        steps: Adam's counter, one for the whole table.
    """

    def __init__(self, slow: np.ndarray, ids: range, device: torch.device) -> None:
        super().__init__(slow, ids, slow.shape[1] // 3, device)
        self.steps = 0
        self._last_read: Split | None = None

    def finish(self, split: Split, missed: Tensor) -> Tensor:
        self._last_read = split  # The update is mostly of the same rows, and their places are on the device already.
        return super().finish(split, missed)

    def update(self, ids: np.ndarray, grad: Tensor | Unsummed, adam: Adam) -> None:
        """One step, given the gradient of each of the distinct rows that it touched.

        Each row is updated where it lives, so for a miss only the gradient crosses to the host, not the moments.
        """
        self.steps += 1
        places = self.places(ids)
        if isinstance(grad, Unsummed) and grad.joins_cheaply and not adam.dense and not len(self.fast):
            spread = Spread.joined(grad.spreads)
            first = spread.grad[:0] if grad.of_first_rows is None else grad.of_first_rows.numpy()
            adam.apply_spread(self.slow, places, spread, first, self.steps)
            return
        grad = grad.cpu() if isinstance(grad, Unsummed) else grad
        if len(self.fast):
            split = self._last_read
            if split is None or split.ids is not ids:
                split = send_together(self.split(ids).moved, self.device)
            places = split.missed
            if len(split.hits):
                self._update_fast(split.slots, grad[split.hits], adam)
                grad = grad[split.misses]
            elif adam.dense:
                self._update_fast(split.slots.to(self.device), grad[:0], adam)
        adam.apply(self.slow, places, grad.cpu().numpy(), self.steps)

    def state(self) -> np.ndarray:
        """`[rows, 3 * width]`: the slow tier, brought up to date. After writing to it, call `reload`."""
        for slots in self._slot_chunks():
            self.slow[self._cached[slots]] = self.fast[slots].cpu().numpy()
        return self.slow

    def reload(self) -> None:
        super().cache(self._cached)

    def cache(self, places: np.ndarray) -> None:
        self.state()
        self._last_read = None
        super().cache(places)

    def _update_fast(self, index: Tensor, grad: Tensor, adam: Adam) -> None:
        if self.device.type == "cpu":
            adam.apply(self.fast.numpy(), index.numpy(), grad.numpy(), self.steps)
            return
        if adam.dense:
            grad = grad.new_zeros(len(self.fast), self.width).index_copy_(0, index, grad)
        rows = self.fast if adam.dense else self.fast[index]
        weight, mean, square = rows.split(self.width, dim=1)
        mean_rate, square_rate, eps, size = adam.settings(self.steps)
        mean.lerp_(grad, mean_rate)
        square.lerp_(grad.square(), square_rate)
        weight.addcdiv_(mean, square.sqrt().add_(eps), value=-size)
        if not adam.dense:
            self.fast.index_copy_(0, index, rows)

    def _miss(self, places: np.ndarray) -> Tensor:
        # A read, the gradient's way back, and a read and a write of the row and its moments.
        rows = super()._miss(places).cpu()
        state = np.empty((len(places), 3 * self.width), self.slow.dtype)
        take_rows(state, self.slow, places)
        self.slow[places] = state
        return rows
