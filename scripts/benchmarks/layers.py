"""PyG's time over ours for two of each layer, forward and backward, on three random relations. Prints JSON."""

import json
import statistics
import time
from collections.abc import Callable
from types import ModuleType

import torch
import torch_geometric.nn as pyg

import heta_pyg

RELATIONS = [("a", "r", "b"), ("b", "s", "a"), ("b", "t", "b")]
METADATA, WIDTH, EDGE_WIDTH = (["a", "b"], RELATIONS), 64, 8
# The nodes of a type, the edges of a relation, and the repeats.
SIZES = ((30, 100, 60), (500, 2_000, 30), (2_000, 8_000, 12), (20_000, 200_000, 3))
ATTENTION = (WIDTH, WIDTH), WIDTH // 4, 4
CONVS: dict[str, Callable[[], torch.nn.Module]] = {
    "SAGEConv": lambda: pyg.SAGEConv(WIDTH, WIDTH),
    "SAGEConv, normalize": lambda: pyg.SAGEConv(WIDTH, WIDTH, normalize=True),
    "GATConv, dropout": lambda: pyg.GATConv(*ATTENTION, add_self_loops=False, dropout=0.2),
    "GATConv, edge_dim": lambda: pyg.GATConv(*ATTENTION, add_self_loops=False, edge_dim=EDGE_WIDTH),
    "GATv2Conv": lambda: pyg.GATv2Conv(*ATTENTION, add_self_loops=False),
    "TransformerConv": lambda: pyg.TransformerConv(*ATTENTION),
}


def layer(name: str, library: ModuleType) -> torch.nn.Module:
    if name == "HGTConv":
        return library.HGTConv(WIDTH, WIDTH, METADATA, heads=4)
    if name == "to_hetero":
        return library.to_hetero(pyg.GraphSAGE(WIDTH, WIDTH, num_layers=1), METADATA)
    return library.HeteroConv({relation: CONVS[name]() for relation in RELATIONS})


def ratio(name: str, nodes: int, edges: int, repeats: int) -> float:
    x = {node_type: torch.randn(nodes, WIDTH) for node_type in METADATA[0]}
    index = {relation: torch.randint(nodes, (2, edges)) for relation in RELATIONS}
    more = {"edge_attr_dict": {r: torch.randn(edges, EDGE_WIDTH) for r in RELATIONS}} if "edge_dim" in name else {}
    models = [[layer(name, library) for _ in range(2)] for library in (pyg, heta_pyg)]
    seconds: tuple[list[float], list[float]] = [], []
    for _ in range(1 + repeats):
        for (first, second), times in zip(models, seconds, strict=True):
            start = time.perf_counter()
            h = {node_type: rows.relu() for node_type, rows in first(x, index, **more).items()}
            sum(rows.sum() for rows in second(h, index, **more).values()).backward()
            times.append(time.perf_counter() - start)
    return statistics.median(seconds[0][1:]) / statistics.median(seconds[1][1:])


if __name__ == "__main__":
    torch.manual_seed(0)
    names = *CONVS, "HGTConv", "to_hetero"
    print(json.dumps({"ratios": {name: {size[1]: ratio(name, *size) for size in SIZES} for name in names}}))
