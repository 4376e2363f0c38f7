"""A run's folder: what it was started with, and its log of steps. `docs/formats.md` has the layout."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from heta_pyg import __version__
from heta_pyg.data.pairs import is_named
from heta_pyg.data.sources import MANIFEST, Data, lasting_name
from heta_pyg.errors import HetaError
from heta_pyg.files import cannot_write, damaged, read_stamped, write_json, written_aside
from heta_pyg.options import MODEL_OPTIONS, flag, make_options
from heta_pyg.partitioning.write import write_partition
from heta_pyg.rules import FIRST_RULES
from heta_pyg.training.checkpoint import CHECKPOINT, SNAPSHOTS
from heta_pyg.training.engine import Engine
from heta_pyg.training.trained_on import TRAINED_ON

RUN, STEPS, RESULT, FORMAT, VERSION = "run.json", "steps.jsonl", "result.json", "heta_pyg run", 2
SCRATCH, GRAPH_COPY, _LOCK = "scratch", "graph-copy", ".lock"
MAX_COPY_BYTES = 100 * 10**6


def check_destination(folder: Path, reuse: bool, several: bool = False) -> None:
    holds_one, holds_several = (folder / RUN).is_file(), (folder / "run-0" / RUN).is_file()
    if holds_one or holds_several:
        if holds_several != several:
            kind = "several runs" if holds_several else "a single run"
            raise HetaError(f"{folder} already holds {kind}. Choose another --out, or the same --runs as then.")
        if not reuse:
            raise HetaError(
                f"{folder} already holds a run. Choose another --out, "
                f"or pass --resume to continue it or --overwrite to replace it."
            )
    elif (folder / MANIFEST).is_file():
        raise HetaError(f"{folder} already holds a partition, which a run never writes to. Choose another --out.")
    elif folder.exists() and not folder.is_dir():
        raise HetaError(f"{folder} is a file. Choose a folder for --out.")
    elif any((folder / name).exists() for name in (STEPS, RESULT, CHECKPOINT)):
        raise HetaError(f"{folder} holds files that the run would replace, such as {STEPS}. Choose another --out.")


def read_run(folder: Path) -> dict[str, Any]:
    if not (folder / RUN).is_file():
        raise HetaError(f"{folder} holds no run. Give the folder that was --out of `heta train`.")
    record = read_stamped(folder / RUN, FORMAT, VERSION)
    if missing := {"graph", "options", "length", "reading", "data", "teams"} - record.keys():
        raise damaged(folder / RUN, f"it lacks {sorted(missing)}")
    if record["version"] == 1:
        record["options"] |= {"task": "classification", "metric": "accuracy", "balance": False, "weight_decay": 0.0}
        record["reading"]["rules"] = FIRST_RULES
    return record


def resumed_options(folder: Path, record: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The run's own options, under those that are given now."""
    length = {} if given.keys() & record["length"].keys() else record["length"]
    parts = {"parts": len(record["teams"])} if record["teams"] else {}
    kept = {**record["options"], **record["reading"], **length, **parts}
    for name in given.keys() & {"target", "task"}:  # These decide how the data is read, so they cannot wait for it.
        if not is_named(kept[name], now := getattr(make_options(given), name)):
            raise other_option(folder, name, kept[name], now)
    return {**{name: value for name, value in kept.items() if value is not None}, **given}


def describe_run(engine: Engine, data: Data) -> dict[str, Any]:
    options = engine.options.to_json(MODEL_OPTIONS) | {"metapaths": engine.problem.graph_plan.metapaths}
    parts = {part.team: part.relations for part in engine.plan.parts if not part.idle}
    root = engine.options.root
    record = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "data": lasting_name(data),
        "graph": engine.digest,
        "options": options,
        "length": {"epochs": engine.options.epochs, "max_steps": engine.options.max_steps},
        "reading": {
            "root": root and str(Path(root).expanduser().resolve()),
            **engine.options.to_json(("eval", "patience", "enough_steps", "rules")),
        },
        "unknown_to_model": engine.problem.unknown_to_model,
        "teams": list(parts.values()) if engine.options.untied else None,
    }
    return json.loads(json.dumps(record, default=lambda number: number.item()))


def check_same_run(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any], changes: Sequence[str]) -> None:
    """`changes` are those that are known in the data."""
    check_options(folder, stored, current)
    if changes or stored["graph"] != current["graph"]:
        raise HetaError(
            f"The run in {folder} was trained on another graph ({stored['data'] or 'passed from Python'}). "
            f"{' '.join([*changes, ''])}Give the same data, or go on from its model with --from and another --out."
        )
    check_teams(folder, stored, current)


def check_options(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    for name, value in stored["options"].items():
        if current["options"][name] != value:
            raise other_option(folder, name, value, current["options"][name])


def other_option(folder: Path, name: str, then: object, now: object) -> HetaError:
    return HetaError(
        f"The run in {folder} has {flag(name)} {then}, not {now}. "
        f"Leave out {flag(name)}, or start a new run with another --out."
    )


def check_teams(folder: Path, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    if stored["teams"] != current["teams"]:
        raise HetaError(
            f"The run in {folder} is --untied, so it works only on the {len(stored['teams'])} parts that it was "
            f"trained on. Pass --parts {len(stored['teams'])} and at least as many ranks."
        )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep a second run from writing to the folder at the same time."""
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise HetaError(f"Another run is writing to {folder}. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        yield
    finally:
        lock.release()


def start_run(folder: Path, record: dict[str, Any], step: int) -> None:
    """Make the folder ready for the steps after `step`, dropping what it has of them."""
    if step == 0:
        (folder / CHECKPOINT).unlink(missing_ok=True)
        for snapshot in (folder / SNAPSHOTS).glob("step-*"):
            shutil.rmtree(snapshot, ignore_errors=True)
        shutil.rmtree(folder / TRAINED_ON, ignore_errors=True)
        if record["data"] != lasting_name(folder / GRAPH_COPY):
            shutil.rmtree(folder / GRAPH_COPY, ignore_errors=True)
    (folder / RESULT).unlink(missing_ok=True)
    source = record["data"]
    from_run = os.path.relpath(source, folder.resolve()) if source and Path(source).is_absolute() else None
    write_json(folder / RUN, record | {"data_from_run": from_run})
    lines = (folder / STEPS).read_bytes().splitlines(keepends=True)[:step] if (folder / STEPS).exists() else []
    with written_aside(folder / STEPS) as aside:
        aside.write_bytes(b"".join(line for line in lines if line.endswith(b"\n")))


def keep_graph(folder: Path, engine: Engine) -> None:
    """For a graph that came as an object: keep a copy if it is small, so that the run can predict by itself."""
    graph, plan = engine.graph, engine.problem.graph_plan
    size = sum(matrix.nbytes for matrix in graph.features.values()) + 4 * sum(graph.schema.edges.values())
    if size <= MAX_COPY_BYTES and not (folder / GRAPH_COPY).exists():
        in_one_part = replace(plan, layout="meta", parts=(plan.whole(),))
        write_partition(folder / GRAPH_COPY, engine.task.with_splits(), engine.digest, in_one_part, {})


def find_data(folder: Path, record: Mapping[str, Any]) -> Data:
    """The data that a run was trained on."""
    source = record["data"]
    if source is None and (folder / GRAPH_COPY).is_dir():
        return folder / GRAPH_COPY
    if source is None:
        raise HetaError(f"The run in {folder} got its graph from Python. Pass the same graph as --data.")
    if not Path(source).is_absolute() or Path(source).exists():
        return source
    if (moved_along := record.get("data_from_run")) and (folder.resolve() / moved_along).exists():
        return folder.resolve() / moved_along
    raise HetaError(f"The run's data {source} is gone. Give its new place as --data.")


def log_step(folder: Path, entry: Mapping[str, Any]) -> None:
    try:
        with (folder / STEPS).open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")
    except OSError as error:
        raise cannot_write(folder / STEPS, error) from error


def read_steps(folder: Path) -> list[dict[str, Any]]:
    try:
        return [json.loads(line) for line in (folder / STEPS).read_bytes().splitlines()]
    except (OSError, ValueError) as error:
        raise damaged(folder / STEPS, error) from error
