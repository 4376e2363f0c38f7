"""The checkpoint of a run: one small file that names the snapshots of the last step and of the best model."""

import shutil
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, Self

from heta_pyg.distributed.ranks import Ranks
from heta_pyg.files import damaged, read_stamped, write_json
from heta_pyg.tasks.metrics import Scores, rounded
from heta_pyg.training.snapshots import Captured, Snapshot, State, capture, settled, write_captured

CHECKPOINT, SNAPSHOTS, FORMAT, VERSION = "checkpoint.json", "snapshots", "heta_pyg checkpoint", 2


@dataclass(frozen=True)
class Evaluation:
    """The validation scores after a step.

    Attributes:
        merit: Compared as lists, the best model's is the highest. Empty if there are no validation nodes.
        scheduled: False if it took place only because the run ended there. A resumed run forgets those, as an
            unbroken one would not have had them.
    """

    step: int
    scores: Scores
    merit: list[float]
    scheduled: bool

    @classmethod
    def from_version_one(cls, step: int, val_accuracy: float | None, test_accuracy: object, scheduled: bool) -> Self:
        if val_accuracy is None:
            return cls(step, {}, [], scheduled)
        return cls(step, {"accuracy": val_accuracy}, [rounded(val_accuracy)], scheduled)


@dataclass(frozen=True)
class Writing:
    """A checkpoint on its way to the disk. `files` will have this rank's entries for each of the `fresh` snapshots."""

    run: Path
    ranks: Ranks
    earlier: list[Snapshot]
    fresh: list[Snapshot]
    files: Future[list[list[dict[str, Any]]]]
    evaluations: list[Evaluation]

    @property
    def is_on_disk(self) -> bool:
        return self.files.done()


@dataclass
class Checkpoint:
    """Where a run stands. It is the same on every rank."""

    snapshots: list[Snapshot] = field(default_factory=list)
    evaluations: list[Evaluation] = field(default_factory=list)

    @classmethod
    def read(cls, run: Path) -> Self:
        """The checkpoint in a run's folder, or an empty one if none was written yet."""
        if not (run / CHECKPOINT).exists():
            return cls()
        content = read_stamped(run / CHECKPOINT, FORMAT, VERSION)
        evaluation = Evaluation.from_version_one if content["version"] == 1 else Evaluation
        try:
            return cls([Snapshot(**s) for s in content["snapshots"]], [evaluation(**e) for e in content["evaluations"]])
        except (KeyError, TypeError) as error:
            raise damaged(run / CHECKPOINT, error) from error

    @property
    def step(self) -> int:
        return self.snapshots[-1].step if self.snapshots else 0

    def best(self, scheduled_only: bool = False) -> Evaluation | None:
        """The first evaluation with the highest merit, or the last if there are no validation nodes."""
        candidates = [entry for entry in self.evaluations if entry.scheduled or not scheduled_only]
        if not candidates or not candidates[0].merit:
            return candidates[-1] if candidates else None
        return max(candidates, key=lambda entry: entry.merit)

    def best_snapshot(self) -> Snapshot:
        best = self.best()
        return next(snapshot for snapshot in self.snapshots if snapshot.step == (best.step if best else self.step))

    def start_writing(self, run: Path, step: int, state: State, held: Sequence[Captured] = ()) -> Writing:
        """Write snapshots beside the earlier ones: that of `step`, and those of `held` that are of a best model."""
        kept = {step, *(best.step for best in (self.best(), self.best(scheduled_only=True)) if best)}
        captured = [each for each in held if each.step in kept - {step}]
        captured += [capture(state, step, copy=False)] if self.step != step else []
        ranks, word = state.store.ranks, state.store.ranks.gather_json(uuid.uuid4().hex[:8])[0]
        fresh = [Snapshot(f"{SNAPSHOTS}/step-{each.step}-{word}", each.step, []) for each in captured]
        folders = [run / snapshot.folder for snapshot in fresh]
        with _removed_on_failure(folders), ranks.together():
            entries = list(map(write_captured, folders, captured))
        thread = ThreadPoolExecutor(1, thread_name_prefix="heta-checkpoint")
        files = thread.submit(lambda: list(map(settled, folders, entries)))
        thread.shutdown(wait=False)
        earlier = [snapshot for snapshot in self.snapshots if snapshot.step in kept]
        return Writing(run, ranks, earlier, fresh, files, list(self.evaluations))

    def finish_writing(self, writing: Writing) -> None:
        """Wait for the disk, then point to the new snapshots, then delete what is no longer needed."""
        run, ranks = writing.run, writing.ranks
        with _removed_on_failure([run / snapshot.folder for snapshot in writing.fresh]):
            with ranks.together():
                own = writing.files.result()
            by_snapshot = zip(writing.fresh, zip(*ranks.gather_json(own), strict=True), strict=True)
        snapshots = [*writing.earlier, *(replace(each, files=list(chain(*files))) for each, files in by_snapshot)]
        content = {"snapshots": list(map(vars, snapshots)), "evaluations": list(map(vars, writing.evaluations))}
        with ranks.together():
            if ranks.rank == 0:
                write_json(run / CHECKPOINT, {"format": FORMAT, "version": VERSION, **content})
        self.snapshots = snapshots
        for folder in (run / SNAPSHOTS).glob("step-*"):
            if all(folder != run / snapshot.folder for snapshot in snapshots):
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _removed_on_failure(folders: Sequence[Path]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        raise
