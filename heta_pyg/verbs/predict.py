"""Predictions from a finished or stopped run."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from heta_pyg.data.sources import Data
from heta_pyg.errors import HetaError
from heta_pyg.reports import EMBEDDING_SUFFIXES, PREDICTION_SUFFIXES, check_output, write_embeddings, write_predictions
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.training.loading import open_run
from heta_pyg.training.summary import difference_lines

_File = str | os.PathLike[str]


def predict(
    run: _File,
    out: _File | None = None,
    *,
    embeddings: _File | None = None,
    data: Data | None = None,
    overwrite: bool = False,
    details: bool = False,
    cases: Any = None,
    top: int | None = None,
    of: str | None = None,
    quiet: bool = False,
    **options: Any,
) -> Predictions:
    """Answer with a run's best model, as `heta predict` does.

    Args:
        run: The folder that `train` wrote, on any number of ranks.
        out: A `.csv` or `.parquet` file for the cases and their answers.
        embeddings: A `.npy`, `.parquet` or `.csv` file for the hidden vectors.
        data: Any data with the run's types, relations and feature columns. By default the run's own, as it is now.
        overwrite: Whether to replace files that exist.
        details: Whether to add each case's split, its true answer and every probability.
        cases: A file or table of `id`, of `id` and `time`, or of `src`, `relation` and `dst`, or such rows themselves.
            By default all the data's cases.
        top: For links, how many of the best new ones to give for each `src` or `dst`.
        of: The type whose vectors go to `embeddings`, in place of those of the cases.
        quiet: Whether not to print how the data differs from the run's own.
        **options: How to compute, such as `device`, `cache_size` or `eval`.

    Returns:
        The answers in the order of the cases. Their `ids` are the nodes' numbers, or else count the cases from 0.
    """
    _check_outputs(out, embeddings, of, overwrite)
    if top is not None and details:
        raise HetaError("--details tells of the data's own cases, and --top leaves those out. Pass only one of them.")
    with ExitStack() as stack:
        model = open_run(Path(run), data, options, stack)
        engine, node_type = model.engine, of or model.target
        if engine.rank == 0 and not quiet:
            for line in difference_lines(engine):
                print(line, flush=True)
        cases = Path(cases) if isinstance(cases, str) else cases
        of_cases = node_type == model.target and engine.pairs is None
        vectors = None if of_cases or embeddings is None else model.vectors(node_type, None)
        if top is not None:
            answer = model.top(cases, top)
        else:
            answer = model.answer(cases, details, vectors=embeddings is not None and of_cases)
        found = answer.found
        vectors = found.vectors if of_cases else vectors
        with engine.ranks.together():
            if engine.rank == 0 and out is not None:
                write_predictions(Path(out), answer.tables)
            if embeddings is not None and vectors is not None:
                write_embeddings(Path(embeddings), model.ids(node_type, answer.nodes if of_cases else None), vectors)
    return found


def _check_outputs(out: _File | None, embeddings: _File | None, of: str | None, overwrite: bool) -> None:
    for path, suffixes in ((out, PREDICTION_SUFFIXES), (embeddings, EMBEDDING_SUFFIXES)):
        if path is not None:
            check_output(Path(path), suffixes)
            if Path(path).exists() and not overwrite:
                raise HetaError(f"{path} already exists. Choose another name, or pass --overwrite to replace it.")
    if out is not None and embeddings is not None and Path(out).resolve() == Path(embeddings).resolve():
        raise HetaError(f"--out and --embeddings are both {out}. Give each a file of its own.")
    if of is not None and embeddings is None:
        raise HetaError("--of names the type for --embeddings. Give that a file too.")
