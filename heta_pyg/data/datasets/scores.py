"""Scores and submission files, as the leaderboards define them."""

from pathlib import Path

import numpy as np
from torch import Tensor

from heta_pyg.data.datasets import mag240m, ogbl_biokg, ogbn_mag
from heta_pyg.data.datasets.offline import import_ogb
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import written_aside


def accuracy(benchmark: str | None, y_true: np.ndarray, y_pred: np.ndarray) -> float:
    """The share of right classes, by ogb's evaluator for its datasets. NaN if there are no nodes."""
    y_true, y_pred = (np.array(classes, np.int64).reshape(-1) for classes in (y_true, y_pred))
    if len(y_true) != len(y_pred):
        raise HetaError(f"There are {len(y_pred):,} predictions for {len(y_true):,} labels. Give one for each.")
    if not len(y_true):
        return float("nan")
    if benchmark == ogbn_mag.NAME:
        evaluator = import_ogb("nodeproppred").Evaluator(benchmark)
        return float(evaluator.eval({"y_true": y_true[:, None], "y_pred": y_pred[:, None]})["acc"])
    if benchmark == mag240m.NAME:
        return float(import_ogb("lsc").MAG240MEvaluator().eval({"y_true": y_true, "y_pred": y_pred})["acc"])
    return float(np.mean(y_true == y_pred))


def ranks_by_ogb(true: Tensor, false: Tensor) -> Tensor:
    """The rank of each true score among a row of false ones, by ogb's evaluator."""
    evaluator = import_ogb("linkproppred").Evaluator(ogbl_biokg.NAME)
    reciprocals = evaluator.eval({"y_pred_pos": true, "y_pred_neg": false})["mrr_list"]
    return (2 / reciprocals.double()).round() / 2  # It gives float32, and a rank is a multiple of a half.


def write_submission(folder: Path, split: str, y_pred: np.ndarray) -> Path:
    """Write the classes predicted for a hidden split of MAG240M, in that split's order. Returns the file."""
    if split not in mag240m.HIDDEN_SPLITS:
        raise HetaError(f"MAG240M has no hidden split {split!r}. {choices(split, mag240m.HIDDEN_SPLITS)}")
    path = folder / ("y_pred_mag240m.npz" if split == "test-whole" else f"y_pred_mag240m_{split}.npz")
    y_pred = np.asarray(y_pred).reshape(-1)
    with written_aside(path) as aside:
        if len(y_pred) == mag240m.HIDDEN_SPLITS[split]:
            # ogb takes a folder and names the file itself.
            staging = aside.with_suffix(".folder")
            import_ogb("lsc").MAG240MEvaluator().save_test_submission({"y_pred": y_pred}, str(staging), split)
            (staging / path.name).rename(aside)
            staging.rmdir()
        else:  # ogb refuses any other length, such as that of a subset.
            with aside.open("wb") as file:
                np.savez_compressed(file, y_pred=y_pred.astype(np.int16))
    return path
