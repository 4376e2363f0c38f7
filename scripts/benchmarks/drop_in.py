"""Time an everyday PyG script with PyG's `HeteroConv` and `NeighborLoader`, then with ours, and print the ratio.

Each runs in a fresh process. PyG's loader needs torch_sparse or pyg-lib.
"""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, islice, repeat
from pathlib import Path

import torch
import torch.nn.functional as F
import torch_geometric
from torch_geometric.nn import GATConv, Linear, SAGEConv

import heta_pyg
from heta_pyg.data.pt_file import load_heterodata

HIDDEN, WIDTH, HEADS, BATCH_SIZE, FANOUT, WARM_UP = 64, 128, 4, 1024, [25, 20], 3


def make_conv(kind: str, sizes: tuple[int, int]) -> torch.nn.Module:
    return SAGEConv(sizes, HIDDEN) if kind == "sage" else GATConv(sizes, HIDDEN // HEADS, HEADS, add_self_loops=False)


def measure(ours: bool, graph: Path, kind: str, steps: int) -> tuple[float, float]:
    """The median seconds of a step, from sampling to the update, and the median number of nodes in a batch."""
    layer_class = heta_pyg.HeteroConv if ours else torch_geometric.nn.HeteroConv
    loader_class = heta_pyg.NeighborLoader if ours else torch_geometric.loader.NeighborLoader
    torch.manual_seed(0)
    data = load_heterodata(graph)
    target = next(iter(data.y_dict))
    for store in data.node_stores:
        if "x" not in store:
            store.x = torch.randn(store.num_nodes, WIDTH)
    convs = torch.nn.ModuleList(
        layer_class({r: make_conv(kind, (widths[r[0]], widths[r[2]])) for r in data.edge_types})
        for widths in (data.num_node_features, dict.fromkeys(data.node_types, HIDDEN))
    )
    head = Linear(HIDDEN, int(data[target].y.max()) + 1)
    optimizer = torch.optim.Adam([*convs.parameters(), *head.parameters()], lr=0.01)
    loader = loader_class(data, FANOUT, (target, data[target].train_mask), batch_size=BATCH_SIZE, shuffle=True)

    seconds, nodes, start = [], [], time.perf_counter()
    for batch in islice(chain.from_iterable(repeat(loader)), WARM_UP + steps):
        x, seeds = batch.x_dict, batch[target].batch_size
        for conv in convs:
            x = {node_type: rows.relu() for node_type, rows in conv(x, batch.edge_index_dict).items()}
        optimizer.zero_grad()
        F.cross_entropy(head(x[target][:seeds]), batch[target].y[:seeds]).backward()
        optimizer.step()
        del x
        nodes.append(batch.num_nodes)
        seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
    return statistics.median(seconds[WARM_UP:]), statistics.median(nodes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="a saved HeteroData, in which one type has y and train_mask")
    parser.add_argument("--conv", choices=["sage", "gat"], default="sage")
    parser.add_argument("--steps", type=int, default=12, help="steps to time, after a warm-up")
    arguments = parser.parse_args()
    times = []
    for name, ours in (("PyG", False), ("heta_pyg", True)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, nodes = process.submit(measure, ours, arguments.graph, arguments.conv, arguments.steps).result()
        print(f"{name}: {seconds:.3f} s a step, {nodes:,.0f} nodes a batch", flush=True)
        times.append(seconds)
    print(f"ratio: {times[0] / times[1]:.2f}")


if __name__ == "__main__":
    main()
