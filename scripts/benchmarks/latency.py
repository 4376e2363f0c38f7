"""How long a loaded run takes to answer: `python -m scripts.benchmarks.latency RUN`."""

import json
import statistics
import sys
import time

import numpy as np

import heta_pyg
from heta_pyg.verbs.load import Predictor
from scripts.benchmarks.graphs import NODES

_REPEATS = 5


def seconds(model: Predictor, ids: np.ndarray | None) -> float:
    started = time.perf_counter()
    model.predict(ids)
    return time.perf_counter() - started


def latencies(run: str) -> dict[str, float]:
    """A first answer finds nothing computed. The later ones are for other papers, after an answer for all."""
    rng, figures = np.random.default_rng(0), {}
    with heta_pyg.load(run) as model:
        model.predict(0)  # Loads the kernels.
    for count in (1, 100):
        firsts = []
        for _ in range(_REPEATS):
            with heta_pyg.load(run) as model:
                firsts.append(seconds(model, rng.choice(NODES["paper"], count, replace=False)))
        figures[f"first {count}"] = statistics.median(firsts)
    started = time.perf_counter()
    with heta_pyg.load(run) as model:
        figures["load"] = time.perf_counter() - started
        figures["all"] = seconds(model, None)
        for count in (1, 100):
            later = [seconds(model, rng.choice(NODES["paper"], count, replace=False)) for _ in range(4 * _REPEATS)]
            figures[f"later {count}"] = statistics.median(later)
    return figures


if __name__ == "__main__":
    print(json.dumps(latencies(sys.argv[1])))
