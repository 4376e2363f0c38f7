"""A set of classes for each case."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
import torch.nn.functional as F
from torch import Tensor

from heta_pyg.data.labels import Labels
from heta_pyg.errors import HetaError
from heta_pyg.tasks.figures import Bars, ByClass, Figure
from heta_pyg.tasks.metrics import RANKING, ranking_score, sklearn
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Columns, Task

SEPARATOR = "|"


class MultiLabel(Task):
    """A class is on when its output is positive. A case's loss is the mean binary cross-entropy of its classes.

    Attributes:
        shares: For each class, the share of the training cases that have it.
    """

    name = "multilabel"
    kind = "list"
    metrics = ("micro_f1", "macro_f1", "accuracy", *RANKING, "loss")

    @classmethod
    def suits(cls, labels: Labels) -> bool:
        if labels.kind is not None or labels.values.ndim != 2:
            return labels.kind == cls.kind
        return _is_binary(labels.values) and bool(((labels.values == 1).sum(1) > 1).any())

    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """int8 rows of 0 and 1, and of -1 for a node with NaN or a negative value in its row."""
        matrix, count = self.labels.values, self.count
        if matrix.ndim != 2 or len(matrix) != count or matrix.shape[1] < 2 or not _is_binary(matrix):
            raise HetaError(
                f"The labels of {self.labels.owner} are {matrix.dtype} of shape {list(matrix.shape)}, and "
                f"--task multilabel takes 0 or 1 for each of two classes or more, shaped [{count}, classes]. "
                f"Leave out --task, or give such a matrix; for a table, partition it with this --task."
            )
        known = matrix >= 0
        labelled = np.asarray(known.all(1))
        if partly := np.count_nonzero(known.any(1) & ~labelled):
            self.notes.append(
                f"{partly:,} {self.noun}s of {self.labels.title} have NaN or a negative value for only some "
                f"classes, and count as unlabelled. If such a value means that a class is off, set y = (y > 0)."
            )
        return np.where(labelled[:, None], matrix == 1, np.int8(-1)), labelled

    def strata(self, values: np.ndarray) -> np.ndarray:
        """Each case's rarest class."""
        by_rarity = np.argsort(values.sum(0), kind="stable")
        return np.where(values.any(1), values[:, by_rarity].argmax(1), -1)

    def fit(self, training: np.ndarray) -> None:
        self.outputs = training.shape[1]
        counts = training.sum(0)
        self.shares = counts / len(training)
        self._weights = torch.from_numpy(np.maximum(len(training) - counts, 1) / np.maximum(counts, 1))
        if len(unseen := np.flatnonzero(counts == 0)):
            self.notes.append(
                f"{len(unseen):,} of the {self.outputs:,} classes, such as {self._names()[unseen[0]]!r}, have no "
                f"training {self.noun}, so the model cannot learn them."
            )

    def question(self) -> str:
        return f"any of {self.outputs:,} classes"

    def reported_metrics(self) -> tuple[str, ...]:
        return "micro_f1", "macro_f1", "accuracy", "loss"

    def targets(self, cases: np.ndarray) -> Tensor:
        return torch.from_numpy(self.values[cases].astype(np.float64))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        weights = self._weights.to(targets) if self.settings.balance else None
        total = F.binary_cross_entropy_with_logits(outputs.to(targets), targets, reduction="sum", pos_weight=weights)
        return total / self.outputs

    def answer(self, outputs: Tensor, cases: np.ndarray, details: bool) -> dict[str, Tensor]:
        losses = F.binary_cross_entropy_with_logits(outputs.double(), self.targets(cases), reduction="none").mean(1)
        losses[torch.from_numpy(~self.labelled[cases])] = torch.nan
        return {"classes": outputs > 0, "probabilities": outputs.float().sigmoid(), "losses": losses}

    def trivial(self, cases: np.ndarray, metric: str) -> Predictions:
        margin = 0.5 / len(self.splits["train"])
        shares = self.shares.clip(margin, 1 - margin)
        losses = -np.where(self.values[cases] == 1, np.log(shares), np.log1p(-shares)).mean(1)
        shape = len(cases), self.outputs
        return Predictions(
            cases, np.broadcast_to(self._best_set(metric), shape), np.broadcast_to(shares, shape), losses=losses
        )

    def measure(self, metric: str, found: Predictions) -> float | None:
        true = self.values[found.ids] == 1
        if metric in RANKING:
            assert found.probabilities is not None
            return ranking_score(metric, true, found.probabilities)
        if metric == "accuracy":
            return float(sklearn().accuracy_score(true, found.classes))
        return float(sklearn().f1_score(true, found.classes, average=metric.removesuffix("_f1"), zero_division=0))

    def remarks(self, found: Predictions) -> Iterator[str]:
        assert found.classes is not None
        if not found.classes.any():
            yield "It gives none of them any class." + " Train with --balance." * (not self.settings.balance)

    def columns(self, found: Predictions, details: bool) -> Columns:
        assert found.classes is not None and found.probabilities is not None
        columns: Columns = {"prediction": self._joined(found.classes)}
        if details:
            columns["label"] = pc.if_else(self.labelled[found.ids], self._joined(self.values[found.ids] == 1), None)
            columns |= {f"p_{name}": found.probabilities[:, place] for place, name in enumerate(self._names())}
        return columns

    def figures(self, found: Predictions) -> list[Figure]:
        assert found.classes is not None
        true = self.values[found.ids] == 1
        table = ByClass.of(true.sum(0), found.classes.sum(0), (true & found.classes).sum(0), self._names())
        f1 = 2 * np.array(table.right) / np.maximum(np.add(table.true, table.predicted), 1)
        return [Bars("F1 by class", table.names, f1.tolist()), table] if f1.any() else [table]

    def _names(self) -> list[str]:
        return list(self.labels.names[: self.outputs] or map(str, range(self.outputs)))

    def _joined(self, on: np.ndarray) -> pa.Array:
        offsets = np.concatenate([[0], np.cumsum(on.sum(1))])
        names = pa.array(self._names(), pa.large_string()).take(np.nonzero(on)[1])
        return pc.binary_join(pa.LargeListArray.from_arrays(offsets, names), pa.scalar(SEPARATOR, pa.large_string()))

    def _best_set(self, metric: str) -> np.ndarray:
        if metric == "accuracy":
            sets, counts = np.unique(np.packbits(self.values[self.splits["train"]], axis=1), axis=0, return_counts=True)
            return np.unpackbits(sets[counts.argmax()], count=self.outputs).astype(bool)
        if metric == "micro_f1":  # Some number of the commonest classes.
            falling = np.sort(self.shares)[::-1]
            f1 = 2 * falling.cumsum() / (np.arange(1, self.outputs + 1) + falling.sum())
            return self.shares >= falling[f1.argmax()]
        return self.shares > 0


def _is_binary(matrix: np.ndarray) -> bool:
    """Whether all is 0 or 1, but for the marks of no label."""
    return bool(((matrix == 0) | (matrix == 1) | (matrix <= -1) | (matrix != matrix)).all())
