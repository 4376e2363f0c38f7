"""Whether a model beats the trivial answer by more than chance."""

import math
from dataclasses import dataclass

import numpy as np

from heta_pyg.kernels.hashing import key_of, shuffled
from heta_pyg.tasks.metrics import merit_of, score_text, standard_error, title_of
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Task

# A one-sided test at 5%.
_STANDARD_ERRORS = 1.645
# The noise is estimated on at most this many cases, and scaled to their whole number.
_SAMPLED_CASES = 5000


@dataclass(frozen=True)
class Verdict:
    is_better: bool
    text: str


def judge(task: Task, split: str, predictions: Predictions) -> Verdict:
    """By the run's metric on a split that is not empty, or by the loss where that metric is undefined."""
    cases = task.cases_of(split)
    found = predictions.of(cases)
    metric = task.metric if task.score(task.metric, found) is not None else "loss"
    rivals = task.rivals(cases, metric)
    rival = max(rivals, key=lambda name: merit_of(metric, task.score(metric, rivals[name]) or 0.0))
    trivial = rivals[rival]
    ours, theirs = task.score(metric, found), task.score(metric, trivial)
    assert ours is not None and theirs is not None
    against = f"{split} {title_of(metric)} {score_text(ours)} against {score_text(theirs)}"

    def lead_on(some: np.ndarray) -> float | None:
        model, baseline = task.score(metric, found.of(some)), task.score(metric, trivial.of(some))
        return None if model is None or baseline is None else merit_of(metric, model - baseline)

    lead = merit_of(metric, ours - theirs)
    if lead <= 0:
        return Verdict(False, f"The model is no better than {rival}: {against}.")
    sample = shuffled(cases, key_of("verdict"))[:_SAMPLED_CASES]
    if lead <= _STANDARD_ERRORS * standard_error(lead_on, sample) * math.sqrt(len(sample) / len(cases)):
        as_far_as = f"as far as {len(cases):,} {split} {task.noun}{'s' * (len(cases) > 1)} can tell"
        return Verdict(False, f"The model is no better than {rival}, {as_far_as}: {against} may be chance.")
    return Verdict(True, f"The model beats {rival}: {against}.")
