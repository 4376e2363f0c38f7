"""Which cases train, validate and test."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations

import numpy as np

from heta_pyg.data.labels import SPLITS, Labels
from heta_pyg.data.pairs import distinct
from heta_pyg.errors import HetaError, NothingToLearnError
from heta_pyg.kernels.hashing import key_of, shuffled

Splits = dict[str, np.ndarray]
# The smallest stratum that gives a case to validation and to test. Smaller ones are split as one.
_SMALLEST_STRATUM = 5


def seeded_splits(cases: np.ndarray, strata_of: Callable[[np.ndarray], np.ndarray]) -> Splits:
    """80, 10 and 10 percent of each stratum. `strata_of` is given the cases in their drawn order."""
    cases = cases[shuffled(np.arange(len(cases)), key_of("table split"))]
    _, strata, sizes = np.unique(strata_of(cases), return_inverse=True, return_counts=True)
    strata = np.where(sizes[strata] < _SMALLEST_STRATUM, len(sizes), strata)
    order = np.argsort(strata, kind="stable")
    cases, strata = cases[order], strata[order]
    place = np.arange(len(cases)) - np.searchsorted(strata, strata)
    tenth = (np.bincount(strata)[strata] + 5) // 10
    is_test, is_train = place < tenth, place >= 2 * tenth
    return {"train": cases[is_train], "val": cases[~is_train & ~is_test], "test": cases[is_test]}


def labelled_splits(labels: Labels, labelled: np.ndarray, given: Mapping[str, np.ndarray], notes: list[str]) -> Splits:
    """Each split's labelled ids, sorted and distinct. `labelled` is a mask."""
    splits = {}
    for name in SPLITS:
        ids = distinct(np.asarray(given.get(name, ()), np.int64))
        if ids.size and (ids[0] < 0 or ids[-1] >= len(labelled)):
            raise HetaError(
                f"The {name} split of {labels.owner} has the id {ids[0] if ids[0] < 0 else ids[-1]}, "
                f"which is out of range for its {len(labelled)} {labels.noun}s. Correct the split."
            )
        splits[name] = ids[labelled[ids]]
        if unlabelled := len(ids) - len(splits[name]):
            notes.append(
                f"{unlabelled:,} of the {len(ids):,} {name} {labels.noun}s of {labels.title} have no label "
                f"and are left out."
            )
    if not splits["train"].size:
        raise NothingToLearnError(
            f"{labels.owner[0].upper()}{labels.owner[1:]} has no training {labels.noun}s with a label. "
            f"Label some and mark them in its train_mask, "
            f"or give no masks for a seeded split."
        )
    return splits


def moved(splits: Mapping[str, np.ndarray], numbers: np.ndarray) -> Splits:
    """The splits in a later numbering, which has each case's earlier number, or -1."""
    return {name: np.flatnonzero(np.isin(numbers, cases)) for name, cases in splits.items()}


def overlaps(labels: Labels, splits: Splits, before: Splits | None) -> Iterator[str]:
    """Between the splits, and with what trained the model `before`."""
    for name in ("val", "test") if before else ():
        if before and (seen := np.count_nonzero(np.isin(splits[name], before["train"]))):
            yield (
                f"{seen:,} of the {len(splits[name]):,} {name} {labels.noun}s of {labels.title} trained the model "
                f"that this run starts from, so the {name} scores are too good. Keep them in the training split."
            )
    for earlier, later in combinations(SPLITS, 2):
        if shared := np.count_nonzero(np.isin(splits[later], splits[earlier])):
            yield (
                f"The splits overlap: {shared:,} of the {len(splits[later]):,} {later} {labels.noun}s of "
                f"{labels.title} are also in {earlier}, so the {later} scores are too good. "
                f"Part them, as in {earlier}_mask &= ~{later}_mask."
            )
