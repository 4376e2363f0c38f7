"""Graphs to time: `python -m scripts.benchmarks.graphs mag OUT.pt SCALE`, `relations OUT.pt DEGREE` and so on.

All but DBLP are synthetic, with skewed degrees and random labels, so they measure speed and memory, never accuracy.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch_geometric.data import HeteroData
from torch_geometric.utils import to_undirected

NODES = {"paper": 736_389, "author": 1_134_649, "institution": 8_740, "field_of_study": 59_965}
# relation: (edges, log-normal sigma of the source degrees, of the destination degrees)
EDGES = {
    ("author", "affiliated_with", "institution"): (1_043_998, 0.3, 1.9),
    ("author", "writes", "paper"): (7_145_660, 1.3, 0.9),
    ("paper", "cites", "paper"): (5_416_271, 0.9, 1.3),
    ("paper", "has_topic", "field_of_study"): (7_505_078, 0.1, 2.3),
}
TRAIN, VALID, CLASSES, FEATURES = 0.855, 0.088, 349, 128


def mag_shaped(scale: float = 1.0) -> HeteroData:
    """ogbn-mag's schema and counts, with the reverse relations."""
    rng, data = np.random.default_rng(0), HeteroData()
    for node_type, count in NODES.items():
        data[node_type].num_nodes = int(count * scale)
    for (src, name, dst), (count, src_sigma, dst_sigma) in EDGES.items():
        row = _endpoints(rng, data[src].num_nodes, int(count * scale), src_sigma)
        col = _endpoints(rng, data[dst].num_nodes, int(count * scale), dst_sigma)
        edge_index = torch.from_numpy(np.stack([row, col]))
        if src == dst:
            data[src, name, dst].edge_index = to_undirected(edge_index)
        else:
            data[src, name, dst].edge_index = edge_index
            data[dst, f"rev_{name}", src].edge_index = edge_index.flip(0)
    data["paper"].x = torch.from_numpy(rng.standard_normal((data["paper"].num_nodes, FEATURES), dtype=np.float32))
    return _with_task(data, rng, CLASSES)


def with_wide_features(scale: float = 1.0) -> HeteroData:
    """As wide as IGB's."""
    data = mag_shaped(scale)
    data["paper"].x = data["paper"].x.repeat(1, 1024 // FEATURES)
    return data


def with_years(scale: float = 1.0) -> HeteroData:
    data = mag_shaped(scale)
    data["paper"].time = torch.from_numpy(np.random.default_rng(1).integers(2010, 2020, data["paper"].num_nodes))
    return data


def dblp(root: str) -> HeteroData:
    """HGB's, as our reader gives it, for the peers."""
    from heta_pyg.data.datasets import read_benchmark

    dataset, data = read_benchmark("hgb:dblp", Path(root)), HeteroData()
    graph, labels = dataset.graph, dataset.labels
    for node_type, nodes in graph.schema.nodes.items():
        data[node_type].num_nodes = nodes.count
    for node_type, matrix in graph.features.items():
        data[node_type].x = torch.tensor(matrix)
    for relation in graph.edges:
        data[relation].edge_index = torch.from_numpy(np.stack(graph.ends(relation)))
    data[dataset.target].y = torch.tensor(labels.values).long()
    for split, ids in (labels.splits or {}).items():
        data[dataset.target][f"{split}_idx"] = torch.tensor(ids).long()
    return data


def many_relations(degree: float = 22) -> HeteroData:
    """Like Freebase: eight types without features, and 64 relations. A node has `degree` neighbors in all."""
    rng, data, nodes = np.random.default_rng(0), HeteroData(), 200_000
    types = ["paper", *(f"type{number}" for number in range(1, 8))]
    for dst in types:
        data[dst].num_nodes = nodes
        for src in types:
            ends = [_endpoints(rng, nodes, int(degree * nodes / len(types)), 0.9) for _ in range(2)]
            data[src, "to", dst].edge_index = torch.from_numpy(np.stack(ends))
    return _with_task(data, rng, classes=7)


def _endpoints(rng: np.random.Generator, nodes: int, edges: int, sigma: float) -> np.ndarray:
    weights = rng.lognormal(0.0, sigma, nodes)
    return rng.permutation(np.repeat(np.arange(nodes), rng.multinomial(edges, weights / weights.sum())))


def _with_task(data: HeteroData, rng: np.random.Generator, classes: int) -> HeteroData:
    paper = data["paper"]
    paper.y = torch.from_numpy(rng.integers(classes, size=paper.num_nodes))
    draw = torch.from_numpy(rng.random(paper.num_nodes))
    paper.train_mask, paper.test_mask = draw < TRAIN, draw >= TRAIN + VALID
    paper.val_mask = ~(paper.train_mask | paper.test_mask)
    return data


if __name__ == "__main__":
    kind, path, size = sys.argv[1:]
    makers = {"mag": mag_shaped, "wide": with_wide_features, "timed": with_years, "relations": many_relations}
    torch.save(dblp(size) if kind == "dblp" else makers[kind](float(size)), path)
