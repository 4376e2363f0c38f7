"""The Heterogeneous Graph Transformer (Hu et al., 2020), in the form of PyG's `HGTConv`."""

import torch

from heta_pyg import HGNN, ModelSpec
from heta_pyg.nn.hgt_layer import HGTLayer

from .normed import Normed


class HGT(HGNN):
    """Layers of `HGTConv`, whose softmax spans all relations into a node, and a linear head."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, layer=HGTLayer, head=True)


class NormedHGT(Normed):
    """As the paper has it, and HGB: a map of each type's inputs comes first, and a layer norm follows each layer."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, torch.tanh, layer=HGTLayer, head=True)
