"""Ranking a link's true end among all candidates, and the scores that follow from such ranks."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.pairs import DESTINATION, Pairs, distinct
from heta_pyg.data.schema import NodeType, Schema
from heta_pyg.kernels.csc import expand

# The scores of one chunk of questions against all candidates, unless a single question has more.
CHUNK_SCORES = 1 << 26
_FEWEST_ROWS_AT_ONCE = 256
_CACHED_SCORES = 1 << 22


class StatedLinks:
    """Finds the candidates that the data already links to a node."""

    def __init__(self, pairs: Pairs, schema: Schema) -> None:
        self._schema, self._base = schema, pairs.key_base(schema)
        self._sorted = cache(lambda known_end: distinct(pairs.keys(schema, known_end)))

    def beside(self, questions: Pairs, end: int) -> tuple[np.ndarray, np.ndarray]:
        """For each link that has a question's relation and other end: the question's place, and the node at `end`."""
        rows, places = expand(*self._bounds(questions, end))
        return rows, self._sorted(DESTINATION - end)[places] % self._base

    def count_beside(self, questions: Pairs, end: int) -> np.ndarray:
        starts, stops = self._bounds(questions, end)
        return stops - starts

    def _bounds(self, questions: Pairs, end: int) -> tuple[np.ndarray, np.ndarray]:
        known_end = DESTINATION - end
        keys, first = self._sorted(known_end), questions.keys(self._schema, known_end) - questions.triples[:, end]
        return np.searchsorted(keys, first), np.searchsorted(keys, first + self._base)


def chunks_by_type(questions: Pairs, end: int, schema: Schema) -> Iterator[tuple[NodeType, np.ndarray]]:
    """The type of the candidates for `end`, and the places of as many questions as can be scored at once."""
    for node_type, places in questions.by_type(end):
        count = max(1, schema.nodes[node_type].count)
        size = max(1, min(CHUNK_SCORES // count, max(_FEWEST_ROWS_AT_ONCE, _CACHED_SCORES // count)))
        for start in range(0, len(places), size):
            yield node_type, places[start : start + size]


def equal_rows(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that repeat an earlier one, and for each the first of its kind."""
    _, groups, sizes = np.unique(vectors[:, 0], return_inverse=True, return_counts=True)
    alike = np.flatnonzero(sizes[groups] > 1)
    as_bytes = vectors[alike].view(f"V{vectors.shape[1] * vectors.itemsize}")[:, 0]
    _, firsts, groups = np.unique(as_bytes, return_index=True, return_inverse=True)
    originals = alike[firsts[groups]]
    is_repeat = originals != alike
    return alike[is_repeat], originals[is_repeat]


def leave_out(scores: Tensor, rows: np.ndarray, candidates: np.ndarray) -> Tensor:
    """Put these last, in place."""
    places = torch.from_numpy(rows * scores.shape[1] + candidates).to(scores.device)
    return scores.view(-1).index_fill_(0, places, -torch.inf).view_as(scores)


def mean_ranks(others: Tensor, own: Tensor) -> Tensor:
    """1, plus the others that score above `own`, plus half of those that tie with it. Overwrites `others`."""
    is_exact = others.shape[1] < 2**24
    above_less_below = others.sub_(own).sign_().sum(1, dtype=None if is_exact else torch.float64)
    return 1 + (others.shape[1] + above_less_below.cpu().double()) / 2


def list_score(metric: str, length: int, lists: np.ndarray, ranks: np.ndarray) -> float:
    """`recall` or `ndcg` of the first `length` candidates, as the mean over the lists.

    Args:
        lists: For each wanted candidate, a number for the list that should have it.
        ranks: Its rank among the unwanted ones.
    """
    order = np.lexsort((ranks, lists))
    _, starts, numbers, sizes = np.unique(lists[order], return_index=True, return_inverse=True, return_counts=True)
    wanted_before = np.arange(len(order)) - starts[numbers]

    def gain(places: np.ndarray) -> np.ndarray:
        return np.bincount(numbers, (places <= length) / (np.log2(1 + places) if metric == "ndcg" else 1))

    found = gain(ranks[order] + wanted_before)
    return float(np.mean(found / (gain(1.0 + wanted_before) if metric == "ndcg" else sizes)))
