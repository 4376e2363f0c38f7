"""The training answers, for a model that may read those of other nodes."""

from dataclasses import dataclass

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

    def as_seen_by_each(self, averages: np.ndarray) -> np.ndarray:
        """Each training node's average of the others' rows, with no trace left of its own answer."""
        return averages


class KnownAmounts(Known):
    """A standardised amount, and a 1 whose average tells how much of a neighborhood has an amount at all."""

    def as_seen_by_each(self, averages: np.ndarray) -> np.ndarray:
        """Standardised by the others' mean and deviation, as the common ones depend on the node's own amount."""
        own, others = self.values[:, 0], max(1, len(self.nodes) - 1)
        mean = (own.sum() - own) / others
        variance = (np.square(own).sum() - np.square(own)) / others - np.square(mean)
        amounts, shares = averages.T
        return np.column_stack([(amounts - mean * shares) / np.sqrt(variance.clip(min=1e-12)), shares])
