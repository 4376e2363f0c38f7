"""R-GCN in plain PyG on a small graph: all of it in each step, projected first, and then an evaluation."""

import json
import statistics
import sys
import time
from collections.abc import Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch_geometric.nn import HeteroConv, Linear, SimpleConv

from scripts.benchmarks.peers.workload import DROPOUT, EMBED, EPOCHS, HIDDEN, LR

data = torch.load(sys.argv[1], weights_only=False)
name, target = next((name, store) for name, store in data.node_items() if "y" in store)
featureless = [node_type for node_type, store in data.node_items() if "x" not in store]
learned = torch.nn.ParameterDict({t: torch.randn(data[t].num_nodes, EMBED) / EMBED**0.5 for t in featureless})


class LinearThenMean(SimpleConv):
    def __init__(self, width: int) -> None:
        super().__init__("mean")
        self.linear = Linear(-1, width, bias=False)

    def forward(self, x: Any, edge_index: Any) -> Any:
        source, destination = x if isinstance(x, tuple) else (x, x)
        return super().forward((self.linear(source), None), edge_index, size=(len(source), len(destination)))


def layer(types: Collection[str], width: int) -> Any:
    convs = HeteroConv({r: LinearThenMean(width) for r in data.edge_types if r[2] in types})
    return torch.nn.ModuleList([convs, torch.nn.ModuleDict({t: Linear(-1, width) for t in types})])


near = {name, *(relation[0] for relation in data.edge_types if relation[2] == name)}
layers: Any = torch.nn.ModuleList([layer(near, HIDDEN), layer({name}, int(target.y.max()) + 1)])


def forward(training: bool) -> Any:
    x = data.x_dict | dict(learned)
    for index, (convs, roots) in enumerate(layers):
        x = {t: h + roots[t](x[t]) for t, h in convs(x, data.edge_index_dict).items()}
        x = x if index else {t: F.dropout(h.relu(), DROPOUT, training) for t, h in x.items()}
    return x[name]


forward(False)
optimizer, seconds, scores = torch.optim.Adam([*layers.parameters(), *learned.values()], LR), [], []
for _ in range(EPOCHS):
    start = time.perf_counter()
    optimizer.zero_grad()
    F.cross_entropy(forward(True)[target.train_idx], target.y[target.train_idx]).backward()
    optimizer.step()
    with torch.no_grad():
        right = forward(False).argmax(1) == target.y
    scores.append([float(right[ids].float().mean()) for ids in (target.val_idx, target.test_idx)])
    seconds.append(time.perf_counter() - start)
print(json.dumps({"seconds": statistics.median(seconds), "test_accuracy": max(scores, key=lambda pair: pair[0])[1]}))
