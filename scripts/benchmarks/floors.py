"""The least time that each stage of an R-GCN step could take here: `python -m scripts.benchmarks.floors DATA`."""

import json
import sys
import timeit

import torch

from heta_pyg import Engine
from heta_pyg.nn.linear import linear

_CACHE_LINE, _VALUE = 64, 4


def machine_speeds() -> tuple[float, float]:
    """Bytes a second, read plus written, of a pass over memory; and operations a second of a matrix product."""
    values = torch.ones(1 << 28)
    # In place, because a copy also reads the lines that it is about to write, and so understates the speed.
    sweep = min(timeit.repeat(values.neg_, number=1, repeat=5))
    return 2 * values.nbytes / sweep, max(_product_speed(2048, 2048), _product_speed(16384, 128))


def _product_speed(rows: int, width: int) -> float:
    x, weight = torch.ones(rows, width), torch.ones(width, width)
    return 2 * rows * width**2 / min(timeit.repeat(lambda: linear(x, weight), number=1, repeat=20))


def floors(data: str) -> dict[str, float]:
    bandwidth, speed = machine_speeds()
    with Engine(data, device="cpu") as engine:
        batch, spec, widths = next(engine.batches(0)), engine.model.spec, engine.model.widths
        row = _VALUE * engine.options.embed_dim
        learned = sum(len(batch.input_ids[node_type]) for node_type in engine.store.tables)
    edges = sum(len(adjacency.indices) for block in batch.blocks for adjacency in block.edges.values())
    forward = backward = 0.0
    for block in batch.blocks:
        inputs = [(r[0], adjacency.num_rows) for r, adjacency in block.edges.items()]
        for node_type, rows in inputs + [(node_type, len(ids)) for node_type, ids in block.nodes.items()]:
            operations = 2 * rows * spec.widths(block.layer)[node_type] * widths[block.layer]
            forward += operations
            backward += operations * (2 if block.layer or node_type in engine.store.tables else 1)
    return {
        "bandwidth": bandwidth,
        "speed": speed,
        # Each sampled edge's id is written, and each node's list is at least one line to read.
        "sample": (8 * edges + _CACHE_LINE * sum(a.num_rows for b in batch.blocks for a in b.edges.values()))
        / bandwidth,
        "forward": batch.input_nodes * row / bandwidth + forward / speed,
        "backward": learned * row / bandwidth + backward / speed,
        # The gradient is read, and the row and two moments are read and written.
        "update tables": 7 * learned * row / bandwidth,
    }


if __name__ == "__main__":
    print(json.dumps(floors(sys.argv[1])))
