"""What a task can have a report draw. Plain data, of a size that grows with neither the cases nor the classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

MAX_SHOWN_CLASSES = 20


@dataclass(frozen=True)
class Confusion:
    """Cases by true class (rows) and predicted class. With `has_rest`, the last of each holds all other classes."""

    names: list[str]
    counts: list[list[int]]
    has_rest: bool

    @classmethod
    def of(cls, true: np.ndarray, predicted: np.ndarray, names: Sequence[str]) -> Self:
        """`true` and `predicted` are places in `names`."""
        shown = _commonest(np.bincount(true, minlength=len(names)))
        has_rest = len(shown) < len(names)
        place, side = np.full(len(names), len(shown)), len(shown) + has_rest
        place[shown] = np.arange(len(shown))
        counts = np.bincount(place[true] * side + place[predicted], minlength=side**2).reshape(side, side)
        return cls([names[number] for number in shown] + ["all others"] * has_rest, counts.tolist(), has_rest)


@dataclass(frozen=True)
class ByClass:
    """For the commonest of `total` classes: how many cases have it, are given it, and both."""

    names: list[str]
    true: list[int]
    predicted: list[int]
    right: list[int]
    total: int

    @classmethod
    def of(cls, true: np.ndarray, predicted: np.ndarray, right: np.ndarray, names: Sequence[str]) -> Self:
        shown = _commonest(true)
        counts = true[shown].tolist(), predicted[shown].tolist(), right[shown].tolist()
        return cls([names[number] for number in shown], *counts, len(names))


@dataclass(frozen=True)
class Bars:
    """A share from 0 to 1 for each name."""

    title: str
    names: list[str]
    shares: list[float]


@dataclass(frozen=True)
class Points:
    """Points, or if `joined` a curve through them, to be compared with the diagonal."""

    title: str
    note: str
    axes: tuple[str, str]
    x: list[float]
    y: list[float]
    joined: bool = False


Figure = Confusion | ByClass | Bars | Points


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` places, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _commonest(counts: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-counts, kind="stable")[:MAX_SHOWN_CLASSES])
