"""Time an everyday PyG script, with PyG's `HeteroConv` and `NeighborLoader` or with ours. It also runs under torchrun.

PyG's loader needs torch_sparse or pyg-lib.
"""

import argparse
from importlib import import_module
from itertools import chain, repeat
from typing import Any

import torch
import torch.nn.functional as F
from torch_geometric.nn import GATv2Conv, Linear, SAGEConv

from scripts.benchmarks.peers.workload import BATCH, EMBED, FANOUTS, HEADS, HIDDEN, LR, TARGET, report


def make_conv(kind: str, width: int) -> torch.nn.Module:
    return SAGEConv(width, HIDDEN) if kind == "sage" else GATv2Conv(width, HIDDEN // HEADS, HEADS, add_self_loops=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", help="a saved HeteroData")
    parser.add_argument("library", choices=["pyg", "ours"])
    parser.add_argument("--conv", choices=["sage", "gatv2"], default="sage")
    parser.add_argument("--steps", type=int, default=8, help="steps to time, after a warm-up")
    arguments = parser.parse_args()
    names = ("heta_pyg",) * 2 if arguments.library == "ours" else ("torch_geometric.nn", "torch_geometric.loader")
    layers, loaders = map(import_module, names)
    torch.manual_seed(0)
    data = torch.load(arguments.graph, weights_only=False)
    for store in data.node_stores:
        if "x" not in store:
            store.x = torch.randn(store.num_nodes, EMBED)
    convs = torch.nn.ModuleList(
        layers.HeteroConv({r: make_conv(arguments.conv, width) for r in data.edge_types}) for width in (EMBED, HIDDEN)
    )
    head = Linear(HIDDEN, int(data[TARGET].y.max()) + 1)
    optimizer = torch.optim.Adam([*convs.parameters(), *head.parameters()], LR)

    def step(batch: Any) -> int:
        x, seeds = batch.x_dict, batch[TARGET].batch_size
        for conv in convs:
            x = {node_type: rows.relu() for node_type, rows in conv(x, batch.edge_index_dict).items()}
        optimizer.zero_grad()
        F.cross_entropy(head(x[TARGET][:seeds]), batch[TARGET].y[:seeds]).backward()
        optimizer.step()
        return batch.num_nodes

    loader = loaders.NeighborLoader(data, FANOUTS, (TARGET, data[TARGET].train_mask), batch_size=BATCH, shuffle=True)
    report(chain.from_iterable(repeat(loader)), step, arguments.steps)


if __name__ == "__main__":
    main()
