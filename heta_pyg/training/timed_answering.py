"""A run's best model of nodes at times, answering for any node at any time."""

from typing import Any

import numpy as np

from heta_pyg.data.tables.cases import find_moments
from heta_pyg.data.times import Moments
from heta_pyg.errors import HetaError
from heta_pyg.training.answering import Answer, Answering
from heta_pyg.training.engine import Engine


class TimedAnswering(Answering):
    def __init__(self, engine: Engine, own: Moments) -> None:
        super().__init__(engine)
        self.own = own

    def answer(self, cases: Any, details: bool, vectors: bool = False) -> Answer:
        if cases is None and not len(self.own):
            raise HetaError("The data asks about no node at any time. Give --cases, with the columns id and time.")
        with self.engine.ranks.together():
            asked = (
                self.own if cases is None else find_moments(cases, self.target, self.index_of(self.target), self.own)
            )
        task = self.engine.task.about(np.arange(len(asked)) if cases is None else self.own.find(asked))
        found = self.engine.inference.answer(task, np.arange(len(asked)), asked, None, vectors, details)
        named = {"id": self.ids(self.target, asked.nodes), "time": asked.as_column()}
        return Answer(found, iter([named | task.table(found, details)]), asked.nodes)

    def _vectors(self, node_type: str, ids: np.ndarray) -> np.ndarray | None:
        """As of the data's last case, with all neighbors."""
        if not len(self.own):
            raise HetaError("The data has no case whose time the vectors could be of. Give --cases, and no --of.")
        moment, inference = self.own.times.max(keepdims=True), self.engine.inference
        if node_type != self.target:
            return inference.kept(time=moment).vectors(node_type, ids)
        asked, task = Moments(ids, moment.repeat(len(ids)), self.own.are_dates), self.engine.task
        return inference.answer(
            task.about(np.full(len(ids), -1)), np.arange(len(ids)), asked, None, True, False
        ).vectors
