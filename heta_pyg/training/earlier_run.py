"""The model of an earlier run, to answer with or to train on."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.sources import Data
from heta_pyg.errors import HetaError
from heta_pyg.options import SHAPE_OPTIONS, flag
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import Checkpoint
from heta_pyg.training.engine import Engine
from heta_pyg.training.problem import pose
from heta_pyg.training.snapshots import State, load_snapshot
from heta_pyg.training.trained_on import LaterData, outline_of, read_trained_on


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    record: dict[str, Any]
    checkpoint: Checkpoint
    trained_on: Dataset | None

    @classmethod
    def read(cls, folder: Path) -> Self:
        record, checkpoint = run_folder.read_run(folder), Checkpoint.read(folder)
        if not checkpoint.snapshots:
            raise HetaError(
                f"The run in {folder} has no checkpoint yet. Let it train first, with --resume if it stopped."
            )
        return cls(folder, record, checkpoint, read_trained_on(folder))

    def for_answers(self, data: Data) -> Data | LaterData:
        return data if self.trained_on is None else LaterData(data, self.trained_on, trains=False)

    def for_training(self, data: Data, given: Mapping[str, Any]) -> LaterData:
        """A run that kept nothing of its data can start another on that same data."""
        if self.trained_on is not None:
            return LaterData(data, self.trained_on, trains=True)
        options = run_folder.resumed_options(
            self.folder, self.record, {name: given[name] for name in given.keys() & {"root"}}
        )
        with tempfile.TemporaryDirectory(prefix="heta-") as scratch:
            task = pose(data, options | {"model": "rgcn"}, Path(scratch), None).task
            self.check_own_graph(task.digest())
            return LaterData(data, outline_of(task), trains=True)

    def check_own_graph(self, digest: str) -> None:
        if self.trained_on is None and digest != self.record["graph"]:
            own = self.record["data"] or "passed from Python"
            raise HetaError(
                f"The run in {self.folder} was trained on another graph ({own}), and knows only that one: like all "
                f"runs of format version 1, or on its partitions, it has no encodings or ids to read other data by. "
                f"To add them, run `heta train --resume` once on the original tables or graph."
            )

    def options_for_training(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Its options under those given now, but not its length or its rules."""
        kept = run_folder.resumed_options(self.folder, self.record, given)
        inherited = kept.keys() - {*self.record["length"], "patience", "rules"}
        return {name: value for name, value in kept.items() if name in inherited or name in given}

    def start(self, engine: Engine) -> None:
        """Give a new run its best model. Every rank must call this."""
        then, now = self.record["options"], run_folder.describe_run(engine, "")["options"]
        differing = [name for name in SHAPE_OPTIONS if then.get(name) != now[name]]
        differing += ["fanout"] * (len(then["fanout"]) != len(now["fanout"]))
        for name in differing:
            raise HetaError(
                f"The model in {self.folder} has {flag(name)} {then.get(name)}, which its weights depend on, and not "
                f"{now[name]}. Leave out {flag(name)}, or train without --from."
            )
        self.load_into(engine)

    def load_into(self, engine: Engine) -> None:
        """Its best model, without Adam's state. Every rank must call this."""
        with engine.ranks.together():
            run_folder.check_teams(self.folder, self.record, run_folder.describe_run(engine, ""))
        state = State(engine.model, engine.store)
        load_snapshot(self.folder, self.checkpoint.best_snapshot(), state, engine.problem.matching, moments=False)
