import numpy as np
import pytest

from heta_pyg.reports import RunReport, score


@pytest.fixture
def report():
    scores = score(np.array([0, 0, 0, 1, 1]), np.array([0, 0, 1, 1, 1]), np.array([0.1, 0.2, 0.7, 0.6, 0.9]), 2)
    return RunReport(
        title="shop",
        settings={"model": "rgcn", "fanout": (25, 20)},
        result={"steps": 3, "ranks": 2, "best_step": 3, "val_accuracy": 0.75, "test_accuracy": 0.8},
        steps=[{"step": n, "loss": 1 / n, "seconds": 0.25, "bytes_sent": 1000, "input_nodes": 9} for n in (1, 2, 3)],
        validation=[(3, 0.75)],
        stages={"sample": 0.05, "forward": 0.2},
        cache=[{"rank": 0, "node_type": "item", "bytes": 4e6, "share": 1.0, "penalty": 0.5, "hit_rate": 0.625}],
        class_names=["stays", "leaves"],
        split="test",
        scores=scores,
    )
