"""A model that a script saves by itself. Its folder is a run's, without the run."""

from pathlib import Path

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.differences import match_nodes
from heta_pyg.errors import HetaError
from heta_pyg.tasks.task import Task
from heta_pyg.training.checkpoint import CHECKPOINT, SNAPSHOTS, Checkpoint
from heta_pyg.training.snapshots import State, load_snapshot
from heta_pyg.training.trained_on import TRAINED_ON, outline_of, read_trained_on, write_trained_on


def save_model(folder: Path, state: State, task: Task) -> None:
    ranks = state.store.ranks
    with ranks.together():
        if folder.exists() and not (folder.is_dir() and _is_ours(folder)):
            raise HetaError(f"{folder} exists and holds something else than a saved model. Choose another folder.")
    with ranks.together():
        if ranks.rank == 0:
            write_trained_on(folder, task)
    checkpoint = Checkpoint()
    checkpoint.finish_writing(checkpoint.start_writing(folder, 1, state))


def load_model(folder: Path, state: State, task: Task) -> None:
    with state.store.ranks.together():
        checkpoint, trained_on = Checkpoint.read(folder), read_trained_on(folder)
        if not checkpoint.snapshots:
            raise HetaError(f"{folder} holds no saved model. Give a folder that Engine.save or heta train wrote.")
        if state.copy not in (copies := {entry["copy"] for entry in checkpoint.best_snapshot().files}) or (
            len(copies) != len(state.store.placement.weight_groups)
        ):
            raise HetaError(f"{folder} holds {len(copies)} teams' models. Give the `untied` and `parts` that it had.")
        if trained_on is not None and (difference := _other_meaning(outline_of(task), trained_on)):
            raise HetaError(
                f"The model in {folder} was saved for data with {difference}. Give the engine that data. "
                f"To go on with later data, use heta_pyg.train with start_from, or heta_pyg.load."
            )
    matching = None if trained_on is None else match_nodes(task.dataset, trained_on)
    load_snapshot(folder, checkpoint.best_snapshot(), state, matching)


def _is_ours(folder: Path) -> bool:
    return all(entry.name in (CHECKPOINT, SNAPSHOTS, TRAINED_ON) or entry.name[0] == "." for entry in folder.iterdir())


def _other_meaning(now: Dataset, then: Dataset) -> str | None:
    """What would make the same weights mean something else."""
    if list(now.graph.schema.nodes) != list(then.graph.schema.nodes) or bool(now.ids) != bool(then.ids):
        return "other node types"
    if now.encodings != then.encodings:
        return "other encodings of its columns"
    return None if now.means_the_same_as(then) else "other answers"
