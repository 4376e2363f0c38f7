"""Record what a release offers and stores: `python -m tests.releases.record`, at the commit of that release.

It writes `VERSION-interface.json` and `VERSION-runs.tar.gz` beside this file. Neither may change afterwards.
"""

import inspect
import json
import os
import shutil
import signal
import tarfile
import tempfile
from contextlib import chdir, suppress
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
import typer

import heta_pyg
from heta_pyg.cli.commands import app
from heta_pyg.errors import StoppedError
from heta_pyg.options import Options
from heta_pyg.training import run_folder
from tests.support import graphs

HERE = Path(__file__).parent
RUNS = {"no-split": "no-split/graph.yaml", "odd-keys": "odd-keys/graph.yaml", "pt": "graph.pt", "partition": "parts"}
STOPPED_AT = 7
_OPTIONS = {"hidden": 8, "embed_dim": 4, "batch_size": 40, "fanout": (3, 2), "precision": "fp64", "device": "cpu"}
_YAML = """\
nodes:
  user: {file: users.csv, id: id, features: [age, plan, joined], label: outcome}
edges:
  - {file: orders.csv, relation: bought, src: {type: user, column: user}, dst: {type: item, column: item}}
"""


def interface():
    """The arguments of each public function, class, method and command."""
    found = {"options": {field.name: None for field in fields(Options)}}
    for module in (heta_pyg, import_module("heta_pyg.models")):
        for name in module.__all__:
            found |= _signatures(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"heta {name}"] = {flag: _usage(option) for option in command.params for flag in option.opts}
    return found


def _signatures(name, thing):
    if not inspect.isclass(thing):
        return {name: _arguments(thing)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("heta_pyg")]
    members = {member for base in ours for member in vars(base) if member == "__init__" or member[0] != "_"}
    return {name: {}} | {f"{name}.{member}": _arguments(getattr(thing, member)) for member in sorted(members)}


def _arguments(function):
    if not inspect.isfunction(function):
        return {}
    parameters = inspect.signature(function).parameters.values()
    return {parameter.name: _passing(place, parameter) for place, parameter in enumerate(parameters)}


def _passing(place, parameter):
    position = f"place {place}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else parameter.kind.description
    if parameter.default is parameter.empty:
        return position if "variadic" in position else f"{position}, required"
    return f"{position}, default {getattr(parameter.default, '__name__', None) or repr(parameter.default)}"


def _usage(option):
    return ("switch" if getattr(option, "is_flag", False) else "value") + ", required" * option.required


def write_data():
    """Inputs whose splits, keys, labels or metric a later release is likely to treat differently."""
    rng = np.random.default_rng(0)
    users = pd.DataFrame({"id": [f"u{n}" for n in rng.permutation(120)], "age": rng.integers(18, 80, 120)})
    users["plan"] = rng.choice(["a", "b", "a|b", ""], 120)
    users["joined"] = pd.date_range("2020-01-01", periods=120, freq="5D")
    risk = users.age + rng.normal(0, 12, 120)
    orders = pd.DataFrame({"user": np.tile(users.id, 3), "item": rng.integers(1, 12, 360).astype(str)})
    _write_tables("no-split", users.assign(outcome=np.where(risk > 65, "yes", "no")), orders, _YAML)

    orders.loc[::5, "item"] += ".0"
    orders.loc[::9, "item"] = rng.choice(["NULL", r"\N", "NA", ""], 40)
    ratings = np.array(["0.5", "1", "1.0", "2.5"])[np.digitize(risk, [35, 50, 65])]
    _write_tables("odd-keys", users.assign(outcome=ratings), orders, "missing: ['NULL']\n" + _YAML)

    data = graphs.academic(scale=3)
    data["paper"].y = torch.where(data["paper"].x[:, 0] > 0.5, 3, 1)
    data["paper"].x[:, 1] *= 100
    data["paper"].train_mask[3] = True
    torch.save(data, "graph.pt")
    heta_pyg.partition(RUNS["no-split"], 2, out="parts", fanout=_OPTIONS["fanout"])


def _write_tables(name, users, orders, yaml):
    Path(name).mkdir()
    users.to_csv(f"{name}/users.csv", index=False)
    orders.to_csv(f"{name}/orders.csv", index=False)
    Path(name, "graph.yaml").write_text(yaml)


def write_run(name, data):
    """A run of the default length that a signal stopped, with its predictions then, and how it goes on."""
    run, log_step = Path("runs", name), run_folder.log_step

    def log_and_stop(folder, entry):
        log_step(folder, entry)
        if entry["step"] == STOPPED_AT - 1:
            os.kill(os.getpid(), signal.SIGTERM)

    with patch.object(run_folder, "log_step", log_and_stop), suppress(StoppedError):
        heta_pyg.train(data, run, quiet=True, **_OPTIONS)
    (run / "run.json").write_text(json.dumps(json.loads((run / "run.json").read_text()) | {"data": data}, indent=1))
    heta_pyg.predict(run, f"expected/{name}/stopped.csv")
    with tempfile.TemporaryDirectory() as folder:
        resumed = shutil.copytree(run, Path(folder, name))
        heta_pyg.train(data, resumed, resume=True, quiet=True)
        heta_pyg.predict(resumed, f"expected/{name}/finished.csv")
        for file in ("steps.jsonl", "result.json"):
            shutil.copy(resumed / file, f"expected/{name}")


def _without_owner(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    stem = HERE.resolve() / heta_pyg.__version__
    lines = [f" {json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in interface().items()]
    Path(f"{stem}-interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as work, chdir(work):
        write_data()
        for run_name, source in RUNS.items():
            write_run(run_name, source)
        with tarfile.open(f"{stem}-runs.tar.gz", "w:gz") as archive:
            archive.add(".", filter=_without_owner)
