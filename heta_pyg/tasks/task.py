"""The base of all tasks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.heterodata import chosen_nodes
from heta_pyg.data.labels import SPLITS, Labels
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.data.user_ids import order_by_id
from heta_pyg.errors import HetaError, choices
from heta_pyg.kernels.hashing import key_of, shuffled
from heta_pyg.rules import CURRENT_RULES, FIRST_RULES
from heta_pyg.tasks.figures import Figure
from heta_pyg.tasks.known import Known
from heta_pyg.tasks.metrics import Scores, merit_of, rounded
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.splits import Splits, distinct, labelled_splits, overlaps, seeded_splits

Columns = dict[str, np.ndarray | pa.Array]


@dataclass(frozen=True)
class TaskSettings:
    """The options of these names."""

    task: str | None = None
    metric: str | None = None
    balance: bool = False
    rules: int = CURRENT_RULES


class Task(ABC):
    """A question about cases, which are numbered from 0. Unless a task overrides `seeds`, a case is a target node.

    Attributes:
        name: What `--task` calls it.
        kind: How it reads a table's column of labels.
        metrics: Those that `--metric` may name.
        roots: The types whose vectors the cases need.
        count: The number of cases.
        values: Each case's label.
        labelled: Whether each case has one.
        splits: The sorted labelled cases of `train`, `val` and `test`.
        outputs: How many numbers the model gives for a case.
        metric: The one that picks the best model.
        notes: What users should be told about their labels.
        doubts: Reasons not to trust the scores, which are told beside them.
        trained: For a task that only answers, the one that was fitted, and each case's number there.
    """

    by_name: ClassVar[dict[str, type["Task"]]] = {}
    name: ClassVar[str]
    kind: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]
    outputs: int
    trained: tuple["Task", np.ndarray] | None = None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Task.by_name[cls.name] = cls

    def __init__(self, dataset: Dataset, settings: TaskSettings, earlier: Splits | None = None) -> None:
        """`earlier` has the splits that these cases were in when the model was trained before."""
        self.dataset, self.settings = dataset, settings
        self.labels, self.target = dataset.labels, dataset.target
        self.roots: tuple[NodeType, ...] = (self.target,)
        self.count = dataset.graph.schema.nodes[self.target].count
        self.notes: list[str] = []
        self.values, self.labelled = self.read_labels()
        self.are_splits_drawn = self.labels.splits is None or self.labels.are_splits_drawn
        given = self.labels.splits
        if given is None or (self.are_splits_drawn and earlier is not None):
            given = self._draw_splits(earlier or {})
        self.splits = labelled_splits(self.target, self.labelled, given, self.notes)
        self.doubts = list(overlaps(self.target, self.splits, earlier))
        self.fit(self.values[self.splits["train"]])
        self.metric = settings.metric or self.usual_metric()

    # What each task defines: its labels, its loss, its answers and its scores.

    @classmethod
    def suits(cls, labels: Labels) -> bool:
        """Whether this is the task for these labels, if none is named."""
        return False

    @abstractmethod
    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """Check `self.labels`, and return each case's value and whether it has one."""

    @abstractmethod
    def strata(self, values: np.ndarray) -> np.ndarray:
        """A number for each value. A seeded split divides each number's cases in the same shares."""

    @abstractmethod
    def fit(self, training: np.ndarray) -> None:
        """Set `outputs`, and whatever else follows from the training values."""

    @abstractmethod
    def question(self) -> str:
        """What is predicted, as in `7 classes`."""

    @abstractmethod
    def targets(self, cases: np.ndarray) -> Tensor:
        """`batch.y` for these cases."""

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """What training lowers, summed over the cases."""

    @abstractmethod
    def answer(self, outputs: Tensor, cases: np.ndarray, details: bool) -> dict[str, Tensor]:
        """Fields of `Predictions`, with `losses` among them. There may be no cases, or cases with no label."""

    @abstractmethod
    def trivial(self, cases: np.ndarray, metric: str) -> Predictions:
        """The one answer for all cases that does best by this metric on the training labels."""

    @abstractmethod
    def measure(self, metric: str, found: Predictions) -> float | None:
        """Any metric but the loss, over the cases `found.ids`. None if it is undefined there."""

    @abstractmethod
    def columns(self, found: Predictions, details: bool) -> Columns:
        """`prediction` and what goes with it. With `details`, also `label` and each class's probability."""

    @abstractmethod
    def figures(self, found: Predictions) -> list[Figure]:
        """What the report draws."""

    def usual_metric(self) -> str:
        return self.metrics[0]

    def reported_metrics(self) -> tuple[str, ...]:
        """Those that are worked out beside the run's own."""
        return self.metrics

    def obstacle(self) -> str | None:
        """Why nothing can be learned from the training labels, if so."""
        training = self.values[self.splits["train"]]
        if (training != training[0]).any():
            return None
        return (
            f"All {len(training):,} training nodes of {self.target!r} have the same label, so nothing can be learned. "
            f"Check the labels and the split."
        )

    def remarks(self, found: Predictions) -> Iterator[str]:
        """What the scores of these answers do not show."""
        return iter(())

    # From cases to nodes.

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
        """The sorted cases that a caller asks for by ids or by a mask, by default all."""
        if ids is None:
            return np.arange(self.count)
        cases = distinct(chosen_nodes(ids, self.count, "choice of nodes to predict").astype(np.int64))
        if len(cases) and (cases[0] < 0 or cases[-1] >= self.count):
            raise HetaError(
                f"The ids to predict run from {cases[0]} to {cases[-1]}. Give ids from 0 to {self.count - 1}."
            )
        return cases

    # The same for all tasks.

    def known_to_model(self) -> Known:
        """The training answers. On later data they are still those that the model was trained with."""
        return self.known() if self.trained is None else self.trained[0].known().renumbered(self.trained[1])

    def known(self) -> Known:
        training = self.splits["train"]
        return Known(training, self.targets(training).numpy(), self.outputs)

    def cases_of(self, split: str) -> np.ndarray:
        if split not in self.splits:
            raise HetaError(f"There is no split {split!r}. {choices(split, self.splits)}")
        return self.splits[split]

    def score(self, metric: str, found: Predictions) -> float | None:
        assert found.losses is not None
        if not np.isfinite(found.losses).all():
            raise HetaError("The model's answers are not finite. Lower --lr, or scale the features down.")
        return float(found.losses.mean(dtype=np.float64)) if metric == "loss" else self.measure(metric, found)

    def scores(self, split: str, predictions: Predictions) -> Scores:
        """The run's metric first. Empty if the split is."""
        found = predictions.of(self.cases_of(split))
        return {metric: self.score(metric, found) for metric in self._metrics_on(split)}

    def baseline(self, split: str) -> Scores:
        return {
            metric: self.score(metric, self.trivial(self.splits[split], metric)) for metric in self._metrics_on(split)
        }

    def merit(self, scores: Scores) -> list[float]:
        """Orders models by their validation scores, with the best last. Empty if there are none."""
        deciding = [self.metric] if self.settings.rules == FIRST_RULES else [self.metric, "loss"]
        return [merit_of(name, rounded(score)) for name in deciding if (score := scores.get(name)) is not None]

    def table(self, found: Predictions, details: bool) -> Columns:
        """The columns of a file of predictions, but for the ids."""
        columns = self.columns(found, details)
        if not details:
            return columns
        split = np.full(self.count, -1, np.int8)
        for number, name in reversed(list(enumerate(SPLITS))):
            split[self.splits[name]] = number
        answers = {name: columns.pop(name) for name in list(columns)[: list(columns).index("label")]}
        return {**answers, "split": named(split[found.ids], SPLITS), **columns}

    def describe(self) -> str:
        training = len(self.splits["train"])
        return f"{self.labels.column!r} of {self.target!r}, {self.question()}, from {training:,} training labels"

    def digest(self) -> str:
        """Tells apart graphs, labels and splits."""
        facts = {"target": self.target, "classes": self.outputs}
        return self.dataset.graph.digest(facts, [self.values, *self.splits.values()])

    def with_splits(self) -> Dataset:
        """The dataset as a partition keeps it: with the drawn splits, if it had none."""
        splits = self.splits if self.are_splits_drawn else self.labels.splits
        return replace(self.dataset, labels=replace(self.labels, splits=splits, are_splits_drawn=self.are_splits_drawn))

    def as_fitted(self) -> Dataset:
        """The dataset as a run keeps it: one from which this same task can be made again."""
        labels = replace(self.labels, values=self.values, splits=self.splits, classes=self.outputs)
        return replace(self.dataset, labels=labels)

    def attributes(self) -> dict[str, Tensor]:
        """`y` and the masks, as a `HeteroData` has them."""
        y = torch.tensor(self.values)
        masks = {f"{name}_mask": np.isin(np.arange(self.count), cases) for name, cases in self.splits.items()}
        return {"y": y if y.is_floating_point() else y.long()} | {n: torch.from_numpy(m) for n, m in masks.items()}

    def _metrics_on(self, split: str) -> list[str]:
        return list(dict.fromkeys([self.metric, *self.reported_metrics()])) if len(self.cases_of(split)) else []

    def _draw_splits(self, earlier: Splits) -> Splits:
        """A case that was in a split before stays there, or the scores would be on cases that trained the model."""
        order, is_new = order_by_id(self.dataset.ids.get(self.target), self.count), self.labelled.copy()
        for cases in earlier.values():
            is_new[cases] = False
        stratified = self.settings.rules > FIRST_RULES and is_new.any()
        strata_of = (lambda cases: self.strata(self.values[cases])) if stratified else np.zeros_like
        drawn = seeded_splits(order[is_new[order]], strata_of)
        return {name: np.concatenate([cases, earlier.get(name, cases[:0])]) for name, cases in drawn.items()}


def named(numbers: np.ndarray, names: tuple[str, ...]) -> pa.Array:
    """A column of these numbers' names, or of the numbers if there are no names. A negative one is an empty cell."""
    indices = pa.array(numbers.astype(np.int64), mask=numbers < 0)
    return pa.DictionaryArray.from_arrays(indices, pa.array(names, pa.string())) if names else indices
