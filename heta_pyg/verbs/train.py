"""Train, evaluate, save."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.sources import Data
from heta_pyg.distributed.join import joined
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import write_json
from heta_pyg.options import make_options
from heta_pyg.tasks.later import task_differences
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import CHECKPOINT
from heta_pyg.training.earlier_run import EarlierRun
from heta_pyg.training.engine import Engine
from heta_pyg.training.progress import Display
from heta_pyg.training.repeats import lines_over_runs, result_over_runs
from heta_pyg.training.signals import StopRequest
from heta_pyg.training.trained_on import TRAINED_ON, LaterData, read_trained_on, write_trained_on
from heta_pyg.training.trainer import Trainer


def train(
    data: Data,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    runs: int = 1,
    quiet: bool = False,
    start_from: str | os.PathLike[str] | None = None,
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
        start_from: A run whose best model this one starts from, and whose options it takes unless others are given.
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
    origin = None if start_from is None else Path(start_from).resolve()
    if origin is not None and folder.resolve() in (origin, origin.parent if runs > 1 else None):
        raise HetaError("--out would replace the run that --from starts from. Choose another, or pass --resume alone.")
    with joined(settings.timeout) as ranks:
        if len({str(flags) for flags in ranks.gather_json([runs, resume, origin is None])}) > 1:
            raise HetaError("The ranks differ in --runs, --resume or --from. Give every machine the same options.")
        job = _Job(ranks, data, origin, folder / run_folder.SCRATCH, resume, overwrite, ranks.rank == 0 and not quiet)
        with ranks.together():
            run_folder.check_destination(folder, reuse=resume or overwrite, several=runs > 1)
        if runs == 1:
            return job.train(folder, given)
        seeded = ({**given, "seed": settings.seed + run} for run in range(runs))
        result = result_over_runs([job.train(folder / f"run-{run}", each) for run, each in enumerate(seeded)])
        with ranks.together():
            if ranks.rank == 0:
                write_json(folder / run_folder.RESULT, result)
        if job.visible:
            print("\n".join(lines_over_runs(result)))
        return result


@dataclass(frozen=True)
class _Job:
    """What the runs of one call have in common. `origin` is the run that they start from."""

    ranks: Ranks
    data: Data
    origin: Path | None
    scratch: Path
    resume: bool
    overwrite: bool
    visible: bool

    def train(self, folder: Path, given: Mapping[str, Any]) -> dict[str, Any]:
        ranks, (stored, has_checkpoint) = self.ranks, self._stored(folder)
        origin = (stored or {}).get("start_from") or self.origin
        with ranks.together():
            earlier = EarlierRun.read(Path(origin)) if origin and not has_checkpoint else None
            trained_on = read_trained_on(folder) if has_checkpoint else None
            options = run_folder.resumed_options(folder, stored, given) if stored else given
            data: Data | LaterData = self.data if trained_on is None else LaterData(self.data, trained_on, trains=True)
            if earlier is not None:
                data, options = earlier.for_training(self.data, options), earlier.options_for_training(options)
        with ExitStack() as stack:
            engine = stack.enter_context(Engine(data, self.scratch, **options))
            if earlier is not None:
                earlier.start(engine)
            with ranks.together():
                record = run_folder.describe_run(engine, self.data) | {"start_from": origin and str(origin)}
                if stored:
                    run_folder.check_same_run(folder, stored, record, _changes(engine, stored, trained_on))
                elif obstacle := engine.task.obstacle():
                    raise HetaError(obstacle)
                trainer = stack.enter_context(Trainer(engine, folder, stack.enter_context(Display(self.visible))))
                if ranks.rank == 0:
                    stack.enter_context(run_folder.claimed(folder))
                    run_folder.check_destination(folder, reuse=self.resume or self.overwrite)
            if stored:
                trainer.restore()
            with ranks.together():
                if ranks.rank == 0:
                    _begin(folder, record, engine, trainer.step)
            return trainer.run(stack.enter_context(StopRequest()))

    def _stored(self, folder: Path) -> tuple[dict[str, Any] | None, bool]:
        """The run to resume, as rank 0 sees it, and whether it has a checkpoint."""
        stored = None
        with self.ranks.together():
            if self.ranks.rank == 0 and self.resume and (folder / run_folder.RUN).exists():
                stored = run_folder.read_run(folder)
        stored, has_checkpoint = self.ranks.gather_json([stored, (folder / CHECKPOINT).exists()])[0]
        return stored, bool(stored) and has_checkpoint


def _changes(engine: Engine, stored: Mapping[str, Any], trained_on: Dataset | None) -> list[str]:
    """What a resumed run finds changed. If it started from another, its own data may have been new to the model."""
    changes = [line for line in engine.problem.differences if line not in stored.get("unknown_to_model", ())]
    return changes if changes or trained_on is None else list(task_differences(engine.task, trained_on))


def _begin(folder: Path, record: dict[str, Any], engine: Engine, step: int) -> None:
    run_folder.start_run(folder, record, step)
    if not (folder / TRAINED_ON).exists():
        write_trained_on(folder, engine.task)
    if record["data"] is None:
        run_folder.keep_graph(folder, engine)
