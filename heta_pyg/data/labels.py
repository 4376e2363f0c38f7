"""Checking the target's labels and splits."""

from collections.abc import Mapping

import numpy as np

from heta_pyg.data.schema import NodeType
from heta_pyg.errors import HetaError

SPLITS = ("train", "val", "test")
MAX_CLASSES = 1_000_000


def class_ids(target: NodeType, labels: np.ndarray, count: int) -> np.ndarray:
    """One int32 class for each node, with -1 for NaN and negative labels."""
    if labels.shape not in ((count,), (count, 1)):
        raise HetaError(
            f"The labels of node type {target!r} have shape {list(labels.shape)}. Give one class for each node, "
            f"shaped [{count}] or [{count}, 1]; for one-hot labels, take y.argmax(1)."
        )
    labels = labels.reshape(-1)
    known = labels >= 0
    values = labels[known]
    if values.dtype.kind == "f" and (fractions := values[values != np.floor(values)]).size:
        raise HetaError(
            f"The labels of node type {target!r} include {fractions[0]:g}, which is not a class. "
            f"Number the classes from 0; regression is not supported."
        )
    if values.size and float(values.max()) >= MAX_CLASSES:
        raise HetaError(
            f"The labels of node type {target!r} reach {values.max()}, and the limit is {MAX_CLASSES:,} classes. "
            f"Number the classes from 0, for example with y.unique(return_inverse=True)."
        )
    classes = np.full(count, -1, np.int32)
    classes[known] = values
    return classes


def labelled_splits(
    target: NodeType, labels: np.ndarray, splits: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Each split's labelled ids, sorted and distinct, and notes on the nodes left out."""
    labelled, notes = {}, []
    for name in SPLITS:
        ids = distinct(np.asarray(splits.get(name, ()), np.int64))
        if ids.size and (ids[0] < 0 or ids[-1] >= len(labels)):
            raise HetaError(
                f"The {name} split of node type {target!r} has the id {ids[0] if ids[0] < 0 else ids[-1]}, "
                f"which is out of range for its {len(labels)} nodes. Correct the split."
            )
        labelled[name] = ids[labels[ids] >= 0]
        if unlabelled := len(ids) - len(labelled[name]):
            notes.append(
                f"{unlabelled:,} of the {len(ids):,} {name} nodes of {target!r} have no label and are left out."
            )
    if not labelled["train"].size:
        raise HetaError(
            f"Node type {target!r} has no training nodes with a label. Mark some in its train_mask, "
            f"for example with torch_geometric.transforms.RandomNodeSplit."
        )
    return labelled, tuple(notes)


def distinct(ids: np.ndarray) -> np.ndarray:
    """`np.unique`, which for integers takes a path many times slower than sorting."""
    ordered = np.sort(ids, axis=None)
    return np.delete(ordered, np.flatnonzero(ordered[1:] == ordered[:-1]))
