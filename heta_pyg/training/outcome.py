"""The end of a run: its best model's scores, `result.json`, the report and any submission files."""

import statistics
from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.data.datasets import write_submission
from heta_pyg.files import write_json
from heta_pyg.options import MODEL_OPTIONS
from heta_pyg.recipes import find_recipe
from heta_pyg.reports import RunReport, write_report
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Task
from heta_pyg.tasks.verdict import judge
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import Checkpoint
from heta_pyg.training.engine import Engine
from heta_pyg.training.snapshots import State, fetch_absent_files, load_snapshot
from heta_pyg.training.summary import count_parameters


class Timings:
    """The seconds of each step that this process took, whole and by stage, and of all with evaluations and saving."""

    def __init__(self) -> None:
        self.training = 0.0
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
    options, task = engine.options, engine.task
    result = _facts(engine, checkpoint.step, timings)
    split, found = "test" if len(task.scored["test"]) else "val", None
    if not options.no_eval and (best := checkpoint.best()):
        if predictions is None or options.final_fanout or options.submit:
            predictions = _predict_with_best(engine, folder, checkpoint)
        result |= {"best_step": best.step, **_scores(task, split, predictions)}
        found = predictions.of(task.scored[split]) if len(task.scored[split]) else None
    report = None
    with engine.ranks.together():
        if engine.rank == 0:
            write_json(folder / run_folder.RESULT, result)
            report = RunReport(
                title=folder.resolve().name,
                data=engine.problem.source,
                question=task.describe(),
                settings=options.to_json(MODEL_OPTIONS),
                result=result,
                steps=run_folder.read_steps(folder),
                validation=[(entry.step, entry.scores) for entry in checkpoint.evaluations],
                split=split,
                noun=task.noun,
                figures=task.figures(found) if found else [],
            )
            write_report(folder, report)
    return result, report


def _facts(engine: Engine, steps: int, timings: Timings) -> dict[str, Any]:
    caches = engine.ranks.gather_json(engine.store.shares.report())
    recipe = find_recipe(engine.options.recipe) if engine.options.recipe else None
    return {
        "task": engine.task.name,
        "metric": engine.task.metric,
        "parameters": count_parameters(engine),
        "layout": engine.plan.layout,
        "recipe": engine.options.recipe,
        "published": recipe.published_on(engine.dataset.about.get("benchmark")) if recipe else {},
        "ranks": engine.ranks.size,
        "device": engine.device.type,
        "steps": steps,
        "step_seconds": statistics.median(timings.steps) if timings.steps else None,
        "training_seconds": timings.training,
        # Without the first step, which may have compiled kernels.
        "stage_seconds": {stage: statistics.fmean(spent[1:] or spent) for stage, spent in timings.stages.items()},
        "cache": [{"rank": rank, **entry} for rank, entries in enumerate(caches) for entry in entries],
        "notes": engine.notes,
    }


def _scores(task: Task, split: str, predictions: Predictions) -> dict[str, Any]:
    """`split` is the one that the model is judged on."""
    scores: dict[str, Any] = {name: task.scores(name, predictions) for name in ("val", "test")}
    scores |= {f"{name}_accuracy": scores[name].get("accuracy") for name in ("val", "test")}
    scores |= {"baseline": task.baseline(split), "val_baseline": task.baseline("val")}
    if not len(cases := task.scored[split]):
        return scores | {"beats_baseline": None, "verdict": None}
    verdict = judge(task, split, predictions)
    text = " ".join([verdict.text, *task.remarks(predictions.of(cases)), *task.doubts])
    return scores | {"beats_baseline": verdict.is_better, "verdict": text}


def _predict_with_best(engine: Engine, folder: Path, checkpoint: Checkpoint) -> Predictions:
    extras, splits, options = engine.dataset.extras, engine.task.scored, engine.options
    if (best := checkpoint.best_snapshot()).step != checkpoint.step:
        fetch_absent_files(folder, best, State(engine.model, engine.store))
        load_snapshot(folder, best, State(engine.model, engine.store))
    # A graph without the hidden splits submits its own test split in place of the first.
    hidden = {name: extras[name] for name in options.submit if name in extras}
    hidden = hidden or dict.fromkeys(options.submit[:1], splits["test"])
    is_resampled = options.final_fanout and options.eval == "sampled"
    fanout = [options.final_fanout or 0] * len(options.fanout) if is_resampled else None
    with engine.store.uncounted():
        predictions = engine.predict(np.concatenate([splits["val"], splits["test"], *hidden.values()]), fanout)
    with engine.ranks.together():
        for name, ids in hidden.items() if engine.rank == 0 else ():
            write_submission(folder, name, engine.task.table(predictions.of(ids), details=False)["prediction"])
    return predictions
