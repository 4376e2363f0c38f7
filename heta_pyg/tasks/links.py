"""Whether an edge exists."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import torch
import torch.nn.functional as F
from torch import Tensor

from heta_pyg.data.datasets import given_negatives, ranks_by_ogb
from heta_pyg.data.labels import LINK, Labels
from heta_pyg.data.pairs import DESTINATION, RELATION, SOURCE, Pairs, distinct, find_sorted
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.errors import HetaError
from heta_pyg.kernels.hashing import drawn_below, hash_each, key_of, shuffled
from heta_pyg.tasks.cases import PairCases
from heta_pyg.tasks.figures import Bars, Figure
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.tasks.ranking import chunks_by_type, leave_out, list_score, mean_ranks
from heta_pyg.tasks.task import Columns, Task

# Ranking a case scores every candidate for both ends. Past this many scores, a fixed sample of a split is ranked.
SCORES_EACH_EPOCH, SCORES_AT_THE_END = 10**9, 5 * 10**10
# Scores all nodes of a type as one end of some pairs: `[pairs, nodes]`, which the caller may overwrite.
ScoresOf = Callable[[Pairs, int, NodeType], Tensor]
_ENDS = (DESTINATION, SOURCE)
_DRAWN_LENGTHS = (1, 3, 10, 30, 100)
_RECOMMENDING = {"decoder": "cosine", "dropout": 0.0}
_COMPLETING = {"decoder": "complex", "dropout": 0.3}


class Links(Task):
    """In training the model gives a row for each case's destination, and then one for each source. A row has the
    true end's score, and after it those of the negatives. To answer, it gives one score.
    """

    name = "links"
    kind = LINK
    metrics = ("mrr", "hits@K", "recall@K", "ndcg@K", "loss")
    cases: PairCases

    @classmethod
    def suits(cls, labels: Labels) -> bool:
        return labels.kind == cls.kind

    def read_labels(self) -> tuple[np.ndarray, np.ndarray]:
        if self.labels.pairs is None:
            raise HetaError(
                f"Links belong to a relation, and this data is about the nodes {self.target!r}. "
                f"Start from the original graph, with --target src:name:dst."
            )
        return np.ones(self.count, np.int8), np.ones(self.count, bool)

    def strata(self, values: np.ndarray) -> np.ndarray:
        return values

    def fit(self, training: np.ndarray) -> None:
        if self.settings.balance:
            raise HetaError("--balance weights classes, and the task here is links. Leave it out.")
        self.outputs = 1
        self._trivial: dict[bytes, Predictions] = {}

    def defaults(self) -> dict[str, Any]:
        """A cosine cannot tell relations apart, nor the two directions within one type."""
        relation, *others = self.cases.pairs.relations
        suited = _COMPLETING if others or relation[0] == relation[2] else _RECOMMENDING
        return super().defaults() | suited | {"negatives": 1024} | ({"fanout": ()} if self._rows_suffice() else {})

    def _rows_suffice(self) -> bool:
        """Whether layers would see only links that both ends' learned rows hold anyway. They then do harm."""
        schema = self.dataset.graph.schema
        has_other_relations = any(count and r not in self.cases.families for r, count in schema.edges.items())
        return not has_other_relations and all(schema.nodes[root].has_learned_rows for root in self.roots)

    def question(self) -> str:
        return "which links exist"

    def describe(self) -> str:
        return f"the links of {self.labels.title}, from {len(self.splits['train']):,} training links"

    def obstacle(self) -> str | None:
        return None

    def reported_metrics(self) -> tuple[str, ...]:
        lists = () if given_negatives(self.dataset) else ("recall@10", "ndcg@10")
        return "mrr", "hits@1", "hits@3", "hits@10", *lists, "loss"

    def negatives(self, cases: np.ndarray, count: int, key: tuple[Any, ...]) -> NodeIds:
        """For each type at an end of these cases: all its nodes if they are few, or else `count` draws of them."""
        pairs, nodes = self.cases.pairs.take(cases), self.cases.schema.nodes
        sizes = {node_type: nodes[node_type].count for end in _ENDS for node_type, _ in pairs.by_type(end)}
        return {
            t: np.arange(size) if size <= count else distinct(drawn_below(size, count, key_of(*key, "negatives", t)))
            for t, size in sizes.items()
        }

    def targets(self, cases: np.ndarray) -> Tensor:
        return torch.zeros(2 * len(cases), dtype=torch.int64)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="sum") / 2

    def answer(self, outputs: Tensor, cases: np.ndarray, details: bool) -> dict[str, Tensor]:
        return {"values": outputs[:, 0]}

    def rank(self, cases: np.ndarray, scores_of: ScoresOf) -> dict[str, Tensor]:
        """The fields `ranks` and `losses`. A loss is that of training, with all nodes as the negatives."""
        pairs, given = self.cases.pairs.take(cases), given_negatives(self.dataset)
        ranks, losses = torch.zeros(2, len(cases), 2, dtype=torch.float64)
        for column, end in enumerate(_ENDS):
            for node_type, places in chunks_by_type(pairs, end, self.cases.schema):
                some = pairs.take(places)
                scores = scores_of(some, end, node_type)
                own = scores.gather(1, torch.tensor(some.triples[:, end, None], dtype=torch.int64).to(scores.device))
                losses[places, column] = (scores.logsumexp(1) - own[:, 0]).cpu().double()
                if given and (rows := find_sorted(given.cases, cases[places])).min() >= 0:
                    others = torch.from_numpy(given.nodes[end][rows].astype(np.int64)).to(scores.device)
                    ranks[places, column] = ranks_by_ogb(own[:, 0].cpu(), scores.gather(1, others).cpu())
                else:
                    ranks[places, column] = mean_ranks(leave_out(scores, *self.cases.stated.beside(some, end)), own)
        return {"ranks": ranks, "losses": losses.mean(1)}

    def trivial(self, cases: np.ndarray, metric: str) -> Predictions:
        """The nodes that have the most training links in the relation come first."""
        if (key := cases.tobytes()) not in self._trivial:
            ranked = self.rank(cases, self._by_popularity())
            self._trivial[key] = Predictions(cases, **{name: rows.numpy() for name, rows in ranked.items()})
        return self._trivial[key]

    def rivals(self, cases: np.ndarray, metric: str) -> dict[str, Predictions]:
        """Where all nodes are about as popular, that order is worse than chance: held-out links are not counted."""
        pairs, nodes, given = self.cases.pairs.take(cases), self.cases.schema.nodes, given_negatives(self.dataset)
        counts = np.stack([pairs.for_each([nodes[r[end]].count for r in pairs.relations]) for end in _ENDS], axis=1)
        others = counts - np.stack([self.cases.stated.count_beside(pairs, end) for end in _ENDS], axis=1)
        others = np.full_like(counts, given.nodes[SOURCE].shape[1]) if given else others
        draws = hash_each(np.arange(others.size), key_of("chance")).reshape(others.shape)
        ranks = 1.0 + draws % (1 + others).astype(np.uint64)
        return super().rivals(cases, metric) | {
            "chance": Predictions(cases, ranks=ranks, losses=np.log(counts).mean(1))
        }

    def measure(self, metric: str, found: Predictions) -> float | None:
        assert found.ranks is not None
        name, _, length = metric.partition("@")
        if name in ("mrr", "hits"):
            return float(np.mean(found.ranks <= int(length) if length else 1 / found.ranks))
        pairs, schema = self.cases.pairs.take(found.ids), self.cases.schema
        keys, once = np.unique(pairs.keys(schema), return_index=True)
        return list_score(name, int(length), keys // pairs.key_base(schema), found.ranks[once, 0])

    def columns(self, found: Predictions, details: bool) -> Columns:
        assert found.values is not None
        is_stated = pa.array(np.ones(len(found.ids), np.int8), mask=~self.labelled[found.ids])
        return {"score": found.values, **({"label": is_stated} if details else {})}

    def figures(self, found: Predictions) -> list[Figure]:
        assert found.ranks is not None
        shares = [float(np.mean(found.ranks <= length)) for length in _DRAWN_LENGTHS]
        return [Bars("True ends among the first candidates", [f"hits@{k}" for k in _DRAWN_LENGTHS], shares)]

    def choose_scored(self) -> None:
        self.scored = {name: self._sample(cases, SCORES_AT_THE_END) for name, cases in self.splits.items()}
        self.scored["train"] = self._sample(self.splits["train"], SCORES_EACH_EPOCH)
        self.watched = self._sample(self.splits["val"], SCORES_EACH_EPOCH)
        if len(self.watched) < len(self.scored["val"]):
            self.notes.append(f"After each epoch, {self._sampled('val', self.watched)}.")
        for name in ("val", "test"):
            if len(self.scored[name]) < len(self.splits[name]):
                self.doubts.append(f"For the final scores, {self._sampled(name, self.scored[name])}.")

    def _sampled(self, split: str, sample: np.ndarray) -> str:
        return f"a fixed sample of {len(sample):,} of the {len(self.splits[split]):,} {split} links is ranked"

    def _sample(self, cases: np.ndarray, budget: int) -> np.ndarray:
        """All the links of some sources, so that their lists are whole."""
        pairs, nodes = self.cases.pairs.take(cases), self.cases.schema.nodes
        cost = pairs.for_each([nodes[src].count + nodes[dst].count for src, _, dst in pairs.relations])
        if cost.sum() <= budget:
            return cases
        sources = pairs.triples[:, SOURCE]
        by_source = np.bincount(sources, cost)
        order = shuffled(np.flatnonzero(by_source), key_of("ranked sample"))
        is_taken = np.zeros(len(by_source), bool)
        is_taken[order[: 1 + np.searchsorted(by_source[order].cumsum(), budget)]] = True
        return cases[is_taken[sources]]

    def _by_popularity(self) -> ScoresOf:
        from scipy.sparse import csr_array  # Slow to import, and only an evaluation needs it.

        training, schema = self.cases.pairs.take(self.splits["train"]), self.cases.schema
        shape, ones = (len(training.relations), training.key_base(schema)), np.ones(len(training), np.float32)
        counts = {e: csr_array((ones, (training.triples[:, RELATION], training.triples[:, e])), shape) for e in _ENDS}

        def scores_of(pairs: Pairs, end: int, node_type: NodeType) -> Tensor:
            relations, places = np.unique(pairs.triples[:, RELATION], return_inverse=True)
            seen = counts[end][relations].toarray()[:, : schema.nodes[node_type].count]
            return torch.from_numpy(np.log(seen + np.float32(0.5))[places])

        return scores_of
