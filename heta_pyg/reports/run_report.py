"""The figures of a run, which the report and TensorBoard both show."""

from dataclasses import dataclass
from typing import Any

from heta_pyg.reports.scores import Scores


@dataclass(frozen=True)
class RunReport:
    """Plain data. Whatever is empty is left out of the report.

    Attributes:
        result: The content of `result.json`.
        steps: The lines of `steps.jsonl`.
        validation: `(step, accuracy)` for each evaluation.
        stages: The mean seconds that a step spends in each stage.
        cache: For each `rank` and `node_type`: the cache's `bytes`, its `share` of the budget, a miss's `penalty`
            in nanoseconds per byte, and the `hit_rate`.
        class_names: Empty if the classes have only numbers.
        split: The split that `scores` is about.
    """

    title: str
    settings: dict[str, Any]
    result: dict[str, Any]
    steps: list[dict[str, Any]]
    validation: list[tuple[int, float]]
    stages: dict[str, float]
    cache: list[dict[str, Any]]
    class_names: list[str]
    split: str
    scores: Scores | None

    def confusion_names(self) -> list[str]:
        """The name of each row of the confusion matrix."""
        if self.scores is None:
            return []
        names = [str(self.class_names[c]) if c < len(self.class_names) else str(c) for c in self.scores.shown]
        return names + ["all others"] * (len(self.scores.confusion) - len(names))
