"""Train, evaluate, save."""

import os
import statistics
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from heta_pyg.data.sources import Data
from heta_pyg.distributed.join import joined
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import write_json
from heta_pyg.options import make_options
from heta_pyg.recipes import find_recipe
from heta_pyg.training import run_folder
from heta_pyg.training.engine import Engine
from heta_pyg.training.progress import Display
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
        result = _over_runs(results)
        with ranks.together():
            if ranks.rank == 0:
                write_json(folder / run_folder.RESULT, result)
        if visible:
            print("\n".join(_leaderboard_lines(result)))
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
            trainer = stack.enter_context(Trainer(engine, folder, stack.enter_context(Display(visible))))
            if ranks.rank == 0:
                stack.enter_context(run_folder.claimed(folder))
                run_folder.check_destination(folder, reuse=resume or overwrite)
        if stored:
            trainer.restore()
        with ranks.together():
            if ranks.rank == 0:
                run_folder.start_run(folder, record, trainer.step)
        return trainer.run(stack.enter_context(StopRequest()))


def _over_runs(results: list[dict[str, Any]]) -> dict[str, Any]:
    result = {name: results[0][name] for name in ("parameters", "layout", "recipe")}
    for name in ("val_accuracy", "test_accuracy"):
        if None not in (scores := [each.get(name) for each in results]):
            known = [score for score in scores if score is not None]
            result |= {name: statistics.mean(known), f"{name}_std": statistics.stdev(known)}
    return result | {"runs": results}


def _leaderboard_lines(result: Mapping[str, Any]) -> Iterator[str]:
    published = find_recipe(result["recipe"]).published if result["recipe"] else {}
    yield f"Over {len(result['runs'])} runs, in percent, as mean ± sample standard deviation:"
    for split, name in (("validation", "val_accuracy"), ("test", "test_accuracy")):
        if name in result:
            beside = f"   published: {published[split]}" if split in published else ""
            yield f"  {split:<10} {100 * result[name]:.2f} ± {100 * result[f'{name}_std']:.2f}{beside}"
