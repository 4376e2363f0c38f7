"""A stand-in task for data with nothing to learn from, which can still be partitioned for a trained model to answer."""

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.labels import SPLITS
from heta_pyg.tasks.regression import Regression
from heta_pyg.tasks.task import TaskSettings


class Unasked(Regression):
    def __init__(self, dataset: Dataset, why: str) -> None:
        self.settings = TaskSettings()
        self.take(dataset)
        self.notes, self.doubts = [f"{why} As it is, the data serves only `heta predict`."], []
        self.values, self.labelled = np.full(self.count, np.nan), np.zeros(self.count, bool)
        self.splits = dict.fromkeys(SPLITS, np.empty(0, np.int64))
        self.hold_out(self.labels.splits or {})
        self.are_splits_drawn = self.labels.splits is None
        self.outputs, self.center, self.scale = 1, 0.0, 1.0
