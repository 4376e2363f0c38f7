"""A number for each case."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.labels import FEW_CLASSES, Labels
from heta_pyg.errors import HetaError
from heta_pyg.tasks.figures import Figure, Points, evenly
from heta_pyg.tasks.known import Known, KnownAmounts
from heta_pyg.tasks.metrics import sklearn
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Columns, Task

_DRAWN_CASES = 800
# Each run of this many values, by size, gives one to validation and one to test.
_STRATUM = 10


class Regression(Task):
    """The model and `batch.y` work in standard deviations from the training mean. Answers are in the labels' units."""

    name = "regression"
    kind = "number"
    metrics = ("rmse", "mae", "r2", "loss")

    @classmethod
    def suits(cls, labels: Labels) -> bool:
        if labels.kind is not None or labels.values.dtype.kind != "f":
            return labels.kind == cls.kind
        return bool((np.floor(labels.values) < labels.values).any())

    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """float64, with NaN for no label."""
        values, count = self._class_names_as_numbers() if self.labels.names else self.labels.values, self.count
        if values.shape not in ((count,), (count, 1)):
            raise HetaError(
                f"The labels of {self.labels.owner} have shape {list(values.shape)}, and regression takes one "
                f"number for each of its {count} {self.noun}s. Train on one column at a time, as in y = y[:, 0]; "
                f"for the probabilities of classes, take y = y.argmax(1)."
            )
        values = values.reshape(-1).astype(np.float64)
        if np.isinf(values).any():
            raise HetaError(
                f"The label of {self.noun} {np.isinf(values).argmax()} of {self.labels.owner} is infinite. "
                f"Correct it, or mark it as unlabelled, as in y[y.isinf()] = torch.nan."
            )
        return values, ~np.isnan(values)

    def strata(self, values: np.ndarray) -> np.ndarray:
        return np.argsort(np.argsort(values, kind="stable")) // _STRATUM

    def fit(self, training: np.ndarray) -> None:
        if self.settings.balance:
            raise HetaError("--balance weights classes, and the task here is regression. Leave it out.")
        self.outputs = 1
        self.mean, self.median = float(training.mean()), float(np.median(training))
        self.center, self.scale = self.labels.scale or (self.mean, float(training.std()) or 1.0)
        negative = training[training < 0]
        is_lone_mark = len(negative) > 1 and (negative == negative[0]).all() and negative[0] % 1 == 0
        if is_lone_mark and len(np.unique(training)) > FEW_CLASSES:
            self.notes.append(
                f"{len(negative):,} training labels are {negative[0]:g}, and no other is negative. They count as "
                f"amounts. If they mean no label, make them NaN, or in a table list {negative[0]:g} under `missing:`."
            )

    def question(self) -> str:
        return "a number"

    def targets(self, cases: np.ndarray) -> Tensor:
        """`[cases, 1]`, as the model's outputs are."""
        return torch.from_numpy((self.values[cases, None] - self.center) / self.scale)

    def known(self) -> Known:
        training = self.splits["train"]
        amounts = self.targets(training).numpy()[:, 0]
        sums = len(amounts), amounts.sum(), np.square(amounts).sum()
        return KnownAmounts(training, np.column_stack([amounts, np.ones(len(training))]), 2, sums)

    def as_fitted(self) -> Dataset:
        dataset = super().as_fitted()
        return replace(dataset, labels=replace(dataset.labels, names=(), scale=(self.center, self.scale)))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self._losses(outputs, targets).sum()

    def answer(self, outputs: Tensor, cases: np.ndarray, details: bool) -> dict[str, Tensor]:
        outputs = outputs.double()
        return {
            "values": outputs[:, 0] * self.scale + self.center,
            "losses": self._losses(outputs, self.targets(cases)),
        }

    def trivial(self, cases: np.ndarray, metric: str) -> Predictions:
        """The training median for absolute errors, and the mean for squared ones."""
        constant = self.median if "mae" in (metric, self.metric if metric == "loss" else None) else self.mean
        outputs = torch.full((len(cases), 1), (constant - self.center) / self.scale, dtype=torch.float64)
        losses = self._losses(outputs, self.targets(cases)).numpy()
        return Predictions(cases, values=np.full(len(cases), constant), losses=losses)

    def measure(self, metric: str, found: Predictions) -> float | None:
        true = self.values[found.ids]
        if metric == "r2":
            return float(sklearn().r2_score(true, found.values)) if true.min() < true.max() else None
        error = sklearn().mean_absolute_error if metric == "mae" else sklearn().root_mean_squared_error
        return float(error(true, found.values))

    def columns(self, found: Predictions, details: bool) -> Columns:
        assert found.values is not None
        labels = {"label": pa.array(self.values[found.ids], from_pandas=True)} if details else {}
        return {"prediction": found.values, **labels}

    def figures(self, found: Predictions) -> list[Figure]:
        assert found.values is not None
        true = self.values[found.ids]
        drawn = np.argsort(true, kind="stable")[evenly(len(true), _DRAWN_CASES)]
        note = "A right answer lies on the diagonal." + f" {len(drawn)} {self.noun}s are drawn." * (
            len(drawn) < len(true)
        )
        axes = f"true {self.labels.column}", "predicted"
        return [Points("Predicted against true", note, axes, true[drawn].tolist(), found.values[drawn].tolist())]

    def _losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        errors = (outputs - targets)[:, 0]
        return errors.abs() if self.metric == "mae" else errors.square()

    def _class_names_as_numbers(self) -> np.ndarray:
        """For a partition of a table whose whole numbers were read as classes."""
        classes = self.labels.values
        if classes.ndim > 1 or not all(
            name.removeprefix("-").removesuffix(".0").isdecimal() for name in self.labels.names
        ):
            raise HetaError(
                f"This partition holds {self.labels.column!r} as classes, such as {self.labels.names[0]!r}. "
                f"If they are amounts, partition the tables again with --task regression."
            )
        return np.where(classes >= 0, np.array(list(map(float, self.labels.names)))[classes], np.nan)
