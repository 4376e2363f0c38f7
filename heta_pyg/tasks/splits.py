"""Which cases train, validate and test."""

from collections.abc import Mapping

import numpy as np

from heta_pyg.data.labels import SPLITS
from heta_pyg.data.schema import NodeType
from heta_pyg.errors import HetaError


def labelled_splits(
    target: NodeType, labelled: np.ndarray, given: Mapping[str, np.ndarray], notes: list[str]
) -> dict[str, np.ndarray]:
    """Each split's labelled ids, sorted and distinct. `labelled` is a mask."""
    splits = {}
    for name in SPLITS:
        ids = distinct(np.asarray(given.get(name, ()), np.int64))
        if ids.size and (ids[0] < 0 or ids[-1] >= len(labelled)):
            raise HetaError(
                f"The {name} split of node type {target!r} has the id {ids[0] if ids[0] < 0 else ids[-1]}, "
                f"which is out of range for its {len(labelled)} nodes. Correct the split."
            )
        splits[name] = ids[labelled[ids]]
        if unlabelled := len(ids) - len(splits[name]):
            notes.append(
                f"{unlabelled:,} of the {len(ids):,} {name} nodes of {target!r} have no label and are left out."
            )
    if not splits["train"].size:
        raise HetaError(
            f"Node type {target!r} has no training nodes with a label. Mark some in its train_mask, "
            f"for example with torch_geometric.transforms.RandomNodeSplit."
        )
    return splits


def distinct(ids: np.ndarray) -> np.ndarray:
    """`np.unique`, which for integers takes a path many times slower than sorting."""
    ordered = np.sort(ids, axis=None)
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))
