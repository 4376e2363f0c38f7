"""A run's best model on some data, answering for cases in any order."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.cases import find_nodes
from heta_pyg.data.user_ids import IdIndex
from heta_pyg.errors import HetaError, choices
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Columns
from heta_pyg.training.engine import Engine


@dataclass(frozen=True)
class Answer:
    """`tables` are the rows for users, a stretch at a time, and can be read once. `nodes` has each row's node."""

    found: Predictions
    tables: Iterator[Columns]
    nodes: np.ndarray | None = None


class Answering:
    """For a model of nodes. Nodes are given by their numbers, where None is all. Every rank must make the same calls.

    Attributes:
        target: The type whose vectors are given unless another is named.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self.target = engine, engine.task.roots[0]
        self.index_of = cache(lambda node_type: IdIndex(engine.dataset.ids.get(node_type), self.count(node_type)))
        engine.inference.keep_layers()

    def find(self, node_type: NodeType, ids: Any) -> np.ndarray | None:
        """The numbers of the nodes with these ids, or with those in the file at a `Path`."""
        self.count(node_type)
        with self.engine.ranks.together():
            return None if ids is None else find_nodes(ids, node_type, self.index_of(node_type))

    def ids(self, node_type: NodeType, numbers: np.ndarray | None = None) -> pa.Array:
        """The reverse of `find`."""
        numbers = np.arange(self.count(node_type)) if numbers is None else numbers
        ids = self.engine.dataset.ids.get(node_type)
        return pa.array(numbers) if ids is None else ids.take(numbers)

    def count(self, node_type: NodeType) -> int:
        if node_type not in (nodes := self.engine.graph.schema.nodes):
            raise HetaError(f"There is no node type {node_type!r}. {choices(node_type, nodes)}")
        return nodes[node_type].count

    def answer(self, cases: Any, details: bool, vectors: bool = False) -> Answer:
        found = self._predict(self.find(self.target, cases), details, vectors)
        columns = {"id": self.ids(self.target, found.ids), **self.engine.task.table(found, details)}
        return Answer(found, iter([columns]), found.ids)

    def top(self, cases: Any, length: int) -> Answer:
        raise HetaError(f"--top ranks links, and the task of this run is {self.engine.task.name}. Leave it out.")

    def vectors(self, node_type: NodeType, numbers: np.ndarray | None) -> np.ndarray | None:
        """On rank 0."""
        if numbers is None:
            return self._vectors(node_type, np.arange(self.count(node_type)))
        distinct, places = np.unique(numbers, return_inverse=True)
        vectors = self._vectors(node_type, distinct)
        return None if vectors is None else vectors[places]

    def _vectors(self, node_type: NodeType, ids: np.ndarray) -> np.ndarray | None:
        if node_type == self.target:
            return self.engine.predict(ids, vectors=True).vectors
        return self.engine.inference.vectors(node_type, ids)

    def _predict(self, numbers: np.ndarray | None, details: bool, vectors: bool) -> Predictions:
        if numbers is None:
            return self.engine.predict(vectors=vectors, details=details)
        distinct, places = np.unique(numbers, return_inverse=True)
        return self.engine.predict(distinct, vectors=vectors, details=details).at(places)
