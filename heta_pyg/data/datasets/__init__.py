"""The public benchmarks: their files, their published graphs and their scores."""

from heta_pyg.data.datasets.names import is_benchmark, read_benchmark
from heta_pyg.data.datasets.preparation import prepare
from heta_pyg.data.datasets.scores import accuracy, write_submission

__all__ = ["accuracy", "is_benchmark", "prepare", "read_benchmark", "write_submission"]
