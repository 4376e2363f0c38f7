"""Collecting what the ranks answer, chunk by chunk."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from heta_pyg.distributed.ranks import Ranks
from heta_pyg.files import new_matrix


class Answers:
    """Arrays with a row for each of some sorted cases.

    Args:
        blank: Each array with no rows, which gives its name, type and width.
        only_on_first: The arrays that only rank 0 keeps.
    """

    def __init__(
        self,
        ranks: Ranks,
        cases: np.ndarray,
        blank: Mapping[str, Tensor],
        scratch: Path,
        only_on_first: Collection[str],
    ) -> None:
        self._ranks, self._cases = ranks, cases
        self.arrays = {
            name: _with_rows(rows.numpy(), len(cases), scratch)
            for name, rows in blank.items()
            if ranks.rank == 0 or name not in only_on_first
        }

    def add(self, own: np.ndarray, rows: Mapping[str, Tensor]) -> None:
        """Give the rows of this rank's cases, which may be none. Every rank must call this, with the same names."""
        own_places = torch.from_numpy(np.searchsorted(self._cases, own))
        for places, *sent in self._ranks.gather([own_places, *rows.values()]):
            for name, values in zip(rows, sent, strict=True):
                if name in self.arrays and places is not None and values is not None and len(places):
                    self.arrays[name][places.numpy()] = values.numpy()


def _with_rows(blank: np.ndarray, count: int, scratch: Path) -> np.ndarray:
    if blank.ndim == 1:
        return np.zeros(count, blank.dtype)
    return new_matrix(scratch, (count, blank.shape[1]), blank.dtype)
