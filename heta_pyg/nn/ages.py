"""What a layer sees of time."""

from torch import Tensor, nn

from heta_pyg.data.schema import NodeType
from heta_pyg.kernels.times import AGE_WIDTH
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.keyed import KeyedModules
from heta_pyg.nn.spec import ModelSpec
from heta_pyg.sampling.blocks import Block


class AgeTerms(nn.Module):
    """Adds to a layer's output a linear map of the node's own age, and for each relation one of its neighbors' number
    and of their mean code of age.
    """

    def __init__(self, spec: ModelSpec, index: int, width: int) -> None:
        super().__init__()

        def linear(name: object) -> nn.Module:
            with spec.seeded(index, "ages", name):
                return nn.Linear(AGE_WIDTH, width, bias=False)

        self.of_nodes = KeyedModules({node_type: linear(node_type) for node_type in spec.in_channels})
        self.of_neighbors = KeyedModules({relation: linear(relation) for relation in spec.relations})
        self.agg_all = AggAll(spec.relations)

    def forward(self, h: dict[NodeType, Tensor], block: Block) -> dict[NodeType, Tensor]:
        dtype, h = next(self.parameters()).dtype, dict(h)
        partials = {r: self.of_neighbors[r](codes.to(dtype)) for r, codes in block.neighbor_ages.items()}
        own = {node_type: self.of_nodes[node_type](codes.to(dtype)) for node_type, codes in block.own_ages.items()}
        for node_type, term in (*self.agg_all.on_block(block, partials).items(), *own.items()):
            h[node_type] = h[node_type] + term
        return h
