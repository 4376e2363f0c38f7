"""What a run keeps of its data: all but the features and the edges. With it, a model can read other data."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import Schema
from heta_pyg.data.sources import Data
from heta_pyg.errors import HetaError
from heta_pyg.files import damaged, read_stamped, write_array, write_json, written_aside
from heta_pyg.tasks.task import Task

TRAINED_ON, _FACTS, _FORMAT, _VERSION = "trained-on", "facts.json", "heta_pyg training data", 1


@dataclass(frozen=True)
class LaterData:
    """Data that is to be read as a model's training data was.

    Attributes:
        trains: Whether the model is to learn from it, and not only to answer.
    """

    data: Data
    trained_on: Dataset
    trains: bool


def outline_of(task: Task) -> Dataset:
    dataset = task.as_fitted()
    graph = Graph(dataset.graph.schema, {}, {}, known_fingerprints=dataset.graph.fingerprints)
    withheld = dataset.withheld and replace(dataset.withheld, edges=dataset.withheld.edges.take(np.arange(0)))
    return replace(dataset, graph=graph, extras={}, withheld=withheld)


def write_trained_on(run: Path, task: Task) -> None:
    """Nothing is written for data that does not tell how it was encoded."""
    if task.dataset.encodings is None:
        return
    outline = outline_of(task)
    arrays = outline.arrays()
    facts = {"schema": outline.graph.schema.to_json(), "dataset": outline.facts(), "arrays": list(arrays)}
    with written_aside(run / TRAINED_ON) as aside:
        write_json(aside / _FACTS, {"format": _FORMAT, "version": _VERSION, **facts})
        for stem, array in arrays.items():
            write_array(aside / f"{stem}.npy", array)


def read_trained_on(run: Path) -> Dataset | None:
    """None for a run that kept nothing, as those of format version 1 did."""
    folder = run / TRAINED_ON
    if not folder.is_dir():
        return None
    facts = read_stamped(folder / _FACTS, _FORMAT, _VERSION)
    try:
        graph = Graph(Schema.from_json(facts["schema"]), {}, {})
        return Dataset.restore(graph, facts["dataset"], {stem: folder / f"{stem}.npy" for stem in facts["arrays"]})
    except HetaError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise damaged(folder / _FACTS, f"{type(error).__name__}: {error}") from error
