"""The base of all tasks."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.errors import HetaError
from heta_pyg.kernels.hashing import key_of, shuffled
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.splits import distinct, labelled_splits


class Task(ABC):
    """A question about cases, which are numbered from 0. Here a case is a node of the target type.

    Attributes:
        roots: The types whose vectors the cases need.
        count: The number of cases.
        values: Each case's label.
        splits: The sorted labelled cases of `train`, `val` and `test`.
        outputs: How many numbers the model gives for a case.
        notes: What users should be told about their labels.
    """

    outputs: int

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.labels, self.target = dataset, dataset.labels, dataset.labels.target
        self.roots: tuple[NodeType, ...] = (self.target,)
        self.count = dataset.graph.schema.nodes[self.target].count
        self.notes: list[str] = []
        self.values, labelled = self.read_labels()
        self.splits = labelled_splits(self.target, labelled, self.labels.splits, self.notes)

    @abstractmethod
    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Check `self.labels`, and return each case's value and whether it has one."""

    @abstractmethod
    def question(self) -> str:
        """What is predicted, as in `7 classes of 'player'`."""

    @abstractmethod
    def targets(self, cases: np.ndarray) -> Tensor:
        """`batch.y` for these cases."""

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The sum over the cases."""

    @abstractmethod
    def answer(self, outputs: Tensor) -> dict[str, Tensor]:
        """Fields of `Predictions`, with a row for each case."""

    @abstractmethod
    def accuracy(self, split: str, predictions: Predictions) -> float:
        """The share of right answers."""

    def training_order(self, seed: int, epoch: int, *purpose: str) -> np.ndarray:
        """The training cases, in the order of one epoch."""
        return shuffled(self.splits["train"], key_of(seed, "order", epoch, *purpose))

    def seeds(self, cases: np.ndarray) -> NodeIds:
        """The distinct nodes whose vectors these cases need."""
        return {self.target: cases}

    def cases_among(self, cases: np.ndarray, computed: NodeIds) -> np.ndarray:
        """Those of a batch's cases that a rank answers, given the seeds whose vectors it has."""
        return computed[self.target]

    def find_cases(self, ids: Any) -> np.ndarray:
        """The sorted cases that a caller asks for, by default all."""
        cases = np.arange(self.count) if ids is None else distinct(np.asarray(ids, np.int64))
        if len(cases) and (cases[0] < 0 or cases[-1] >= self.count):
            raise HetaError(
                f"The ids to predict run from {cases[0]} to {cases[-1]}. Give ids from 0 to {self.count - 1}."
            )
        return cases

    def digest(self) -> str:
        """Tells apart graphs, labels and splits."""
        facts = {"target": self.target, "classes": self.outputs}
        return self.dataset.graph.digest(facts, [self.values, *self.splits.values()])

    def attributes(self) -> dict[str, Tensor]:
        """`y` and the masks, as a `HeteroData` has them."""
        masks = {f"{name}_mask": np.isin(np.arange(self.count), cases) for name, cases in self.splits.items()}
        return {"y": self.targets(np.arange(self.count))} | {name: torch.from_numpy(m) for name, m in masks.items()}
