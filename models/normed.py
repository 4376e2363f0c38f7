"""What the normed forms of the models share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from heta_pyg import HGNN, ModelSpec
from heta_pyg.cache.rows import Input
from heta_pyg.nn.keyed import KeyedModules
from heta_pyg.nn.linear import Linear
from heta_pyg.sampling.blocks import Block


class Normed(HGNN):
    """A map of each type's inputs and then `after_inputs` come first, and a layer norm follows each layer."""

    def __init__(self, spec: ModelSpec, after_inputs: Callable[[Tensor], Tensor], **layers: Any) -> None:
        super().__init__(replace(spec, in_channels=dict.fromkeys(spec.in_channels, spec.hidden)), **layers)
        self.after_inputs = after_inputs
        self.inputs = KeyedModules({t: Linear(width, spec.hidden) for t, width in spec.in_channels.items()})
        self.norms = nn.ModuleList(
            KeyedModules({node_type: nn.LayerNorm(spec.hidden) for node_type in spec.in_channels}) for _ in self.layers
        )

    def run_layer(self, h: Mapping[str, Input], block: Block) -> dict[str, Tensor]:
        if block.layer == 0:
            h = {node_type: self.after_inputs(self.inputs[node_type](rows)) for node_type, rows in h.items()}
        return super().run_layer(h, block)

    def after_layer(self, h: dict[str, Tensor], block: Block) -> dict[str, Tensor]:
        norms = self.norms[block.layer]
        assert isinstance(norms, KeyedModules)
        return {node_type: self.dropout(norms[node_type](rows), block, node_type) for node_type, rows in h.items()}
