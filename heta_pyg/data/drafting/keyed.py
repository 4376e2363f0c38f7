"""A table with the keys that have been found for it."""

from dataclasses import dataclass, field

import numpy as np

from heta_pyg.data.drafting.sample import Sample
from heta_pyg.data.tables.ids import EMPTY, UNKNOWN
from heta_pyg.data.tables.spec import Key
from heta_pyg.data.tables.table import Column
from heta_pyg.errors import HetaError


@dataclass(frozen=True)
class Reference:
    """`share` of the sample's keys are in the table `to`."""

    key: Key
    to: str
    share: float = 1.0
    is_list: bool = False


@dataclass
class Keyed:
    """`is_described` if its file names all its keys, so that none is guessed."""

    sample: Sample
    id: Key = ()
    references: list[Reference] = field(default_factory=list)
    time: str | None = None
    is_described: bool = False

    @property
    def other_columns(self) -> list[str]:
        used = {*self.id, self.time, *(name for reference in self.references for name in reference.key)}
        return [name for name in self.sample.columns if name not in used and name not in self.sample.left_out]


def share_found(column: Column, parent: Keyed) -> float:
    ids = parent.sample.ids(parent.id)
    try:
        numbers = ids.numbers(column) if ids else np.empty(0)
    except HetaError:  # Cells that are no text.
        return 0.0
    given = np.count_nonzero(numbers != EMPTY)
    return 1 - np.count_nonzero(numbers == UNKNOWN) / given if given else 0.0
