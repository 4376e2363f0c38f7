"""What a reader's result comes to, once a task has checked it."""

from heta_pyg.tasks.choice import make_task
from heta_pyg.tasks.task import TaskSettings


def task_of(dataset, **settings):
    return make_task(dataset, TaskSettings(**settings))


def digest_of(dataset):
    return task_of(dataset).digest()
