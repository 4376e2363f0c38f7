"""Published settings, as data. `docs/recipes.md` has their sources."""

from dataclasses import dataclass, field
from typing import Any

from heta_pyg.errors import HetaError, choices


@dataclass(frozen=True)
class Recipe:
    """Options, and the accuracy in percent that their authors report for each split.

    `by_benchmark` has options that hold for one dataset only.
    """

    options: dict[str, Any]
    published: dict[str, str] = field(default_factory=dict)
    by_benchmark: dict[str, dict[str, Any]] = field(default_factory=dict)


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

RECIPES = {
    "ogbn-mag-rgcn": Recipe(
        _TWO_SMALL_LAYERS
        | {"model": "rgcn", "metric": "accuracy", "prepare": "ogbn-mag"}
        | {"fanout_across": True, "dense_adam": True, "epochs": 3},
        {"validation": "47.61 ± 0.68", "test": "46.78 ± 0.67"},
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
    "heta-paper": Recipe(
        _TWO_SMALL_LAYERS | {"prepare": "reverses", "heads": 4}, by_benchmark={"igb-het": {"batch_size": 4096}}
    ),
}


def find_recipe(name: str) -> Recipe:
    if name not in RECIPES:
        raise HetaError(f"--recipe {name} is not known. {choices(name, RECIPES)}")
    return RECIPES[name]
