"""Published settings, as data. `docs/recipes.md` has their sources."""

from dataclasses import dataclass, field
from typing import Any

from heta_pyg.errors import HetaError, choices


@dataclass(frozen=True)
class Recipe:
    """Options, and the score in percent that their authors report for each split.

    `by_benchmark` has options that hold for one dataset only, and `tested_on` the published test score on each.
    """

    options: dict[str, Any]
    published: dict[str, str] = field(default_factory=dict)
    by_benchmark: dict[str, dict[str, Any]] = field(default_factory=dict)
    tested_on: dict[str, str] = field(default_factory=dict)

    def published_on(self, benchmark: str | None) -> dict[str, str]:
        return {"test": self.tested_on[benchmark]} if benchmark in self.tested_on else self.published


_MAG240M = {
    "metric": "accuracy",
    "prepare": "mag240m",
    "fanout": (25, 15),
    "fanout_across": True,
    "hidden": 1024,
    "heads": 4,
    "dropout": 0.5,
    "batch_size": 1024,
    "lr": 0.001,
    "lr_decay": (25, 0.25),
    "epochs": 100,
    "seed": 42,
    "eval": "sampled",
    "final_fanout": 160,
    "submit": ("test-dev", "test-challenge"),
}
_TWO_SMALL_LAYERS = {"fanout": (25, 20), "hidden": 64, "embed_dim": 128, "dropout": 0.5, "batch_size": 1024, "lr": 0.01}
_HGB = {"metric": "micro_f1", "batch_size": 256, "dropout": 0.5, "epochs": 40, "patience": 10}

RECIPES = {
    "ogbn-mag-rgcn": Recipe(
        _TWO_SMALL_LAYERS
        | {"model": "rgcn", "metric": "accuracy", "prepare": "ogbn-mag"}
        | {"fanout_across": True, "dense_adam": True, "epochs": 3},
        {"validation": "47.61 ± 0.68", "test": "46.78 ± 0.67"},
    ),
    "ogbn-mag-sehgnn": Recipe(
        {"model": "heta_pyg.models:LargeSeHGNN", "metric": "accuracy", "prepare": "ogbn-mag"}
        | {"fanout": (-1, -1), "answer_hops": 2, "hidden": 512, "embed_dim": 256, "dropout": 0.5}
        | {"batch_size": 10_000, "lr": 0.001, "epochs": 200},
        {"test": "53.99"},
    ),
    "hgb-rgcn": Recipe(
        _HGB | {"model": "rgcn", "fanout": (25, 20), "hidden": 64, "lr": 0.01},
        tested_on={"hgb:dblp": "92.07", "hgb:imdb": "62.05", "hgb:acm": "91.41"},
    ),
    "hgb-hgt": Recipe(
        _HGB | {"model": "heta_pyg.models:NormedHGT", "fanout": (25, 20), "hidden": 64, "heads": 8, "lr": 0.003},
        by_benchmark={"hgb:dblp": {"fanout": (25, 20, 10)}, "hgb:imdb": {"balance": True}},
        tested_on={"hgb:dblp": "93.49", "hgb:imdb": "67.20", "hgb:acm": "91.00"},
    ),
    "hgb-sehgnn": Recipe(
        _HGB | {"model": "sehgnn", "fanout": (-1,) * 3, "answer_hops": 4, "hidden": 128, "lr": 0.001},
        by_benchmark={
            "hgb:imdb": {"fanout": (-1,) * 4, "hidden": 256, "lr": 0.0005},
            # Its 64 relations would give more metapaths than the limit.
            "freebase": {"fanout": (-1,) * 2, "answer_hops": 2},
        },
        tested_on={"hgb:dblp": "95.42", "hgb:imdb": "69.17", "hgb:acm": "93.98"},
    ),
    "mag240m-rgat": Recipe(
        _MAG240M | {"model": "heta_pyg.models:MAG240MRGAT"}, {"validation": "70.02", "test": "69.31 on test-dev"}
    ),
    "mag240m-rsage": Recipe(
        _MAG240M | {"model": "heta_pyg.models:MAG240MRSAGE"}, {"validation": "69.86", "test": "68.78 on test-dev"}
    ),
    "igbh-rgat": Recipe(
        {
            "model": "heta_pyg.models:MLPerfRGAT",
            "metric": "accuracy",
            "prepare": "igbh",
            "fanout": (15, 10, 5),
            "hidden": 512,
            "heads": 4,
            "dropout": 0.2,
            "batch_size": 1024,
            "lr": 0.001,
            "epochs": 2,
            "eval": "sampled",
            "evals_per_epoch": 20,
            "stop_accuracy": 0.72,
        },
        {"validation": "72, the target on igb-het:full:2983"},
    ),
    "triples": Recipe(
        {"task": "links", "decoder": "complex", "fanout": (), "embed_dim": 256, "dropout": 0.3}
        | {"negatives": 1024, "batch_size": 1024, "lr": 0.005, "enough_steps": 10_000}
    ),
    "relbench": Recipe(
        {"model": "heta_pyg.models:NormedRGCN", "preferred_metric": "mae", "temporal_strategy": "uniform"}
        | {"fanout": (32, 8), "hidden": 64, "dropout": 0.0, "batch_size": 512, "lr": 0.003, "epochs": 10}
    ),
    "heta-paper": Recipe(
        _TWO_SMALL_LAYERS | {"prepare": "reverses", "heads": 4}, by_benchmark={"igb-het": {"batch_size": 4096}}
    ),
}


def find_recipe(name: str) -> Recipe:
    if name not in RECIPES:
        raise HetaError(f"--recipe {name} is not known. {choices(name, RECIPES)}")
    return RECIPES[name]
