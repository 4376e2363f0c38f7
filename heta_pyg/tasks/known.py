"""The training answers, for a model that may read those of other nodes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Known:
    """`width` numbers for each training node.

    Attributes:
        nodes: In rising order.
        values: A row for each node, or just the column of its only 1.
    """

    nodes: np.ndarray
    values: np.ndarray
    width: int

    def rows(self, columns: range) -> np.ndarray:
        """Some columns of each node's answer, in float64."""
        if self.values.ndim == 1:
            return (self.values[:, None] == np.array(columns)).astype(np.float64)
        return self.values[:, columns.start : columns.stop].astype(np.float64)

    def renumbered(self, numbers: np.ndarray) -> Self:
        """For those of the nodes that later data still has. `numbers` has each later node's number here, or -1."""
        nodes = np.flatnonzero(np.isin(numbers, self.nodes))
        return replace(self, nodes=nodes, values=self.values[np.searchsorted(self.nodes, numbers[nodes])])

    def as_seen_by_each(self, averages: np.ndarray) -> np.ndarray:
        """Each training node's average of the others' rows, with no trace left of its own answer."""
        return averages


@dataclass(frozen=True)
class KnownAmounts(Known):
    """A standardised amount, and a 1 whose average tells how much of a neighborhood has an amount at all.

    Attributes:
        sums: Of the 0th to 2nd powers of all training amounts, also of those whose nodes are gone.
    """

    sums: tuple[float, float, float]

    def as_seen_by_each(self, averages: np.ndarray) -> np.ndarray:
        """Standardised by the others' mean and deviation, as the common ones depend on the node's own amount."""
        own, others = self.values[:, 0], max(1, self.sums[0] - 1)
        mean = (self.sums[1] - own) / others
        variance = (self.sums[2] - np.square(own)) / others - np.square(mean)
        amounts, shares = averages.T
        return np.column_stack([(amounts - mean * shares) / np.sqrt(variance.clip(min=1e-12)), shares])
