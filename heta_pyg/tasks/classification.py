"""One class for each case."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets import accuracy
from heta_pyg.errors import HetaError
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Task

MAX_CLASSES = 1_000_000


class Classification(Task):
    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset)
        self.outputs = max(self.labels.classes, int(self.values.max()) + 1)

    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """One int32 class for each node, with -1 for NaN and negative labels."""
        labels, target, count = self.labels.values, self.target, self.count
        if labels.shape not in ((count,), (count, 1)):
            raise HetaError(
                f"The labels of node type {target!r} have shape {list(labels.shape)}. Give one class for each node, "
                f"shaped [{count}] or [{count}, 1]; for one-hot labels, take y.argmax(1)."
            )
        labels = labels.reshape(-1)
        known = labels >= 0
        values = labels[known]
        if values.dtype.kind == "f" and (fractions := values[values != np.floor(values)]).size:
            raise HetaError(
                f"The labels of node type {target!r} include {fractions[0]:g}, which is not a class. "
                f"Number the classes from 0; regression is not supported."
            )
        if values.size and float(values.max()) >= MAX_CLASSES:
            raise HetaError(
                f"The labels of node type {target!r} reach {values.max()}, and the limit is {MAX_CLASSES:,} classes. "
                f"Number the classes from 0, for example with y.unique(return_inverse=True)."
            )
        classes = np.full(count, -1, np.int32)
        classes[known] = values
        return classes, known

    def question(self) -> str:
        return f"{self.outputs} classes of {self.target!r} from {len(self.splits['train']):,} labels"

    def targets(self, cases: np.ndarray) -> Tensor:
        return torch.from_numpy(self.values[cases].astype(np.int64))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="sum")

    def answer(self, outputs: Tensor) -> dict[str, Tensor]:
        best = outputs.float().softmax(1).max(1)
        return {"classes": best.indices, "probabilities": best.values}

    def accuracy(self, split: str, predictions: Predictions) -> float:
        cases = self.splits[split]
        predicted = predictions.classes[np.searchsorted(predictions.ids, cases)]
        return accuracy(self.dataset.about.get("benchmark"), self.values[cases], predicted)
