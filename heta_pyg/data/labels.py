"""What a reader found to predict. A task decides what it means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from heta_pyg.data.pairs import Pairs
from heta_pyg.data.schema import NodeType
from heta_pyg.data.times import Moments

SPLITS = ("train", "val", "test")
SPLIT_WORDS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}
KINDS = ("category", "number", "list")
# The kind of edges that have no label but that they exist.
LINK = "link"
# With more different whole numbers than this, users are asked whether they meant amounts.
FEW_CLASSES = 20


@dataclass(frozen=True)
class Labels:
    """The labels of one node type, or of the edges of some relations, unchecked.

    Attributes:
        target: The node type, or what finds the relations again as `--target`.
        values: A row for each case, as it was given. A table's classes are numbered, with -1 for none, and its lists
            are rows of 0 and 1, or of -1 for none.
        splits: The ids in `train`, `val` and `test`, as they were given. None leaves them to the task.
        names: The name of each class, if the reader numbered them.
        classes: How many classes there are, if the source says so.
        kind: One of `KINDS` or `LINK`, if the reader knows.
        column: What users call the label.
        are_splits_drawn: Whether `splits` were not given but drawn, and then stored.
        scale: For amounts, the center and the unit of a model that has been fitted to them.
        pairs: The cases, if they are edges.
        moments: The cases, if they are nodes at times.
    """

    target: NodeType
    values: np.ndarray
    splits: Mapping[str, np.ndarray] | None
    names: tuple[str, ...] = ()
    classes: int = 0
    kind: str | None = None
    column: str = "y"
    are_splits_drawn: bool = False
    scale: Sequence[float] | None = None
    pairs: Pairs | None = None
    moments: Moments | None = None

    @property
    def noun(self) -> str:
        """What messages call a case."""
        return "edge" if self.pairs is not None else "node" if self.moments is None else "case"

    @property
    def title(self) -> str:
        several = len(self.pairs.relations) if self.pairs is not None else 1
        return f"{several:,} relations" if several > 1 else repr(self.target)

    @property
    def owner(self) -> str:
        """As in `node type 'paper'`."""
        if self.pairs is None:
            return f"node type {self.title}"
        return self.title if len(self.pairs.relations) > 1 else f"relation {self.title}"

    @classmethod
    def unknown(cls, target: NodeType, count: int) -> Self:
        return cls(target, np.full(count, np.nan, np.float32), None)
