"""A model's answers."""

from dataclasses import dataclass, replace

import numpy as np

from heta_pyg.errors import HetaError


@dataclass(frozen=True)
class Predictions:
    """A row for each case in `ids`, which are numbers. What a task does not give, or was not asked for, is None.

    Attributes:
        classes: The likeliest class. For multi-label, `[nodes, classes]` of whether each is on.
        probabilities: Of that class. For multi-label, `[nodes, classes]`.
        vectors: The hidden vectors.
        values: For regression, the amount in the labels' units. For links, the score.
        distribution: For classification with `details`, the probabilities of the classes in use, in rising order.
        losses: The unweighted loss, or NaN for a node with no label.
        ranks: For links that are scored, `[cases, 2]`: the filtered rank of the destination, and that of the source.
        pairs: For edges, `[cases, 3]`: the source, the relation's number and the destination.
        best: With `top`, `[cases, K]`: the nodes for the end that is -1 in `pairs`. `values` has their scores.
    """

    ids: np.ndarray
    classes: np.ndarray | None = None
    probabilities: np.ndarray | None = None
    vectors: np.ndarray | None = None
    values: np.ndarray | None = None
    distribution: np.ndarray | None = None
    losses: np.ndarray | None = None
    ranks: np.ndarray | None = None
    pairs: np.ndarray | None = None
    best: np.ndarray | None = None

    def of(self, ids: np.ndarray) -> "Predictions":
        """The rows of these ids, without the vectors."""
        if missing := np.count_nonzero(~np.isin(ids, self.ids)):
            raise HetaError(
                f"These predictions lack {missing:,} of the {len(ids):,} cases to be scored. "
                f"Predict for all of them, or pass no predictions."
            )
        order = np.argsort(self.ids, kind="stable")
        return replace(self, vectors=None).at(order[np.searchsorted(self.ids, ids, sorter=order)])

    def at(self, places: np.ndarray) -> "Predictions":
        return Predictions(**{name: array[places] for name, array in vars(self).items() if array is not None})
