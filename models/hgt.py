"""The Heterogeneous Graph Transformer (Hu et al., 2020), in the form of PyG's `HGTConv`."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor, nn

from heta_pyg import HGNN, ModelSpec
from heta_pyg.nn.aggregate import Input
from heta_pyg.nn.hgt_layer import HGTLayer
from heta_pyg.nn.keyed import KeyedModules
from heta_pyg.sampling.blocks import Block


class HGT(HGNN):
    """Layers of `HGTConv`, whose softmax spans all relations into a node, and a linear head."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, layer=HGTLayer, head=True)


class NormedHGT(HGT):
    """As the paper has it, and HGB: a map of each type's inputs comes first, and a layer norm follows each layer."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(replace(spec, in_channels=dict.fromkeys(spec.in_channels, spec.hidden)))
        self.inputs = KeyedModules({t: nn.Linear(width, spec.hidden) for t, width in spec.in_channels.items()})
        self.norms = nn.ModuleList(
            KeyedModules({node_type: nn.LayerNorm(spec.hidden) for node_type in spec.in_channels}) for _ in self.layers
        )

    def run_layer(self, h: Mapping[str, Input], block: Block) -> dict[str, Tensor]:
        if block.layer == 0:
            h = {node_type: self.inputs[node_type](rows[:]).tanh() for node_type, rows in h.items()}
        return super().run_layer(h, block)

    def after_layer(self, h: dict[str, Tensor], block: Block) -> dict[str, Tensor]:
        norms = self.norms[block.layer]
        assert isinstance(norms, KeyedModules)
        return {node_type: self.dropout(norms[node_type](rows), block, node_type) for node_type, rows in h.items()}
