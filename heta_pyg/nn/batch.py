"""What a model is called with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
from torch import Tensor

from heta_pyg.cache.rows import Input
from heta_pyg.data.pairs import Pairs
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.sampling.blocks import Block


@dataclass(frozen=True)
class Sample:
    """What one rank needs to turn seeds into vectors.

    Attributes:
        roots: For each type of seed, the ids of those whose vectors count on this rank. Each seed is on one rank.
        places: Where those are among the seeds of all ranks.
        x: The input rows of each type. Index them, as in `x[type][:]`, to get a tensor.
        input_ids: The nodes that those are.
        blocks: What each layer computes.
    """

    roots: NodeIds
    places: Mapping[NodeType, np.ndarray]
    x: dict[NodeType, Input]
    input_ids: Mapping[NodeType, np.ndarray]
    blocks: list[Block]

    @property
    def input_nodes(self) -> int:
        return sum(map(len, self.x.values()))


@dataclass(frozen=True)
class PairBatch:
    """One rank's share of a batch of pairs.

    Attributes:
        negatives: For links, the sorted nodes of each type that all true ends are set against.
        scorers: The ranks that have a share.
        seeds_by_rank: The seeds of each type, in the order of the ranks that have their vectors.
    """

    pairs: Pairs
    negatives: NodeIds
    scorers: Sequence[int]
    seeds_by_rank: NodeIds

    def rows(self, node_type: NodeType, ids: np.ndarray) -> np.ndarray:
        """The places of some seeds among those of all types."""
        before = sum(len(self.seeds_by_rank[t]) for t in takewhile(node_type.__ne__, self.seeds_by_rank))
        order = np.argsort(self.seeds_by_rank[node_type], kind="stable")
        return before + order[np.searchsorted(self.seeds_by_rank[node_type], ids, sorter=order)]

    def end_rows(self, end: int) -> np.ndarray:
        rows = np.empty(len(self.pairs), np.int64)
        for node_type, places in self.pairs.by_type(end):
            rows[places] = self.rows(node_type, self.pairs.triples[places, end])
        return rows


@dataclass(frozen=True)
class Batch(Sample):
    """One rank's share of a step.

    Attributes:
        seeds: The cases that the model answers for on this rank, which for nodes are their ids.
        y: What it should answer for them, as the task's loss takes it.
        size: The number of cases on all ranks together. Divide a summed loss by it.
        pairs: The nodes of those cases, if they are pairs.
    """

    seeds: np.ndarray
    y: Tensor
    size: int
    pairs: PairBatch | None = None
