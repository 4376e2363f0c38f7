"""R-GCN (Schlichtkrull et al., 2018), in the form that OGB's baseline has."""

import torch.nn.functional as F
from torch import Tensor, nn
from torch_geometric.nn import SAGEConv

from heta_pyg import HGNN, ModelSpec
from heta_pyg.sampling.blocks import Block

from .normed import Normed


class RGCN(HGNN):
    """For each relation a bias-free linear map of the neighbors' mean, plus a linear map of the node for its type."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, conv=_mean_of_neighbors)


class NormedRGCN(Normed):
    """For the rows of tables: each is mapped on its own before any mean is taken, and a head has a hidden layer."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, F.relu, conv=_mean_of_neighbors, head=True)
        self.before_head = nn.Linear(spec.hidden, spec.hidden)

    def after_layer(self, h: dict[str, Tensor], block: Block) -> dict[str, Tensor]:
        return {node_type: rows.relu() for node_type, rows in super().after_layer(h, block).items()}

    def classify(self, h: Tensor, block: Block) -> Tensor:
        return self.head(self.before_head(h).relu())


def _mean_of_neighbors(relation: object, sizes: tuple[int, int], width: int) -> SAGEConv:
    return SAGEConv(sizes, width, root_weight=False, bias=False)
