"""A model's answers."""

from dataclasses import dataclass, replace

import numpy as np

from heta_pyg.errors import HetaError


@dataclass(frozen=True)
class Predictions:
    """A row for each target node in `ids`, which are numbers. What a task does not give, or was not asked for, is None.

    Attributes:
        classes: The likeliest class. For multi-label, `[nodes, classes]` of whether each is on.
        probabilities: Of that class. For multi-label, `[nodes, classes]`.
        vectors: The hidden vectors.
        values: For regression, the amount in the labels' units.
        distribution: For classification with `details`, the probabilities of the classes in use, in rising order.
        losses: The unweighted loss, or NaN for a node with no label.
    """

    ids: np.ndarray
    classes: np.ndarray | None = None
    probabilities: np.ndarray | None = None
    vectors: np.ndarray | None = None
    values: np.ndarray | None = None
    distribution: np.ndarray | None = None
    losses: np.ndarray | None = None

    def of(self, ids: np.ndarray) -> "Predictions":
        """The rows of these ids, without the vectors."""
        if missing := np.count_nonzero(~np.isin(ids, self.ids)):
            raise HetaError(
                f"These predictions lack {missing:,} of the {len(ids):,} nodes to be scored. "
                f"Predict for all of them, or pass no predictions."
            )
        order = np.argsort(self.ids, kind="stable")
        return replace(self, vectors=None).at(order[np.searchsorted(self.ids, ids, sorter=order)])

    def at(self, places: np.ndarray) -> "Predictions":
        return Predictions(**{name: array[places] for name, array in vars(self).items() if array is not None})
