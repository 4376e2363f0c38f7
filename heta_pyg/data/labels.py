"""What a reader found to predict. A task decides what it means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from heta_pyg.data.schema import NodeType

SPLITS = ("train", "val", "test")


@dataclass(frozen=True)
class Labels:
    """The labels of one node type, unchecked.

    Attributes:
        values: A row for each node, as it was given.
        splits: The ids in `train`, `val` and `test`, as they were given.
        names: The name of each class, if the reader numbered them.
        classes: How many classes there are, if the source says so.
    """

    target: NodeType
    values: np.ndarray
    splits: Mapping[str, np.ndarray]
    names: tuple[str, ...] = ()
    classes: int = 0
