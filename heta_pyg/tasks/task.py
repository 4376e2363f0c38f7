"""The base of all tasks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.heterodata import chosen_nodes
from heta_pyg.data.labels import SPLITS, Labels
from heta_pyg.data.pairs import distinct, find_sorted
from heta_pyg.data.schema import EdgeType, NodeIds, NodeType
from heta_pyg.errors import HetaError, choices
from heta_pyg.kernels.hashing import key_of, shuffled
from heta_pyg.options import PAIR_FANOUT
from heta_pyg.rules import CURRENT_RULES, FIRST_RULES
from heta_pyg.tasks.cases import cases_in
from heta_pyg.tasks.figures import Figure
from heta_pyg.tasks.known import Known
from heta_pyg.tasks.metrics import Scores, merit_of, rounded
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.splits import Splits, labelled_splits, overlaps, seeded_splits

Columns = dict[str, np.ndarray | pa.Array]
_FOR_PAIRS = {"fanout": PAIR_FANOUT, "enough_steps": 4000}


@dataclass(frozen=True)
class TaskSettings:
    """The options of these names."""

    task: str | None = None
    metric: str | None = None
    balance: bool = False
    preferred_metric: str | None = None
    rules: int = CURRENT_RULES


class Task(ABC):
    """A question about cases, which are numbered from 0.

    Attributes:
        name: What `--task` calls it.
        kind: How it reads a table's column of labels.
        metrics: Those that `--metric` may name.
        cases: What those are.
        moments: Their nodes and times, if they have times.
        dataset: With the graph that a model may read.
        roots: The types whose vectors the cases need.
        count: The number of cases.
        values: Each case's label.
        labelled: Whether each case has one.
        splits: The sorted labelled cases of `train`, `val` and `test`.
        scored: The cases that each split is scored on: all, unless that costs too much.
        watched: Those that pick the best model.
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
        self.settings, self.notes = settings, list[str]()
        self.take(dataset)
        self.values, self.labelled = self.read_labels()
        self.are_splits_drawn = self.labels.splits is None or self.labels.are_splits_drawn
        given = self.labels.splits
        # A partition's graph lacks the links of its own splits, so those stay.
        if given is None or (self.are_splits_drawn and earlier is not None and dataset.withheld is None):
            given = self._draw_splits(earlier or {})
        self.splits = labelled_splits(self.labels, self.labelled, given, self.notes)
        self.hold_out(given)
        self.doubts = [*overlaps(self.labels, self.splits, earlier), *self.cases.doubts(self.splits)]
        self.choose_scored()
        self.fit(self.values[self.splits["train"]])
        preferred = settings.preferred_metric if settings.preferred_metric in self.metrics else None
        self.metric = settings.metric or preferred or self.usual_metric()

    def take(self, dataset: Dataset) -> None:
        self.cases = cases_in(dataset)
        self.dataset, self.labels, self.target = self.cases.dataset, dataset.labels, dataset.target
        self.roots, self.count, self.noun = self.cases.roots, dataset.case_count, self.labels.noun
        self.moments = self.labels.moments

    def hold_out(self, given: Mapping[str, np.ndarray]) -> None:
        """Also the cases that a split lists without a label."""
        self.cases.hold_out({name: np.asarray(given.get(name, ()), np.int64) for name in SPLITS})
        self.dataset = self.cases.dataset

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

    def defaults(self) -> dict[str, Any]:
        """The options that suit this task better than the usual ones."""
        if self.labels.moments is not None:
            return {"eval": "sampled", "temporal_strategy": "uniform"}
        return {} if self.labels.pairs is None else dict(_FOR_PAIRS)

    def choose_scored(self) -> None:
        self.scored, self.watched = self.splits, self.splits["val"]

    def usual_metric(self) -> str:
        return self.metrics[0]

    def reported_metrics(self) -> tuple[str, ...]:
        """Those that are worked out beside the run's own."""
        return self.metrics

    def rivals(self, cases: np.ndarray, metric: str) -> dict[str, Predictions]:
        """What a model has to beat, by name."""
        return {"the trivial answer": self.trivial(cases, metric)}

    def obstacle(self) -> str | None:
        """Why nothing can be learned from the training labels, if so."""
        training = self.values[self.splits["train"]]
        if (training != training[0]).any():
            return None
        return (
            f"All {len(training):,} training {self.noun}s of {self.labels.title} have the same label, "
            f"so nothing can be learned. Check the labels and the split."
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
        return self.cases.seeds(cases)

    def negatives(self, cases: np.ndarray, count: int, key: tuple[Any, ...]) -> NodeIds:
        """More nodes, which these cases are set against in the step that `key` names."""
        return {}

    def find_cases(self, ids: Any) -> np.ndarray:
        """The sorted cases that a caller asks for by ids or by a mask, by default all."""
        if ids is None:
            return np.arange(self.count)
        cases = distinct(chosen_nodes(ids, self.count, f"choice of {self.noun}s to predict").astype(np.int64))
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
        return self.scored[split]

    def score(self, metric: str, found: Predictions) -> float | None:
        assert found.losses is not None
        if not np.isfinite(found.losses).all():
            raise HetaError("The model's answers are not finite. Lower --lr, or scale the features down.")
        return float(found.losses.mean(dtype=np.float64)) if metric == "loss" else self.measure(metric, found)

    def scores(self, split: str, predictions: Predictions) -> Scores:
        """The run's metric first. Empty if the split is."""
        return self.scores_on(self.cases_of(split), predictions)

    def scores_on(self, cases: np.ndarray, predictions: Predictions) -> Scores:
        found = predictions.of(cases)
        return {metric: self.score(metric, found) for metric in self._metrics_on(cases)}

    def baseline(self, split: str) -> Scores:
        cases = self.cases_of(split)
        return {metric: self.score(metric, self.trivial(cases, metric)) for metric in self._metrics_on(cases)}

    def merit(self, scores: Scores) -> list[float]:
        """Orders models by their validation scores, with the best last. Empty if there are none."""
        deciding = [self.metric] if self.settings.rules == FIRST_RULES else [self.metric, "loss"]
        return [merit_of(name, rounded(score)) for name in deciding if (score := scores.get(name)) is not None]

    def about(self, cases: np.ndarray) -> Self:
        """For answers in another order: the task whose case `i` is `cases[i]`, or for -1 a new one with no label."""
        task = copy(self)
        none = np.full((1, *self.values.shape[1:]), np.nan if self.values.dtype.kind == "f" else -1, self.values.dtype)
        task.count, task.values = len(cases), np.concatenate([self.values, none])[cases]
        task.labelled = np.append(self.labelled, False)[cases]
        task.splits = {name: np.flatnonzero(find_sorted(own, cases) >= 0) for name, own in self.splits.items()}
        return task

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
        return f"{self.labels.column!r} of {self.labels.title}, {self.question()}, from {training:,} training labels"

    def digest(self) -> str:
        """Tells apart graphs, labels and splits."""
        facts = {"target": self.target, "classes": self.outputs}
        return self.dataset.graph.digest(facts, [self.values, *self.splits.values(), *self.cases.arrays()])

    def with_splits(self) -> Dataset:
        """The dataset as a partition keeps it: with the drawn splits, if it had none."""
        splits = self.splits if self.are_splits_drawn else self.labels.splits
        return replace(self.dataset, labels=replace(self.labels, splits=splits, are_splits_drawn=self.are_splits_drawn))

    def as_fitted(self) -> Dataset:
        """The dataset as a run keeps it: one from which this same task can be made again."""
        labels = replace(self.labels, values=self.values, splits=self.splits, classes=self.outputs)
        return replace(self.dataset, labels=labels)

    def attributes(self) -> dict[NodeType | EdgeType, dict[str, Tensor]]:
        """`y` and the masks, as a `HeteroData` has them. Pairs are `edge_label_index`, and their `y` `edge_label`."""
        y = torch.tensor(self.values)
        masks = {f"{name}_mask": np.isin(np.arange(self.count), cases) for name, cases in self.splits.items()}
        of_cases = {"y": y if y.is_floating_point() else y.long()} | {n: torch.from_numpy(m) for n, m in masks.items()}
        if (moments := self.labels.moments) is not None:
            of_cases |= {"input_nodes": torch.tensor(moments.nodes), "input_time": torch.tensor(moments.times)}
        if (pairs := self.labels.pairs) is None:
            return {self.target: of_cases}
        of_cases |= {"edge_label": of_cases.pop("y"), "edge_label_index": torch.tensor(pairs.triples[:, ::2]).long()}
        return {
            relation: {name: rows[places].T if "index" in name else rows[places] for name, rows in of_cases.items()}
            for relation, places in pairs.by_relation()
        }

    def _metrics_on(self, cases: np.ndarray) -> list[str]:
        return list(dict.fromkeys([self.metric, *self.reported_metrics()])) if len(cases) else []

    def _draw_splits(self, earlier: Splits) -> Splits:
        """A case that was in a split before stays there, or the scores would be on cases that trained the model."""
        groups, is_new = self.cases.groups(), self.labelled.copy()

        def with_their_groups(cases: np.ndarray) -> np.ndarray:
            return np.flatnonzero(self.labelled & (find_sorted(distinct(groups[cases]), groups) >= 0))

        for cases in earlier.values():
            is_new[with_their_groups(cases)] = False
        new = np.flatnonzero(is_new)
        one_of_each = new[np.unique(groups[new], return_index=True)[1]]
        stratified = self.settings.rules > FIRST_RULES and is_new.any()
        strata_of = (lambda cases: self.strata(self.values[cases])) if stratified else np.zeros_like
        drawn = seeded_splits(one_of_each, strata_of)
        return {n: with_their_groups(np.concatenate([cases, earlier.get(n, cases[:0])])) for n, cases in drawn.items()}


def named(numbers: np.ndarray, names: tuple[str, ...]) -> pa.Array:
    """A column of these numbers' names, or of the numbers if there are no names. A negative one is an empty cell."""
    indices = pa.array(numbers.astype(np.int64), mask=numbers < 0)
    return pa.DictionaryArray.from_arrays(indices, pa.array(names, pa.string())) if names else indices
