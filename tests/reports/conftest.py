import pytest

from heta_pyg.reports import RunReport
from heta_pyg.tasks.figures import Bars, ByClass, Confusion, Points


def figures(names):
    return [
        Confusion(names, [[2, 1], [0, 2]], has_rest=False),
        ByClass(names, true=[3, 2], predicted=[2, 3], right=[2, 2], total=2),
        Bars("F1 by class", names, [0.8, 0.25]),
        Points("Predicted against true", names[0], (names[0], "predicted"), [-5, 20], [0, 1e3]),
    ]


@pytest.fixture
def report():
    result = {"steps": 3, "ranks": 2, "best_step": 3, "metric": "roc_auc", "notes": ["A row was left out."]}
    result |= {"val": {"roc_auc": 0.75, "loss": 0.5}, "val_baseline": {"roc_auc": 0.5, "loss": 0.7}}
    result |= {"test": {"roc_auc": 5 / 6, "loss": 0.6}, "baseline": {"roc_auc": 0.5, "loss": 0.65}}
    result |= {"beats_baseline": True, "verdict": "It beats it.", "stage_seconds": {"sample": 0.05, "forward": 0.2}}
    result["cache"] = [{"rank": 0, "node_type": "item", "bytes": 4e6, "share": 1.0, "penalty": 0.5, "hit_rate": 0.625}]
    return RunReport(
        title="shop",
        data="shop/graph.yaml",
        question="'churned' of 'user'",
        settings={"model": "rgcn", "fanout": (25, 20)},
        result=result,
        steps=[{"step": n, "loss": 1 / n, "seconds": 0.25, "bytes_sent": 1000, "input_nodes": 9} for n in (1, 2, 3)],
        validation=[(3, result["val"])],
        split="test",
        figures=figures(["stays", "leaves"]),
    )
