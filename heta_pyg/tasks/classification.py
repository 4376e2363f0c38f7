"""One class for each case."""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from heta_pyg.data.datasets import accuracy
from heta_pyg.data.labels import FEW_CLASSES
from heta_pyg.data.tables.numbers import TRUE_WORDS
from heta_pyg.errors import HetaError
from heta_pyg.rules import FIRST_RULES
from heta_pyg.tasks.figures import ByClass, Confusion, Figure, Points, evenly
from heta_pyg.tasks.metrics import RANKING, ranking_score, sklearn
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Columns, Task, named

MAX_CLASSES = 1_000_000
# Where one of several classes has more than this share, accuracy says little.
_DOMINANT = 0.8
_CURVE_POINTS = 400
_AS_AMOUNTS = "If they are amounts, pass --task regression."


class Classification(Task):
    """Classes keep their numbers, so the model has an output for each up to the highest. Only those in use can win.

    Attributes:
        used: The classes that some split has, in rising order.
        counts: The training cases of each of those.
    """

    name = "classification"
    kind = "category"
    metrics = ("accuracy", "macro_f1", "micro_f1", *RANKING, "loss")

    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """One int32 class for each node, with -1 for NaN and negative labels."""
        numbers = self._class_numbers()
        known = numbers >= 0
        values = numbers[known]
        if values.dtype.kind == "f" and (fractions := values[values != np.floor(values)]).size:
            raise HetaError(
                f"The labels of {self.labels.owner} include {fractions[0]:g}, which is not a class. "
                f"Number the classes from 0. {_AS_AMOUNTS}"
            )
        if values.size and float(values.max()) >= MAX_CLASSES:
            raise HetaError(
                f"The labels of {self.labels.owner} reach {values.max()}, and the limit is {MAX_CLASSES:,} "
                f"classes. Number the classes from 0, as in y = y.unique(return_inverse=True)[1]. {_AS_AMOUNTS}"
            )
        classes = np.full(self.count, -1, np.int32)
        classes[known] = values
        return classes, known

    def strata(self, values: np.ndarray) -> np.ndarray:
        return values

    def fit(self, training: np.ndarray) -> None:
        self.outputs = max(self.labels.classes, int(self.values.max()) + 1)
        in_splits = sum(np.bincount(self.values[cases], minlength=self.outputs) for cases in self.splits.values())
        self.used = np.arange(self.outputs) if self.settings.rules == FIRST_RULES else np.flatnonzero(in_splits)
        counts = np.bincount(training, minlength=self.outputs)
        self.counts = counts[self.used]
        # Their mean over the training cases is 1, so that the loss keeps its size.
        self._weights = torch.from_numpy(len(training) / (np.count_nonzero(counts) * np.maximum(counts, 1)))
        if "benchmark" not in self.dataset.about and self.settings.rules > FIRST_RULES:
            self.notes += self._notes_on_classes()

    def question(self) -> str:
        return f"{len(self.used):,} classes"

    def usual_metric(self) -> str:
        if len(self.used) == 2:
            return "roc_auc"
        return "macro_f1" if self.counts.max() > _DOMINANT * self.counts.sum() else "accuracy"

    def reported_metrics(self) -> tuple[str, ...]:
        return "accuracy", "macro_f1", *(RANKING if len(self.used) == 2 else ()), "loss"

    def obstacle(self) -> str | None:
        if np.count_nonzero(self.counts) > 1:
            return None
        only = self._name_of(int(self.used[self.counts.argmax()]))
        remedy = self._negative_labels() or f"Put {self.noun}s of two classes or more in the training split."
        return f"All labelled training {self.noun}s of {self.labels.title} have the one class {only!r}. {remedy}"

    def targets(self, cases: np.ndarray) -> Tensor:
        return torch.from_numpy(self.values[cases].astype(np.int64))

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if not self.settings.balance:
            return F.cross_entropy(outputs, targets, reduction="sum")
        losses = F.cross_entropy(outputs, targets, reduction="none")
        return (losses * self._weights.to(losses)[targets]).sum()

    def answer(self, outputs: Tensor, cases: np.ndarray, details: bool) -> dict[str, Tensor]:
        used = torch.from_numpy(self.used)
        logits = outputs if len(used) == self.outputs else outputs[:, used]
        distribution = logits.float().softmax(1)
        best = distribution.max(1)
        true, is_scored = self._places(self.values[cases])
        losses = F.cross_entropy(logits, torch.from_numpy(true), reduction="none").double()
        losses[torch.from_numpy(~is_scored)] = torch.nan
        answers = {"classes": used[best.indices], "probabilities": best.values, "losses": losses}
        is_needed = details or len(used) == 2 or self.metric in RANKING
        return answers | ({"distribution": distribution} if is_needed else {})

    def trivial(self, cases: np.ndarray, metric: str) -> Predictions:
        """The commonest class, with the training shares as probabilities."""
        shares = np.maximum(self.counts, 0.5) / np.maximum(self.counts, 0.5).sum()
        return Predictions(
            cases,
            classes=np.full(len(cases), self.used[shares.argmax()]),
            distribution=np.broadcast_to(shares, (len(cases), len(shares))) if metric in RANKING else None,
            losses=-np.log(shares)[self._places(self.values[cases])[0]],
        )

    def measure(self, metric: str, found: Predictions) -> float | None:
        true = self.values[found.ids]
        assert found.classes is not None
        if metric in ("accuracy", "micro_f1"):  # With one class a case, they are the same.
            return accuracy(self.dataset.about.get("benchmark"), true, found.classes)
        if metric == "macro_f1":
            return float(sklearn().f1_score(true, found.classes, average="macro"))
        assert found.distribution is not None
        columns = [self._positive()] if len(self.used) == 2 else slice(None)
        return ranking_score(metric, true[:, None] == self.used[columns], found.distribution[:, columns])

    def remarks(self, found: Predictions) -> Iterator[str]:
        assert found.classes is not None
        if len(np.unique(self.values[found.ids])) > 1 and (found.classes == found.classes[0]).all():
            remedy = "" if self.settings.balance else f" Rank the {self.noun}s by probability, or train with --balance."
            yield f"It gives all of them the one class {self._name_of(int(found.classes[0]))!r}.{remedy}"

    def columns(self, found: Predictions, details: bool) -> Columns:
        assert found.classes is not None and found.probabilities is not None
        columns: Columns = {"prediction": named(found.classes, self.labels.names), "probability": found.probabilities}
        if details:
            assert found.distribution is not None
            columns["label"] = named(self.values[found.ids], self.labels.names)
            columns |= {f"p_{name}": found.distribution[:, place] for place, name in enumerate(self._names())}
        return columns

    def figures(self, found: Predictions) -> list[Figure]:
        assert found.classes is not None
        names, true, predicted = self._names(), self._places(self.values[found.ids])[0], self._places(found.classes)[0]
        have, given, right = (np.bincount(y, minlength=len(names)) for y in (true, predicted, true[true == predicted]))
        figures: list[Figure] = [Confusion.of(true, predicted, names), ByClass.of(have, given, right, names)]
        if len(names) == 2 and have.all() and found.distribution is not None:
            positive = self._positive()
            false, caught, _ = sklearn().roc_curve(true == positive, found.distribution[:, positive])
            shown = evenly(len(false), _CURVE_POINTS)
            note = f"Finding the class {names[positive]!r}, at every threshold. The diagonal is chance."
            axes = "false positive rate", "true positive rate"
            figures.append(Points("ROC curve", note, axes, false[shown].tolist(), caught[shown].tolist(), joined=True))
        return figures

    def _class_numbers(self) -> np.ndarray:
        values, count = self.labels.values, self.count
        if values.shape in ((count,), (count, 1)):
            return values.reshape(-1)
        if values.ndim == 2 and len(values) == count and np.isin(values[values >= 0], (0, 1)).all():
            ones = values == 1
            if (ones.sum(1) <= 1).all():
                return np.where(ones.any(1), ones.argmax(1), -1)
            raise HetaError(
                f"Some {self.noun}s of {self.labels.owner} have several classes. "
                f"Pass --task multilabel, or give each one."
            )
        raise HetaError(
            f"The labels of {self.labels.owner} have shape {list(values.shape)}. Give one class or amount for "
            f"each {self.noun}, shaped [{count}], or a matrix of 0 and 1 with {count} rows."
        )

    def _places(self, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each class is in `used`, and whether it is there at all."""
        places = np.searchsorted(self.used, classes).clip(max=len(self.used) - 1)
        return places, self.used[places] == classes

    def _name_of(self, number: int) -> str:
        return self.labels.names[number] if self.labels.names else str(number)

    def _names(self) -> list[str]:
        return [self._name_of(number) for number in self.used.tolist()]

    def _positive(self) -> int:
        """Of two classes, the one to find: the higher number, or the one that says yes, or else the rarer."""
        names = [name.lower().removesuffix(".0") for name in self._names()]
        if all(name.isdigit() for name in names):
            return 1
        return next((place for place, name in enumerate(names) if name in TRUE_WORDS), int(self.counts.argmin()))

    def _negative_labels(self) -> str | None:
        """What to do about negative labels inside the splits, which were probably meant as values."""
        given = self.labels.values
        if self.labels.names or given.size != self.count:
            return None
        given, splits = given.reshape(-1), self.labels.splits
        in_splits = given if splits is None else given[np.concatenate(list(splits.values())).astype(np.int64)]
        if not len(negative := in_splits[in_splits < 0]):
            return None
        return (
            f"A negative label, such as {negative[0]:g}, means that the {self.noun} has none. "
            f"If it is a class, number the classes from 0, as in y = y - y.min(). {_AS_AMOUNTS}"
        )

    def _notes_on_classes(self) -> Iterator[str]:
        column, used = f"{self.labels.column!r} of {self.labels.title}", len(self.used)
        if negative := self._negative_labels():
            yield negative
        if self.labels.values.size > self.count and not self.labelled.all():
            yield f"{column} is one-hot, so a row with no 1 has no label. If it means no class, pass --task multilabel."
        if not self.labels.names and used > FEW_CLASSES and self.settings.task is None:
            yield f"{column} has {used:,} different whole numbers, each of which is a class. {_AS_AMOUNTS}"
        if not self.labels.names and self.outputs > max(FEW_CLASSES, 2 * used):
            yield (
                f"{column} uses {used:,} of the numbers up to {self.outputs - 1:,}, and the model has an output for "
                f"each. Classes numbered from 0, as by y = y.unique(return_inverse=True)[1], train faster."
            )
        if len(unseen := self.used[self.counts == 0]):
            yield (
                f"{len(unseen):,} of the {used:,} classes, such as {self._name_of(int(unseen[0]))!r}, have no training "
                f"{self.noun}, so the model cannot learn them."
            )
