"""Finding the task that is named, or the one that suits the labels."""

import pkgutil
from importlib import import_module

from heta_pyg import tasks
from heta_pyg.data.dataset import Dataset
from heta_pyg.data.labels import LINK
from heta_pyg.errors import HetaError, choices
from heta_pyg.tasks.metrics import family_of
from heta_pyg.tasks.splits import Splits
from heta_pyg.tasks.task import Task, TaskSettings

_USUAL = "classification"


def known_tasks() -> dict[str, type[Task]]:
    """A task is known once its class exists, so a new file in this package needs no entry elsewhere."""
    for module in pkgutil.iter_modules(tasks.__path__):
        import_module(f"{tasks.__name__}.{module.name}")
    return Task.by_name


def column_kind(settings: TaskSettings) -> str | None:
    """How to read a column of labels, if the task is named. Mistyped names are refused before any data is read."""
    known = known_tasks()
    if settings.task is not None and settings.task not in known:
        raise HetaError(f"--task {settings.task} is not known. {choices(str(settings.task), known)}")
    metrics = dict.fromkeys(metric for task in known.values() for metric in task.metrics)
    if settings.metric is not None and family_of(settings.metric) not in metrics:
        with_length = "K is a number, as in hits@10."
        raise HetaError(f"--metric {settings.metric} is not known. {choices(settings.metric, metrics)} {with_length}")
    return None if settings.task is None else known[settings.task].kind


def make_task(dataset: Dataset, settings: TaskSettings, earlier: Splits | None = None) -> Task:
    known = known_tasks()
    name = settings.task or next((name for name, task in known.items() if task.suits(dataset.labels)), _USUAL)
    if dataset.labels.kind == LINK != known[name].kind:
        raise HetaError(
            f"This data has only the links of {dataset.labels.title}, and no label for --task {name}. "
            f"Leave out --task, or start from a graph that has one."
        )
    if settings.metric is not None and family_of(settings.metric) not in known[name].metrics:
        others = [other for other, task in known.items() if family_of(settings.metric) in task.metrics]
        raise HetaError(
            f"--metric {settings.metric} does not score {name}, which is the task here. "
            f"{choices('', known[name].metrics)} Or pass --task {' or '.join(others)}."
        )
    return known[name](dataset, settings, earlier)
