"""A step's time and its number of sampled edges: `per_edge DATA [TIME_ATTR]`."""

import json
import statistics
import sys
import time

import torch

from heta_pyg import Engine
from heta_pyg.cli.process import keep_freed_memory
from scripts.benchmarks.peers.workload import LR, STEPS, WARM_UP

if __name__ == "__main__":
    keep_freed_memory()
    data, *attribute = sys.argv[1:]
    with Engine(data, device="cpu", time_attr=next(iter(attribute), None)) as engine:
        optimizer, batches = torch.optim.Adam(engine.model.parameters(), LR, fused=True), engine.batches(0)
        seconds, edges = [], []
        for _ in range(WARM_UP + STEPS):
            started, batch = time.perf_counter(), next(batches)
            optimizer.zero_grad()
            engine.backward(engine.loss(engine.model(batch), batch))
            optimizer.step()
            engine.update_tables(batch)
            seconds.append(time.perf_counter() - started)
            edges.append(sum(sum(block.edges.sizes().values()) for block in batch.blocks))
    print(json.dumps({"seconds": statistics.median(seconds[WARM_UP:]), "edges": statistics.median(edges)}))
