"""Predictions from a finished or stopped run."""

import os
from pathlib import Path
from typing import Any

from heta_pyg.data.sources import Data
from heta_pyg.errors import HetaError
from heta_pyg.reports import EMBEDDING_SUFFIXES, PREDICTION_SUFFIXES, check_output, write_embeddings, write_predictions
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import Checkpoint
from heta_pyg.training.engine import Engine
from heta_pyg.training.snapshots import load_snapshot


def predict(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    embeddings: str | os.PathLike[str] | None = None,
    data: Data | None = None,
    overwrite: bool = False,
    details: bool = False,
    **options: Any,
) -> Predictions:
    """Answer for every target node with a run's best model, as `heta predict` does.

    Args:
        run: The folder that `train` wrote, on any number of ranks.
        out: A `.csv` or `.parquet` file for the columns `id` and `prediction`, and any `probability`.
        embeddings: A `.npy`, `.parquet` or `.csv` file for the hidden vectors.
        data: The graph, if it has moved, or was passed to `train` as an object of over 100 MB.
        overwrite: Whether to replace files that exist.
        details: Whether to add each node's split, its true answer and every probability.
        **options: How to compute, such as `device`, `cache_size` or `eval`.
    """
    folder = Path(run)
    stored, checkpoint = run_folder.read_run(folder), Checkpoint.read(folder)
    if not checkpoint.snapshots:
        raise HetaError(f"The run in {folder} has no checkpoint yet. Let it train first, with --resume if it stopped.")
    source = run_folder.find_data(folder, stored) if data is None else data
    for path, suffixes in ((out, PREDICTION_SUFFIXES), (embeddings, EMBEDDING_SUFFIXES)):
        if path is not None:
            check_output(Path(path), suffixes)
            if Path(path).exists() and not overwrite:
                raise HetaError(f"{path} already exists. Choose another name, or pass --overwrite to replace it.")
    if out is not None and embeddings is not None and Path(out).resolve() == Path(embeddings).resolve():
        raise HetaError(f"--out and --embeddings are both {out}. Give each a file of its own.")
    given = {name: value for name, value in options.items() if value is not None}
    with Engine(source, folder / run_folder.SCRATCH, **run_folder.resumed_options(stored, given)) as engine:
        with engine.ranks.together():
            run_folder.check_same_run(folder, stored, run_folder.describe_run(engine, source))
        load_snapshot(folder, checkpoint.best_snapshot(), engine, None)
        found, extras = engine.predict(vectors=embeddings is not None, details=details), engine.dataset.extras
        with engine.ranks.together():
            if engine.rank == 0 and out is not None:
                write_predictions(Path(out), engine.task.table(found, details), extras)
            if embeddings is not None and found.vectors is not None:
                write_embeddings(Path(embeddings), found.vectors, extras)
    return found
