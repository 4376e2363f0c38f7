"""What is known of metrics whatever the task. scikit-learn computes them."""

import re
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np

# None where a metric is undefined, as ROC-AUC is with one class.
Scores = dict[str, float | None]
RANKING = ("roc_auc", "average_precision")
_ERRORS = ("loss", "rmse", "mae")
_TITLES = {
    "macro_f1": "macro-F1",
    "micro_f1": "micro-F1",
    "roc_auc": "ROC-AUC",
    "average_precision": "average precision",
    "rmse": "RMSE",
    "mae": "MAE",
    "r2": "R2",
    "mrr": "MRR",
}
_JACKKNIFE_GROUPS = 20


def sklearn() -> ModuleType:
    """`sklearn.metrics`, which is slow to import and which only an evaluation needs."""
    return import_module("sklearn.metrics")


def merit_of(metric: str, score: float) -> float:
    """Higher is better."""
    return -score if metric in _ERRORS else score


def rounded(score: float) -> float:
    """So that equal shares tie, which summed in another order may differ in their last digit."""
    return float(f"{score:.12g}")


def is_share(metric: str) -> bool:
    """Whether a metric runs from 0 to 1, and so may be shown in percent."""
    return metric not in (*_ERRORS, "r2")


def title_of(metric: str) -> str:
    return _TITLES.get(metric, metric.replace("ndcg@", "NDCG@"))


def family_of(metric: str) -> str:
    """`hits@K` for `hits@10`."""
    return re.sub(r"@[1-9][0-9]{0,9}$", "@K", metric)


def score_text(score: float | None) -> str:
    """Four decimals, or for amounts that are far from 1 about as many digits."""
    if score is None:
        return "-"
    size = abs(score)
    return (
        f"{score:,.0f}" if 1e4 <= size < 1e15 else f"{score:.4f}" if size == 0 or 1e-2 <= size < 100 else f"{score:.5g}"
    )


def ranking_score(metric: str, truth: np.ndarray, chances: np.ndarray) -> float | None:
    """ROC-AUC or average precision, as the mean over the columns that have both a true and a false row."""
    score = sklearn().roc_auc_score if metric == "roc_auc" else sklearn().average_precision_score
    mixed = np.flatnonzero(truth.any(0) & ~truth.all(0))
    return float(np.mean([score(truth[:, column], chances[:, column]) for column in mixed])) if len(mixed) else None


def standard_error(statistic: Callable[[np.ndarray], float | None], cases: np.ndarray) -> float:
    """By the jackknife, over groups of cases that come in a random order. Infinite if it cannot be told."""
    groups = min(_JACKKNIFE_GROUPS, len(cases))
    group_of = np.arange(len(cases)) % groups
    estimates = [statistic(cases[group_of != group]) for group in range(groups)] if groups > 1 else [None]
    known = [estimate for estimate in estimates if estimate is not None]
    return float(np.std(known) * np.sqrt(groups - 1)) if len(known) == len(estimates) else np.inf
