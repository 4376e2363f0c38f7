"""The Heterogeneous Graph Transformer (Hu et al., 2020), in the form of PyG's `HGTConv`."""

from heta_pyg import HGNN, ModelSpec
from heta_pyg.nn.hgt_layer import HGTLayer


class HGT(HGNN):
    """Layers of `HGTConv`, whose softmax spans all relations into a node, and a linear head."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, layer=HGTLayer, head=True)
