"""What the DGL peers share."""

from typing import Any

import dgl
import dgl.function as fn
import torch
from dgl.nn import GATConv, HeteroGraphConv, NodeEmbedding

from scripts.benchmarks.peers.workload import EMBED, HEADS, TARGET


class MeanThenLinear(torch.nn.Linear):
    """DGL's quickest order on this work. Its own `GraphConv` projects every source first, in about twice the time."""

    def forward(self, block: Any, x: tuple[Any, Any]) -> Any:  # type: ignore[override]
        with block.local_scope():
            block.srcdata["h"] = x[0]
            block.update_all(fn.copy_u("h", "m"), fn.mean("m", "h"))
            return super().forward(block.dstdata["h"])


class Layer(torch.nn.Module):
    def __init__(self, graph: Any, dim_in: int, dim_out: int, model: str = "rgcn") -> None:
        super().__init__()

        def conv() -> torch.nn.Module:
            if model == "rgat":
                return GATConv(dim_in, dim_out // HEADS, HEADS, allow_zero_in_degree=True)
            return MeanThenLinear(dim_in, dim_out, bias=False)

        self.conv = HeteroGraphConv({relation: conv() for relation in graph.etypes})
        self.roots = torch.nn.ModuleDict({t: torch.nn.Linear(dim_in, dim_out) for t in graph.ntypes})

    def forward(self, block: Any, x: dict[str, Any]) -> dict[str, Any]:
        return {t: h.flatten(1) + self.roots[t](x[t][: len(h)]) for t, h in self.conv(block, x).items() if len(h)}


def read_graph(path: str) -> tuple[Any, dict[str, Any]]:
    """The graph, and the target's attributes."""
    data = torch.load(path, weights_only=False)
    graph = dgl.heterograph({e: tuple(i) for e, i in data.edge_index_dict.items()}, data.num_nodes_dict)
    return graph, data[TARGET].to_dict()


def tables_for(graph: Any) -> dict[str, Any]:
    return {t: NodeEmbedding(graph.num_nodes(t), EMBED, t, torch.nn.init.normal_) for t in graph.ntypes if t != TARGET}
