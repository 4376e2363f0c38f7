"""A trained model that stays in memory with its graph."""

import os
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from heta_pyg.data.schema import NodeType
from heta_pyg.data.sources import Data
from heta_pyg.reports import as_table, vector_columns
from heta_pyg.training.answering import Answer
from heta_pyg.training.loading import open_run

if TYPE_CHECKING:
    from pandas import DataFrame


class Predictor:
    """What `load` returns. Under torchrun, every rank must make the same calls. Threads take turns.

    Attributes:
        differences: How the data differs from the run's own.
    """

    def __init__(self, run: Path, data: Data | None, options: dict[str, Any]) -> None:
        with ExitStack() as stack:
            self._model = open_run(run, data, options, stack)
            self._cleanup = stack.pop_all()
        self.differences = list(self._model.engine.problem.differences)
        self._turn = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def close(self) -> None:
        self._cleanup.close()

    def predict(self, ids: Any = None, details: bool = False) -> "DataFrame":
        """The rows that `heta predict` would write for these ids or cases, in their order, by default for all."""
        with self._turn:
            return _as_frame(self._model.answer(ids, details))

    def top(self, count: int, cases: Any = None) -> "DataFrame":
        """The best new links of some sources, by default all, or of a table with `src` or `dst` and any `relation`."""
        with self._turn:
            return _as_frame(self._model.top(cases, count))

    def embeddings(self, ids: Any = None, of: NodeType | None = None) -> "DataFrame | None":
        """`id`, `e0`, `e1` and so on, for nodes of the type `of`, by default the target. Only rank 0 gets them."""
        model, node_type = self._model, of or self._model.target
        with self._turn:
            numbers = model.find(node_type, ids)
            vectors = model.vectors(node_type, numbers)
        if vectors is None:
            return None
        return as_table({"id": model.ids(node_type, numbers), **vector_columns(vectors)}).to_pandas()


def _as_frame(answer: Answer) -> "DataFrame":
    return pa.concat_tables(map(as_table, answer.tables)).to_pandas()


def load(run: str | os.PathLike[str], data: Data | None = None, **options: Any) -> Predictor:
    """Keep a run's best model and a graph in memory, to answer again and again.

    .. code-block:: python

        model = heta_pyg.load("run", data="tomorrow/graph.yaml")
        print(model.differences)
        answers = model.predict(["u17", "u4"])  # A pandas.DataFrame.

    Args:
        run: The folder that `train` wrote.
        data: Any data with the run's types, relations and feature columns. By default the run's own, as it is now.
        **options: How to compute, such as `device`, `cache_size` or `eval`.
    """
    return Predictor(Path(run), data, options)
