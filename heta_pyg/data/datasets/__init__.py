"""The public benchmarks: their files, their published graphs and their scores."""

from heta_pyg.data.datasets.names import is_benchmark, read_benchmark
from heta_pyg.data.datasets.ogbl_biokg import given_negatives
from heta_pyg.data.datasets.preparation import prepare
from heta_pyg.data.datasets.scores import accuracy, ranks_by_ogb, write_submission

__all__ = [
    "accuracy",
    "given_negatives",
    "is_benchmark",
    "prepare",
    "ranks_by_ogb",
    "read_benchmark",
    "write_submission",
]
