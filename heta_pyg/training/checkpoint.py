"""The checkpoint of a run: one small file that names the snapshots of the last step and of the best model."""

import shutil
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from heta_pyg.files import damaged, read_stamped, write_json
from heta_pyg.tasks.metrics import Scores, rounded
from heta_pyg.training.snapshots import Snapshot, State, write_snapshot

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

    def save(self, run: Path, step: int, state: State) -> None:
        """Write a snapshot beside the earlier ones, then point to it, then delete what is no longer needed."""
        kept = {step, *(best.step for best in (self.best(), self.best(scheduled_only=True)) if best)}
        snapshots = [snapshot for snapshot in self.snapshots if snapshot.step in kept]
        fresh, ranks = [], state.store.ranks
        try:
            if self.step != step:
                fresh = [ranks.gather_json(f"{SNAPSHOTS}/step-{step}-{uuid.uuid4().hex[:8]}")[0]]
                snapshots.append(write_snapshot(run, fresh[0], step, state))
            fresh = []  # From here on the file on disk may name the new snapshot.
            with ranks.together():
                if ranks.rank == 0:
                    write_json(run / CHECKPOINT, self._to_json(snapshots))
        finally:
            for name in fresh:
                shutil.rmtree(run / name, ignore_errors=True)
        self.snapshots = snapshots
        for folder in (run / SNAPSHOTS).glob("step-*"):
            if all(folder != run / snapshot.folder for snapshot in snapshots):
                shutil.rmtree(folder, ignore_errors=True)

    def _to_json(self, snapshots: list[Snapshot]) -> dict[str, Any]:
        content = {"snapshots": list(map(vars, snapshots)), "evaluations": list(map(vars, self.evaluations))}
        return {"format": FORMAT, "version": VERSION, **content}
