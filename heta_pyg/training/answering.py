"""A run's best model on some data, answering for nodes in any order."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.schema import NodeType
from heta_pyg.data.sources import Data
from heta_pyg.data.tables.cases import find_ids, read_cases
from heta_pyg.data.user_ids import IdIndex
from heta_pyg.errors import HetaError, choices
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.training import run_folder
from heta_pyg.training.earlier_run import EarlierRun
from heta_pyg.training.engine import Engine


class Answering:
    """Nodes are given by their numbers, where None is all. Every rank must make the same calls."""

    def __init__(self, run: Path, data: Data | None, given: dict[str, Any], cleanup: ExitStack) -> None:
        earlier = EarlierRun.read(run)
        source = run_folder.find_data(run, earlier.record) if data is None else data
        options = run_folder.resumed_options(
            run, earlier.record, {n: value for n, value in given.items() if value is not None}
        )
        # A recipe's derived arrays are in the run's own folder, but a served run may be read-only.
        scratch = run / run_folder.SCRATCH if os.access(run, os.W_OK) else None
        self.engine = engine = cleanup.enter_context(Engine(earlier.for_answers(source), scratch, **options))
        with engine.ranks.together():
            run_folder.check_options(run, earlier.record, run_folder.describe_run(engine, source))
            earlier.check_own_graph(engine.digest)
        earlier.load_into(engine)
        engine.inference.keep_layers()
        self.target = engine.task.target
        self._indexes: dict[NodeType, IdIndex] = {}

    def find(self, node_type: NodeType, ids: Any, is_file: bool = False) -> np.ndarray | None:
        """The numbers of the nodes with these ids, or with those in a file."""
        count = self._count(node_type)
        if ids is None:
            return None
        if node_type not in self._indexes:
            self._indexes[node_type] = IdIndex(self.engine.dataset.ids.get(node_type), count)
        with self.engine.ranks.together():
            return (read_cases if is_file else find_ids)(ids, node_type, self._indexes[node_type])

    def ids(self, node_type: NodeType, numbers: np.ndarray | None) -> pa.Array:
        """The reverse of `find`."""
        numbers = np.arange(self._count(node_type)) if numbers is None else numbers
        ids = self.engine.dataset.ids.get(node_type)
        return pa.array(numbers) if ids is None else ids.take(numbers)

    def answer(self, numbers: np.ndarray | None, details: bool = False, vectors: bool = False) -> Predictions:
        if numbers is None:
            return self.engine.predict(vectors=vectors, details=details)
        distinct, places = np.unique(numbers, return_inverse=True)
        return self.engine.predict(distinct, vectors=vectors, details=details).at(places)

    def vectors(self, node_type: NodeType, numbers: np.ndarray | None) -> np.ndarray | None:
        """On rank 0."""
        if node_type == self.target:
            return self.answer(numbers, vectors=True).vectors
        if numbers is None:
            return self.engine.inference.vectors(node_type, np.arange(self._count(node_type)))
        distinct, places = np.unique(numbers, return_inverse=True)
        vectors = self.engine.inference.vectors(node_type, distinct)
        return None if vectors is None else vectors[places]

    def _count(self, node_type: NodeType) -> int:
        if node_type not in (nodes := self.engine.graph.schema.nodes):
            raise HetaError(f"There is no node type {node_type!r}. {choices(node_type, nodes)}")
        return nodes[node_type].count
