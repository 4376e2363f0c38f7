"""The figures of a run, which the report and TensorBoard both show."""

from dataclasses import dataclass
from typing import Any

from heta_pyg.tasks.figures import Figure
from heta_pyg.tasks.metrics import Scores


@dataclass(frozen=True)
class RunReport:
    """Plain data. Whatever is empty is left out of the report.

    Attributes:
        data: What the run was given as DATA.
        question: What it predicts.
        result: The content of `result.json`.
        steps: The lines of `steps.jsonl`.
        validation: The step and the scores of each evaluation.
        split: The split that `figures` and the result's `baseline` are about.
        noun: What a case is.
    """

    title: str
    data: str
    question: str
    settings: dict[str, Any]
    result: dict[str, Any]
    steps: list[dict[str, Any]]
    validation: list[tuple[int, Scores]]
    split: str
    figures: list[Figure]
    noun: str = "node"
