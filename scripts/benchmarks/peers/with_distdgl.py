"""DistDGL, the baseline of the Heta paper, on R-GCN.

`partition GRAPH.pt DIR` writes two METIS parts. `train DIR` is a server or a trainer, as DGL_ROLE says.
"""

import json
import statistics
import sys
import time
from pathlib import Path
from typing import Any

import dgl
import torch
import torch.nn.functional as F

from scripts.benchmarks.peers.dgl_model import Layer
from scripts.benchmarks.peers.workload import BATCH, DROPOUT, EMBED, FANOUTS, HIDDEN, LR, TARGET, WARM_UP

STEPS, CLASSES = 10, 349


def partition(path: str, folder: str) -> None:
    data = torch.load(path, weights_only=False)
    graph = dgl.heterograph({e: tuple(i) for e, i in data.edge_index_dict.items()}, data.num_nodes_dict)
    for key in ("x", "y", "train_mask"):
        graph.nodes[TARGET].data[key] = data[TARGET][key]
    del data
    dgl.distributed.partition_graph(graph, "mag", 2, folder, part_method="metis")


class Model(torch.nn.Module):
    def __init__(self, graph: Any) -> None:
        super().__init__()
        self.first, self.second = Layer(graph, EMBED, HIDDEN), Layer(graph, HIDDEN, CLASSES)

    def forward(self, blocks: list[Any], x: dict[str, Any]) -> Any:
        h = {t: F.dropout(v.relu(), DROPOUT) for t, v in self.first(blocks[0], x).items()}
        return self.second(blocks[1], h)[TARGET]


def random_rows(shape: tuple[int, int], dtype: torch.dtype) -> torch.Tensor:
    return torch.randn(shape, dtype=dtype)


def link_bytes() -> int:
    return sum(int(Path(f"/sys/class/net/link0/statistics/{way}_bytes").read_text()) for way in ("rx", "tx"))


def train(folder: str) -> None:
    dgl.distributed.initialize(f"{folder}/hosts.txt")
    torch.distributed.init_process_group("gloo")
    graph = dgl.distributed.DistGraph("mag", part_config=f"{folder}/mag.json")
    paper = graph.nodes[TARGET].data
    ids = dgl.distributed.node_split(paper["train_mask"], graph.get_partition_book(), ntype=TARGET)
    tables = {
        t: dgl.distributed.DistEmbedding(graph.num_nodes(t), EMBED, t, random_rows, graph.get_node_partition_policy(t))
        for t in graph.ntypes
        if t != TARGET
    }
    model = torch.nn.parallel.DistributedDataParallel(Model(graph), find_unused_parameters=True)
    dense = torch.optim.Adam(model.parameters(), LR)
    sparse = dgl.distributed.optim.SparseAdam(list(tables.values()), LR)
    sampler = dgl.dataloading.NeighborSampler(FANOUTS[::-1])
    loader = dgl.dataloading.DistNodeDataLoader(graph, {TARGET: ids}, sampler, batch_size=BATCH // 2, shuffle=True)
    batches, seconds, traffic = iter(loader), [], []
    for _ in range(WARM_UP + STEPS):
        start, before = time.perf_counter(), link_bytes()
        inputs, seeds, blocks = next(batches)
        x = {t: tables[t](i) if t in tables else paper["x"][i] for t, i in inputs.items()}
        dense.zero_grad()
        sparse.zero_grad()
        F.cross_entropy(model(blocks, x), paper["y"][seeds[TARGET]]).backward()
        dense.step()
        sparse.step()
        seconds.append(time.perf_counter() - start)
        traffic.append(link_bytes() - before)
    if torch.distributed.get_rank() == 0:
        step, wire = statistics.median(seconds[WARM_UP:]), statistics.median(traffic[WARM_UP:])
        print(json.dumps({"seconds": step, "link_bytes": wire}), flush=True)


if __name__ == "__main__":
    commands: dict[str, Any] = {"partition": partition, "train": train}
    commands[sys.argv[1]](*sys.argv[2:])
