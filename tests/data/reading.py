"""What a reader's result comes to, once a task has checked it."""

from heta_pyg.tasks.classification import Classification


def task_of(dataset):
    return Classification(dataset)


def digest_of(dataset):
    return task_of(dataset).digest()
