"""Our recipes on HGB's real files, beside the published scores."""

import json
from pathlib import Path

from heta_pyg.recipes import RECIPES
from scripts.benchmarks.bench import HETA, Bench, measure
from scripts.benchmarks.page import table

RUNS = 5
_MODELS = {"hgb-rgcn": "R-GCN", "hgb-hgt": "HGT", "hgb-sehgnn": "SeHGNN"}
_SETS = {"dblp": "DBLP", "imdb": "IMDB", "acm": "ACM"}


def published(bench: Bench) -> str:
    """For the sets that are under `bench.root`."""
    assert bench.root is not None
    rows = [
        _row(bench, recipe, name)
        for name, folder in _SETS.items()
        if (bench.root / folder).is_dir() or (bench.root / name / "raw" / folder).is_dir()
        for recipe in _MODELS
    ]
    if not rows:
        raise SystemExit(f"{bench.root} holds none of {', '.join(_SETS.values())}. Unpack HGB's archives there.")
    return table(("set", "model", "`--recipe`", "validation", "test", "published test", "s a run"), rows)


def _row(bench: Bench, recipe: str, name: str) -> list[str]:
    run: Path = bench.work / f"{recipe}-{name}"
    options = "--root", bench.root, "--recipe", recipe, "--runs", RUNS, "--out", run, "--overwrite", "--device", "cpu"
    seconds = measure([*HETA, "train", f"hgb:{name}", *options])["wall"] / RUNS
    result = json.loads((run / "result.json").read_text())
    ours = (f"{100 * result[s]['micro_f1']:.2f} ± {100 * result[f'{s}_std']['micro_f1']:.2f}" for s in ("val", "test"))
    theirs = RECIPES[recipe].published_on(f"hgb:{name}")["test"]
    return [_SETS[name], _MODELS[recipe], f"`{recipe}`", *ours, theirs, f"{seconds:.0f}"]
