"""A task for data that came after the one that a model was trained on."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.labels import SPLITS
from heta_pyg.data.pairs import distinct
from heta_pyg.errors import HetaError
from heta_pyg.tasks.choice import make_task
from heta_pyg.tasks.splits import moved
from heta_pyg.tasks.task import Task, TaskSettings


def later_task(
    dataset: Dataset, trained_on: Dataset, numbers: np.ndarray, settings: TaskSettings, trains: bool
) -> Task:
    """For data that conforms to a model's. `numbers` has each case's number in `trained_on`, or -1."""
    if not trains:
        return _answering(make_task(trained_on, settings), dataset, numbers)
    task = make_task(dataset, settings, moved(trained_on.labels.splits or {}, numbers))
    if task.outputs != (outputs := trained_on.labels.classes):
        new = f", such as {task.labels.names[outputs]!r}" if len(task.labels.names) > outputs else ""
        raise HetaError(
            f"The labels of {task.target!r} have {task.outputs:,} classes{new}, and the model was trained on "
            f"{outputs:,}. Leave the new ones unlabelled, or train a new model."
        )
    return task


def task_differences(task: Task, trained_on: Dataset) -> Iterator[str]:
    """In the labels and splits of the same nodes."""
    pairs, earlier = task.labels.pairs, trained_on.labels.pairs
    if pairs is not None and earlier is not None and not np.array_equal(pairs.triples, earlier.triples):
        yield f"The edges of {task.labels.title} have changed, or are in another order."
    if not np.array_equal(task.values, trained_on.labels.values, equal_nan=True):
        yield f"The labels of {task.target!r} have changed."
    for name, cases in (trained_on.labels.splits or {}).items():
        if not np.array_equal(task.splits[name], cases):
            yield f"The {name} split has changed."


def _answering(fitted: Task, dataset: Dataset, numbers: np.ndarray) -> Task:
    """All that was fitted stays. The later labels and splits are only shown beside the answers."""
    task, given = copy(fitted), dataset.labels.splits
    task.take(dataset)
    task.notes, task.doubts, task.trained = [], [], (fitted, numbers)
    task.values, task.labelled = _labels_like(fitted.values, task)
    if given is None or dataset.labels.are_splits_drawn:
        task.splits = moved(fitted.splits, numbers)
    else:
        listed = {name: distinct(np.asarray(given.get(name, ()), np.int64)) for name in SPLITS}
        task.splits = {name: cases[(cases >= 0) & (cases < task.count)] for name, cases in listed.items()}
    task.scored = task.splits
    task.hold_out(task.splits)
    return task


def _labels_like(earlier: np.ndarray, task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The task's labels in the shape of the earlier ones, or none at all if they cannot be read so."""
    with suppress(HetaError):
        values, labelled = task.read_labels()
        if values.ndim == earlier.ndim and values.shape[1:] >= earlier.shape[1:]:
            return values[:, : earlier.shape[1]] if earlier.ndim == 2 else values, labelled
    none = np.nan if earlier.dtype.kind == "f" else -1
    return np.full((task.count, *earlier.shape[1:]), none, earlier.dtype), np.zeros(task.count, bool)
