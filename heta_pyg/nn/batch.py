"""What a model is called with."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.nn.aggregate import Input
from heta_pyg.sampling.blocks import Block


@dataclass(frozen=True)
class Sample:
    """What one rank needs to turn seeds into vectors.

    Attributes:
        roots: For each type of seed, the ids of those whose vectors count on this rank. Each seed is on one rank.
        x: The input rows of each type. Index them, as in `x[type][:]`, to get a tensor.
        input_ids: The nodes that those are.
        blocks: What each layer computes.
    """

    roots: NodeIds
    x: dict[NodeType, Input]
    input_ids: Mapping[NodeType, np.ndarray]
    blocks: list[Block]

    @property
    def input_nodes(self) -> int:
        return sum(map(len, self.x.values()))


@dataclass(frozen=True)
class Batch(Sample):
    """One rank's share of a step.

    Attributes:
        seeds: The ids of the nodes that the model answers for on this rank.
        y: What it should answer for them, as the task's loss takes it.
        size: The number of seeds on all ranks together. Divide a summed loss by it.
    """

    seeds: np.ndarray
    y: Tensor
    size: int
