"""The end of a run: its best model's scores, `result.json`, the report and any submission files."""

import statistics
from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.data.datasets import write_submission
from heta_pyg.files import write_json
from heta_pyg.options import MODEL_OPTIONS
from heta_pyg.reports import RunReport, Scores, score, write_report
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import Checkpoint
from heta_pyg.training.engine import Engine
from heta_pyg.training.snapshots import load_snapshot
from heta_pyg.training.summary import count_parameters


class Timings:
    """The seconds of each step that this process took, whole and by stage."""

    def __init__(self) -> None:
        self.steps: list[float] = []
        self.stages: dict[str, list[float]] = {}

    def add(self, seconds: float, stages: dict[str, float]) -> None:
        self.steps.append(seconds)
        for stage, spent in stages.items():
            self.stages.setdefault(stage, []).append(spent)


def conclude(
    engine: Engine, folder: Path, checkpoint: Checkpoint, predictions: Predictions | None, timings: Timings
) -> tuple[dict[str, Any], RunReport | None]:
    """The result, and on rank 0 the report. `predictions` are the best model's, if this process made them."""
    options, caches = engine.options, engine.ranks.gather_json(engine.store.shares.report())
    result: dict[str, Any] = {
        "parameters": count_parameters(engine),
        "layout": engine.plan.layout,
        "recipe": options.recipe,
        "ranks": engine.ranks.size,
        "device": engine.device.type,
        "steps": checkpoint.step,
        "step_seconds": statistics.median(timings.steps) if timings.steps else None,
        # Without the first step, which may have compiled kernels.
        "stage_seconds": {stage: statistics.fmean(spent[1:] or spent) for stage, spent in timings.stages.items()},
        "cache": [{"rank": rank, **entry} for rank, entries in enumerate(caches) for entry in entries],
    }
    split, scores = "test" if len(engine.task.splits["test"]) else "val", None
    if not options.no_eval and (best := checkpoint.best()):
        if predictions is None or options.final_fanout or options.submit:
            predictions = _predict_with_best(engine, folder, checkpoint)
        result |= {
            "best_step": best.step,
            **{f"{s}_accuracy": engine.accuracy(s, predictions) for s in ("val", "test")},
        }
        scores = _scores(engine, split, predictions)
    report = None
    with engine.ranks.together():
        if engine.rank == 0:
            write_json(folder / run_folder.RESULT, result)
            report = RunReport(
                title=folder.resolve().name,
                settings=options.to_json(MODEL_OPTIONS),
                result=result,
                steps=run_folder.read_steps(folder),
                validation=[(e.step, e.val_accuracy) for e in checkpoint.evaluations if e.val_accuracy is not None],
                stages=result["stage_seconds"],
                cache=result["cache"],
                class_names=list(engine.task.labels.names),
                split=split,
                scores=scores,
            )
            write_report(folder, report)
    return result, report


def _predict_with_best(engine: Engine, folder: Path, checkpoint: Checkpoint) -> Predictions:
    extras, splits, options = engine.dataset.extras, engine.task.splits, engine.options
    if (best := checkpoint.best_snapshot()).step != checkpoint.step:
        load_snapshot(folder, best, engine, None)
    # A graph without the hidden splits submits its own test split in place of the first.
    hidden = {name: extras[name] for name in options.submit if name in extras}
    hidden = hidden or dict.fromkeys(options.submit[:1], splits["test"])
    fanout = (
        [options.final_fanout] * len(options.fanout) if options.final_fanout and options.eval == "sampled" else None
    )
    predictions = engine.predict(np.concatenate([splits["val"], splits["test"], *hidden.values()]), fanout)
    with engine.ranks.together():
        for name, ids in hidden.items() if engine.rank == 0 else ():
            write_submission(folder, name, predictions.classes[np.searchsorted(predictions.ids, ids)])
    return predictions


def _scores(engine: Engine, split: str, predictions: Predictions) -> Scores | None:
    ids = engine.task.splits[split]
    places = np.searchsorted(predictions.ids, ids)
    classes, chances = predictions.classes[places], predictions.probabilities[places]
    of_class_one = np.where(classes == 1, chances, 1 - chances)
    return score(engine.task.values[ids], classes, of_class_one, engine.task.outputs) if len(ids) else None
