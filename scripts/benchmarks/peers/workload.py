"""The settings and the step timer that the peers share. The settings are `heta train`'s defaults."""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

TARGET, HIDDEN, EMBED, HEADS, BATCH, LR, DROPOUT = "paper", 64, 128, 4, 1024, 0.01, 0.5
FANOUTS = [25, 20]  # For each relation, first hop first.
WARM_UP, STEPS, EPOCHS = 3, 12, 30


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    parser.add_argument("graph", help="a saved HeteroData")
    parser.add_argument("--model", default="rgcn", choices=["rgcn", "rgat", "hgt"])
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--hidden", type=int, default=HIDDEN)
    parser.add_argument("--fanout", type=lambda text: list(map(int, text.split(","))), default=FANOUTS)
    return parser.parse_args()


def report(loader: Iterable[Any], step: Callable[[Any], int], steps: int) -> None:
    """Time whole steps, sampling included. `step` returns the number of input nodes that it read."""
    seconds, nodes, batches = [], [], iter(loader)
    for number in range(WARM_UP + steps):
        start = time.perf_counter()
        nodes.append(step(next(batches)))
        seconds.append(time.perf_counter() - start)
        print(json.dumps({"step": number, "seconds": seconds[-1], "input_nodes": nodes[-1]}), file=sys.stderr)
    print(json.dumps({"seconds": statistics.median(seconds[WARM_UP:]), "input_nodes": statistics.median(nodes)}))
