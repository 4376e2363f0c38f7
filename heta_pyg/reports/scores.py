"""How well predictions match labels."""

from dataclasses import dataclass

import numpy as np

MAX_SHOWN_CLASSES = 20


@dataclass(frozen=True)
class Scores:
    """Plain data, of a size that does not grow with the number of classes.

    Attributes:
        majority_share: The accuracy of always answering the commonest class.
        macro_f1: The mean over the classes that occur as a label or as a prediction.
        roc_auc: Only for two classes, and only if both occur as labels.
        shown: The classes of `confusion`: all of them, or the `MAX_SHOWN_CLASSES` commonest.
        confusion: Nodes by true class (rows) and predicted class. If some classes are not shown, a last row and
            column hold them together.
    """

    count: int
    accuracy: float
    majority_share: float
    macro_f1: float
    roc_auc: float | None
    shown: list[int]
    confusion: list[list[int]]


def score(y_true: np.ndarray, y_pred: np.ndarray, positive_probability: np.ndarray | None, classes: int) -> Scores:
    """Score class numbers from 0 up to `classes`. `positive_probability` is that of class 1, if there are two."""
    y_true, y_pred = np.asarray(y_true, np.int64), np.asarray(y_pred, np.int64)
    true, predicted, right = (np.bincount(y, minlength=classes) for y in (y_true, y_pred, y_true[y_true == y_pred]))
    occurs = true + predicted > 0
    shown = np.sort(np.argsort(-true, kind="stable")[:MAX_SHOWN_CLASSES])
    place = np.full(classes, len(shown))
    place[shown] = np.arange(len(shown))
    side = len(shown) + (classes > len(shown))
    count = max(len(y_true), 1)
    return Scores(
        count=len(y_true),
        accuracy=float(right.sum() / count),
        majority_share=float(true.max() / count),
        macro_f1=float(np.mean(2 * right[occurs] / (true + predicted)[occurs])) if occurs.any() else 0.0,
        roc_auc=_roc_auc(y_true == 1, positive_probability) if classes == 2 else None,
        shown=shown.tolist(),
        confusion=np.bincount(place[y_true] * side + place[y_pred], minlength=side**2).reshape(side, side).tolist(),
    )


def _roc_auc(positive: np.ndarray, probability: np.ndarray | None) -> float | None:
    """The chance that a positive node outranks a negative one, with ties as half."""
    if probability is None or positive.all() or not positive.any():
        return None
    probability = np.asarray(probability)
    positives, negatives = probability[positive], np.sort(probability[~positive])
    below, not_above = np.searchsorted(negatives, positives, "left"), np.searchsorted(negatives, positives, "right")
    return float(np.mean(below + not_above) / (2 * len(negatives)))
