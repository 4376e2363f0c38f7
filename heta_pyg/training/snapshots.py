"""The tensors of a checkpoint: weights, tables and their Adam state, stored by name and row and not by rank."""

import math
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from heta_pyg.cache.table import Table
from heta_pyg.errors import HetaError
from heta_pyg.files import CHUNK_BYTES, cannot_write, damaged, map_array, write_array
from heta_pyg.training.engine import Engine


@dataclass(frozen=True)
class Snapshot:
    """A folder of files. Each entry of `files` has a `name` and a `crc32`, and a table's also says what rows it has."""

    folder: str
    step: int
    files: list[dict[str, Any]]


def write_snapshot(run: Path, name: str, step: int, engine: Engine, optimizer: torch.optim.Optimizer) -> Snapshot:
    """Each rank writes what it is the first to hold. Every rank must call this."""
    files = []
    with engine.ranks.together():
        try:
            (run / name).mkdir(parents=True, exist_ok=True)
            for entry in _write_files(run / name, engine, optimizer):
                files.append({**entry, "copy": _copy_number(engine), "crc32": _checksum(run / name / entry["name"])})
        except OSError as error:
            raise cannot_write(run / name, error) from error
    return Snapshot(name, step, [entry for entries in engine.ranks.gather_json(files) for entry in entries])


def load_snapshot(run: Path, snapshot: Snapshot, engine: Engine, optimizer: torch.optim.Optimizer | None) -> None:
    """Each rank reads the weights and the rows that it holds now, whoever wrote them."""
    entries = [entry for entry in snapshot.files if entry["copy"] == _copy_number(engine)]
    types = list(engine.graph.schema.nodes)
    with engine.ranks.together():
        for entry in entries:
            path = run / snapshot.folder / entry["name"]
            if "type" not in entry:
                _load_weights(_verified(path, entry), engine, optimizer)
            elif (table := engine.store.tables.get(types[entry["type"]])) is not None:
                _load_rows(path, entry, table)
        for table in engine.store.tables.values():
            table.reload()


def _load_rows(path: Path, entry: dict[str, Any], table: Table) -> None:
    table.steps, stored, held = entry["steps"], range(*entry["rows"]), table.ids
    step = math.lcm(stored.step, held.step)
    first = next(
        (row for row in range(max(stored.start, held.start), held.stop)[:step] if row in stored and row in held), None
    )
    if first is not None:
        count = len(range(first, min(stored.stop, held.stop), step))
        source = map_array(_verified(path, entry), (len(stored), 3 * table.width))[
            stored.index(first) :: step // stored.step
        ]
        table.slow[held.index(first) :: step // held.step][:count] = source[:count]


def _copy_number(engine: Engine) -> int:
    """Tells apart the models of an untied run's teams."""
    return engine.placement.part(engine.rank).team if engine.placement.untied else 0


def _write_files(folder: Path, engine: Engine, optimizer: torch.optim.Optimizer) -> Iterator[dict[str, Any]]:
    copy = _copy_number(engine)
    if engine.rank == engine.placement.with_same_weights(engine.rank)[0]:
        name = f"weights.copy-{copy}.safetensors"
        with (folder / name).open("wb") as file:
            file.write(safetensors.torch.save(_weights(engine, optimizer)))
            file.flush()
            os.fsync(file.fileno())
        yield {"name": name}
    for node_type, table in engine.store.tables.items():
        if engine.placement.with_same_rows(node_type, engine.rank)[0] in engine.placement.local_team(engine.rank):
            number, ids = list(engine.graph.schema.nodes).index(node_type), table.ids
            name = f"table-{number}.rank-{engine.rank}.npy"
            write_array(folder / name, table.state())
            yield {"name": name, "type": number, "rows": [ids.start, ids.stop, ids.step], "steps": table.steps}


def _weights(engine: Engine, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    tensors = {f"model/{name}": value for name, value in engine.model.state_dict().items()}
    for name, weight in engine.model.named_parameters():
        tensors |= {f"adam/{key}/{name}": value for key, value in optimizer.state.get(weight, {}).items()}
    return {name: value.detach().to("cpu", copy=True).contiguous() for name, value in tensors.items()}


def _load_weights(path: Path, engine: Engine, optimizer: torch.optim.Optimizer | None) -> None:
    tensors = safetensors.torch.load(path.read_bytes())
    try:
        engine.model.load_state_dict(
            {k.removeprefix("model/"): v for k, v in tensors.items() if k.startswith("model/")}
        )
    except RuntimeError as error:
        raise HetaError(
            f"The weights in {path} do not fit the model: {str(error).splitlines()[1].strip()[:300]} "
            f"Use the model's code as it was when they were saved."
        ) from error
    if optimizer is not None:
        numbers = {name: number for number, (name, _) in enumerate(engine.model.named_parameters())}
        state: dict[int, dict[str, Tensor]] = {}
        for full_name, value in tensors.items():
            if full_name.startswith("adam/"):
                _, key, name = full_name.split("/", 2)
                state.setdefault(numbers[name], {})[key] = value
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES // 16):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def _verified(path: Path, entry: dict[str, Any]) -> Path:
    try:
        checksum = _checksum(path)
    except OSError as error:
        raise HetaError(
            f"The checkpoint file {path} cannot be read ({error.strerror}). Restore it from a copy; "
            f"on several machines, the run's folder must be on a shared file system."
        ) from error
    if checksum != entry["crc32"]:
        raise damaged(path, "its checksum is not the one in the checkpoint")
    return path
