"""A model's answers."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Predictions:
    """For each of the sorted target nodes `ids`: its likeliest class, the probability of that, and its vector."""

    ids: np.ndarray
    classes: np.ndarray
    probabilities: np.ndarray
    vectors: np.ndarray | None = None
