"""R-GCN (Schlichtkrull et al., 2018), in the form that OGB's baseline has."""

from torch_geometric.nn import SAGEConv

from heta_pyg import HGNN, ModelSpec


class RGCN(HGNN):
    """For each relation a bias-free linear map of the neighbors' mean, plus a linear map of the node for its type."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, conv=lambda _, sizes, width: SAGEConv(sizes, width, root_weight=False, bias=False))
