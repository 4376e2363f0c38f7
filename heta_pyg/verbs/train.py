"""Train, evaluate, save."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from heta_pyg.data.sources import Data
from heta_pyg.distributed.join import joined
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import write_json
from heta_pyg.options import make_options
from heta_pyg.training import run_folder
from heta_pyg.training.engine import Engine
from heta_pyg.training.progress import Display
from heta_pyg.training.repeats import lines_over_runs, result_over_runs
from heta_pyg.training.signals import StopRequest
from heta_pyg.training.trainer import Trainer


def train(
    data: Data,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    runs: int = 1,
    quiet: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Do what `heta train` does, in this process or, under torchrun, as one of the ranks.

    Args:
        data: A `HeteroData`, or anything that `heta train` takes as DATA.
        out: The folder for the log, the checkpoint and the result.
        resume: Whether to continue the run in `out`, if there is one.
        overwrite: Whether to replace the run in `out`, if there is one.
        runs: How many times to train, with consecutive seeds. Several runs go to `out/run-0` and so on.
        quiet: Whether to print nothing.
        **options: The other options of `heta train`, with underscores. `model` may also be a subclass of `HGNN`.

    Returns:
        The content of `result.json`, on every rank.
    """
    if resume and overwrite:
        raise HetaError("--resume continues a run and --overwrite replaces it. Pass only one of them.")
    if runs < 1:
        raise HetaError(f"--runs is {runs}. Give a whole number above 0.")
    folder, given = Path(out), {name: value for name, value in options.items() if value is not None}
    settings = make_options(given)
    if settings.patience and settings.no_eval:
        raise HetaError("--patience watches the validation scores, and --no-eval skips them. Pass only one of them.")
    with joined(settings.timeout) as ranks:
        if len({str(flags) for flags in ranks.gather_json([runs, resume])}) > 1:
            raise HetaError("The ranks differ in --runs or --resume. Start every machine with the same options.")
        visible, scratch = ranks.rank == 0 and not quiet, folder / run_folder.SCRATCH
        with ranks.together():
            run_folder.check_destination(folder, reuse=resume or overwrite, several=runs > 1)
        if runs == 1:
            return _train_once(ranks, data, folder, scratch, given, resume, overwrite, visible)
        seeded = ({**given, "seed": settings.seed + run} for run in range(runs))
        results = [
            _train_once(ranks, data, folder / f"run-{run}", scratch, each, resume, overwrite, visible)
            for run, each in enumerate(seeded)
        ]
        result = result_over_runs(results)
        with ranks.together():
            if ranks.rank == 0:
                write_json(folder / run_folder.RESULT, result)
        if visible:
            print("\n".join(lines_over_runs(result)))
        return result


def _train_once(
    ranks: Ranks,
    data: Data,
    folder: Path,
    scratch: Path,
    given: Mapping[str, Any],
    resume: bool,
    overwrite: bool,
    visible: bool,
) -> dict[str, Any]:
    stored = None
    with ranks.together():
        if ranks.rank == 0 and resume and (folder / run_folder.RUN).exists():
            stored = run_folder.read_run(folder)
    stored = ranks.gather_json(stored)[0]
    with ExitStack() as stack:
        options = run_folder.resumed_options(stored, given) if stored else given
        engine = stack.enter_context(Engine(data, scratch, **options))
        with ranks.together():
            record = run_folder.describe_run(engine, data)
            if stored:
                run_folder.check_same_run(folder, stored, record)
            elif obstacle := engine.task.obstacle():
                raise HetaError(obstacle)
            trainer = stack.enter_context(Trainer(engine, folder, stack.enter_context(Display(visible))))
            if ranks.rank == 0:
                stack.enter_context(run_folder.claimed(folder))
                run_folder.check_destination(folder, reuse=resume or overwrite)
        if stored:
            trainer.restore()
        with ranks.together():
            if ranks.rank == 0:
                run_folder.start_run(folder, record, trainer.step)
                if record["data"] is None:
                    run_folder.keep_graph(folder, engine)
        return trainer.run(stack.enter_context(StopRequest()))
