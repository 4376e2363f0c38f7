"""A run's best model of edges, answering for any pairs and finding a node's best new links."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from heta_pyg.data.pairs import DESTINATION, RELATION, SOURCE, Pairs, short_names
from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.cases import find_pairs
from heta_pyg.errors import HetaError
from heta_pyg.tasks.links import Links
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.task import Columns, named
from heta_pyg.training.answering import Answer, Answering
from heta_pyg.training.engine import Engine
from heta_pyg.training.pair_inference import ALL_LINKS, PairInference

_ROWS_AT_ONCE = 1 << 20


class PairAnswering(Answering):
    def __init__(self, engine: Engine, inference: PairInference) -> None:
        super().__init__(engine)
        self.inference, self.own = inference, inference.cases.pairs
        inference.keep_vectors()

    def answer(self, cases: Any, details: bool, vectors: bool = False) -> Answer:
        pairs = self.own if cases is None else self._find(cases, with_one_end=False)
        numbers = np.arange(len(pairs)) if cases is None else self.inference.cases.index.find(pairs)
        task = self.engine.task.about(numbers)
        found = self.inference.answer(task, pairs, numbers, None, details)
        return Answer(found, iter([self._named(pairs) | task.table(found, details)]))

    def top(self, cases: Any, length: int) -> Answer:
        if not isinstance(self.engine.task, Links):
            return super().top(cases, length)
        if not isinstance(length, Integral) or length < 1:
            raise HetaError(f"--top is {length!r}. Give a whole number above 0.")
        questions = self._every_source() if cases is None else self._find(cases, with_one_end=True)
        best, scores = self.inference.top(questions, length)
        found = Predictions(np.arange(len(questions)), values=scores, pairs=questions.triples, best=best)
        return Answer(found, self._lists(questions, best, scores))

    def _vectors(self, node_type: NodeType, ids: np.ndarray) -> np.ndarray | None:
        """Those that the decoder reads, with all stated links carrying messages."""
        view = self.inference.view(ALL_LINKS)
        if node_type not in self.own.node_types:
            return view.inference.vectors(node_type, ids)
        view.compute({node_type: ids})
        rows = view.of(node_type) if len(ids) == self.count(node_type) else view.of(node_type)[ids]
        return rows.astype(np.float32, copy=False) if self.engine.rank == 0 else None

    def _find(self, cases: Any, with_one_end: bool) -> Pairs:
        with self.engine.ranks.together():
            return find_pairs(cases, self.own.relations, self.index_of, with_one_end)

    def _every_source(self) -> Pairs:
        counts = [self.count(relation[0]) for relation in self.own.relations]
        triples = np.full((sum(counts), 3), -1, np.int64)
        triples[:, SOURCE] = np.concatenate(list(map(np.arange, counts)))
        triples[:, RELATION] = np.repeat(np.arange(len(counts)), counts)
        return Pairs(self.own.relations, triples)

    def _lists(self, questions: Pairs, best: np.ndarray, scores: np.ndarray) -> Iterator[Columns]:
        step = max(1, _ROWS_AT_ONCE // max(1, best.shape[1]))
        for start in range(0, max(1, len(questions)), step):
            rows, places = np.nonzero(scores[start : start + step] > -np.inf)
            rows += start
            triples = np.where(questions.triples[rows] < 0, best[rows, places, None], questions.triples[rows])
            yield self._named(Pairs(questions.relations, triples)) | {"rank": places + 1, "score": scores[rows, places]}

    def _named(self, pairs: Pairs) -> Columns:
        src, dst = (
            pa.DictionaryArray.from_arrays(pairs.triples[:, end] + pairs.for_each(firsts), ids)
            for end, (firsts, ids) in self._ids_by_end.items()
        )
        relations = named(pairs.triples[:, RELATION], tuple(short_names(pairs.relations)))
        return {"src": src, "relation": relations, "dst": dst}

    @cached_property
    def _ids_by_end(self) -> dict[int, tuple[list[int], pa.Array]]:
        """The ids of all types at that end in a row, and where each relation's begin."""
        by_end = {}
        for end in (SOURCE, DESTINATION):
            node_types = dict.fromkeys(relation[end] for relation in self.own.relations)
            arrays = [self.ids(node_type) for node_type in node_types]
            if len({array.type for array in arrays}) > 1:
                arrays = [array.cast(pa.large_string()) for array in arrays]
            firsts = dict(zip(node_types, np.cumsum([0, *map(len, arrays)]).tolist(), strict=False))
            by_end[end] = [firsts[relation[end]] for relation in self.own.relations], pa.concat_arrays(arrays)
        return by_end
