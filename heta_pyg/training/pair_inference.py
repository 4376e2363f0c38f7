"""Answering for pairs of nodes. No pair is part of its own input."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.pairs import DESTINATION, RELATION, SOURCE, Pairs, distinct, find_sorted, places_by_value
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.devices import send
from heta_pyg.files import new_matrix
from heta_pyg.kernels.hashing import hash_each, key_of
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.tasks.cases import PairCases
from heta_pyg.tasks.links import Links
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.ranking import chunks_by_type, equal_rows, leave_out
from heta_pyg.tasks.task import Task
from heta_pyg.training.answers import Answers
from heta_pyg.training.inference import Inference

# A view is the graph that a pair is answered on. A case that carries messages is in a fold, whose view lacks it.
FOLDS = 8
AS_IN_TRAINING, ALL_LINKS = -1, -2
_PAIRS_AT_ONCE, _RANKED_AT_ONCE = 1 << 15, 1 << 12


class Vectors:
    """The prepared vectors of one view, each computed when it is first needed. All ranks have all of them."""

    def __init__(self, inference: Inference, fanout: Sequence[int] | None) -> None:
        self.inference, self.fanout, self.store = inference, fanout, inference.feed.store
        assert inference.model.pair_head is not None
        self.head = inference.model.pair_head
        self._rows: dict[NodeType, np.ndarray] = {}
        self._done: dict[NodeType, np.ndarray] = {}
        self._on_device = cache(lambda node_type: torch.from_numpy(self._rows[node_type]).to(self.store.device))
        self._equal_rows = cache(self._find_equal_rows)

    def compute(self, nodes: NodeIds) -> None:
        """For sorted nodes. Every rank must call this."""
        for node_type, ids in nodes.items():
            if node_type not in self._rows:
                count, dtype = self._count(node_type), torch.zeros(0, dtype=self.store.dtype).numpy().dtype
                self._rows[node_type] = new_matrix(self.inference.scratch, (count, self.head.width), dtype)
                self._done[node_type] = np.zeros(count, bool)
            lacking = ids[~self._done[node_type][ids]]
            for own, _, vectors in self.inference.run(lacking, self.fanout, node_type) if len(lacking) else ():
                for sent, rows in self.store.ranks.gather([torch.from_numpy(own), vectors.cpu()]):
                    if sent is not None and rows is not None and len(sent):
                        self._rows[node_type][sent.numpy()] = rows.numpy()
            self._done[node_type][lacking] = True

    def compute_all(self, node_types: Sequence[NodeType]) -> None:
        self.compute({node_type: np.arange(self._count(node_type)) for node_type in node_types})

    def of(self, node_type: NodeType) -> np.ndarray:
        return self._rows[node_type]

    @torch.no_grad()
    def outputs(self, pairs: Pairs) -> Tensor:
        return self.head.decoder(self._at(pairs, SOURCE), self._relations(pairs), self._at(pairs, DESTINATION))

    @torch.no_grad()
    def scores(self, pairs: Pairs, end: int, node_type: NodeType) -> Tensor:
        """Of all nodes of a type, as one end of these pairs."""
        known = self._at(pairs, DESTINATION - end)
        queries = self.head.decoder.queries(known, self._relations(pairs), end == SOURCE)
        scores = queries @ self._on_device(node_type).T
        # A matrix product rounds some columns differently from others, and equal vectors must tie.
        repeats, originals = self._equal_rows(node_type)
        if len(repeats):
            scores.index_copy_(1, repeats, scores.index_select(1, originals))
        return scores

    def _find_equal_rows(self, node_type: NodeType) -> list[Tensor]:
        return [send(torch.from_numpy(rows), self.store.device) for rows in equal_rows(self._rows[node_type])]

    def _count(self, node_type: NodeType) -> int:
        return self.store.placement.plan.schema.nodes[node_type].count

    def _at(self, pairs: Pairs, end: int) -> Tensor:
        rows = torch.empty(len(pairs), self.head.width, dtype=self.store.dtype)
        for node_type, places in pairs.by_type(end):
            rows.numpy()[places] = self._rows[node_type][pairs.triples[places, end]]
        return rows.to(self.store.device)

    def _relations(self, pairs: Pairs) -> Tensor:
        return torch.from_numpy(pairs.triples[:, RELATION].astype(np.int64)).to(self.store.device)


class PairInference:
    """Every rank must make the same calls.

    Args:
        inference: On the graph of training.
        on_all_links: Makes one on the graph with the held-out links too.
    """

    def __init__(self, cases: PairCases, inference: Inference, on_all_links: Callable[[], Inference]) -> None:
        self.cases, self.inference, self._on_all_links = cases, inference, cache(on_all_links)
        self.ranks, self._has_layers = inference.feed.store.ranks, any(inference.feed.sampler.plan.layers)
        self._kept: dict[tuple[int, ...], Vectors] | None = None
        self._hidden = cache(self._hidden_in)

    def keep_vectors(self) -> None:
        """Promise that the model will not change, so that what one answer computes can serve the next."""
        self._kept = {}

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        """The same promise, for one block."""
        before, self._kept = self._kept, {} if self._kept is None else self._kept
        try:
            yield
        finally:
            self._kept = before

    def view(self, number: int, fanout: Sequence[int] | None = None) -> Vectors:
        number = number if self._has_layers else AS_IN_TRAINING
        kept, key = self._kept if number < 0 and self._kept is not None else {}, (number, *(fanout or ()))
        if key not in kept:
            inference = self._on_all_links() if number == ALL_LINKS else self.inference
            kept[key] = Vectors(inference.kept(self._hidden(number) if number >= 0 else None), fanout)
        return kept[key]

    def predict(self, task: Task, cases: np.ndarray, fanout: Sequence[int] | None, details: bool) -> Predictions:
        """For sorted cases of the data. Links that a split is scored on are ranked too."""
        with self._unchanged():
            found = replace(
                self.answer(task.about(cases), self.cases.pairs.take(cases), cases, fanout, details), ids=cases
            )
            return replace(found, **self._rank(task, cases, fanout)) if isinstance(task, Links) else found

    def answer(
        self, task: Task, pairs: Pairs, cases: np.ndarray, fanout: Sequence[int] | None, details: bool
    ) -> Predictions:
        """For any pairs, whose numbers among the data's `cases` are given, or -1. `task` is `about` those."""
        places, dtype = np.arange(len(pairs)), self.inference.feed.store.dtype
        blank = task.answer(torch.zeros(0, task.outputs, dtype=dtype), places[:0], details)
        answers = Answers(self.ranks, places, blank, self.inference.scratch, ())
        for number, some in places_by_value(self._views(cases)):
            vectors = self.view(number, fanout)
            vectors.compute(pairs.take(some).nodes())
            for own in self._shares(some, _PAIRS_AT_ONCE):
                answers.add(own, task.answer(vectors.outputs(pairs.take(own)).cpu(), own, details))
        return Predictions(places, pairs=pairs.triples, **answers.arrays)

    def _rank(self, task: Links, cases: np.ndarray, fanout: Sequence[int] | None) -> dict[str, np.ndarray]:
        blank = {"ranks": torch.zeros(0, 2, dtype=torch.float64), "losses": torch.zeros(0, dtype=torch.float64)}
        answers = Answers(self.ranks, cases, blank, self.inference.scratch, ())
        for array in answers.arrays.values():
            array[:] = np.nan
        ranked = cases[find_sorted(distinct(np.concatenate(list(task.scored.values()))), cases) >= 0]
        for number, places in places_by_value(self._views(ranked)):
            vectors = self.view(number, fanout)
            vectors.compute_all(self.cases.roots)
            for own in self._shares(ranked[places], _RANKED_AT_ONCE):
                answers.add(own, task.rank(own, vectors.scores))
        return answers.arrays

    def top(self, questions: Pairs, length: int) -> tuple[np.ndarray, np.ndarray]:
        """For pairs with one end at -1: the best nodes that the data does not link there, and their scores.

        Both are `[questions, length]`. Where too few nodes are left, the scores end in minus infinity.
        """
        vectors, schema = self.view(ALL_LINKS), self.cases.schema
        length = min(length, max(schema.nodes[node_type].count for node_type in self.cases.roots))
        blank = partial(_no_candidates, length=length, dtype=self.inference.feed.store.dtype)
        answers = Answers(self.ranks, np.arange(len(questions)), blank(0), self.inference.scratch, ())
        for end in (DESTINATION, SOURCE):
            places = np.flatnonzero(questions.triples[:, end] < 0)
            vectors.compute_all([node_type for node_type, _ in questions.take(places).by_type(end)])
            vectors.compute(questions.take(places).nodes_at(DESTINATION - end))
            for own in self._shares(places, max(1, _RANKED_AT_ONCE * 256 // max(length, 256))):
                found, asked = blank(len(own)), questions.take(own)
                for node_type, rows in chunks_by_type(asked, end, schema):
                    scores = vectors.scores(asked.take(rows), end, node_type)
                    scores = leave_out(scores, *self.cases.stated.beside(asked.take(rows), end))
                    best = scores.topk(min(length, scores.shape[1]))
                    found["scores"][rows, : best.values.shape[1]] = best.values.cpu()
                    found["nodes"][rows, : best.values.shape[1]] = best.indices.cpu()
                answers.add(own, found)
        return answers.arrays["nodes"], answers.arrays["scores"]

    def _shares(self, items: np.ndarray, size: int) -> Iterator[np.ndarray]:
        """This rank's share of each round, in which every rank that scores takes up to `size` items."""
        sampler = self.inference.feed.sampler
        size *= len(sampler.scorers)
        return (sampler.share_to_score(items[start : start + size]) for start in range(0, len(items), size))

    def _views(self, cases: np.ndarray) -> np.ndarray:
        if not self._has_layers:
            return np.full(len(cases), AS_IN_TRAINING)
        views, known = np.full(len(cases), ALL_LINKS), cases[cases >= 0]
        views[cases >= 0] = np.where(self.cases.carry_messages[known], self._folds(known), AS_IN_TRAINING)
        return views

    def _folds(self, cases: np.ndarray) -> np.ndarray:
        return (hash_each(self.cases.links_by_id[cases], key_of("folds")) % np.uint64(FOLDS)).astype(np.int64)

    def _hidden_in(self, fold: int) -> Hidden:
        in_fold = np.flatnonzero(self._folds(np.arange(len(self.cases.pairs))) == fold)
        return Hidden.of(self.cases.pairs.take(in_fold), self.cases.families)


def _no_candidates(count: int, length: int, dtype: torch.dtype) -> dict[str, Tensor]:
    shape = count, length
    return {"nodes": torch.zeros(shape, dtype=torch.int64), "scores": torch.full(shape, -torch.inf, dtype=dtype)}
