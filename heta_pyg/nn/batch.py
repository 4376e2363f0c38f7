"""What a model is called with."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from heta_pyg.data.schema import NodeType
from heta_pyg.nn.aggregate import Input
from heta_pyg.sampling.blocks import Block


@dataclass(frozen=True)
class Batch:
    """One rank's share of a step.

    Attributes:
        seeds: The ids of the nodes that the model returns logits for on this rank. Each seed is on one rank.
        y: Their labels.
        size: The number of seeds on all ranks together. Divide a summed loss by it.
        x: The input rows of each type. Index them, as in `x[type][:]`, to get a tensor.
        input_ids: The nodes that those are.
        blocks: What each layer computes.
    """

    seeds: np.ndarray
    y: Tensor
    size: int
    x: dict[NodeType, Input]
    input_ids: Mapping[NodeType, np.ndarray]
    blocks: list[Block]

    @property
    def input_nodes(self) -> int:
        return sum(map(len, self.x.values()))
