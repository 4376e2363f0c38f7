"""R-GAT (Busbridge et al., 2019), with a softmax within each relation."""

import torch.nn.functional as F
from torch_geometric.nn import GATConv

from heta_pyg import HGNN, ModelSpec


class RGAT(HGNN):
    """A `GATConv` for each relation, plus a linear map of the node for its type, and a linear head."""

    def __init__(self, spec: ModelSpec) -> None:
        channels = spec.head_width(spec.hidden)
        super().__init__(
            spec, lambda _, sizes, __: GATConv(sizes, channels, spec.heads, add_self_loops=False), head=True
        )


class MLPerfRGAT(HGNN):
    """MLPerf's R-GAT for IGBH: one weight for both ends of an edge, leaky ReLU, and no map of the node itself."""

    def __init__(self, spec: ModelSpec) -> None:
        spec.common_width()
        channels = spec.head_width(spec.hidden)
        super().__init__(
            spec,
            conv=lambda _, sizes, __: GATConv(sizes[0], channels, spec.heads, add_self_loops=False),
            root=False,
            head=True,
            activation=F.leaky_relu,
        )
