"""The tensors of a checkpoint: weights, tables and their Adam state, stored by name and row and not by rank."""

import os
import warnings
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from heta_pyg.cache.store import InputStore
from heta_pyg.cache.table import Table
from heta_pyg.data.differences import Matching
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import CHUNK_BYTES, cannot_write, damaged, map_array, row_chunks, write_array, written_aside
from heta_pyg.partitioning.plan import Plan


class RowsLeftOutWarning(UserWarning):
    """A model's `state_dict` was loaded, which has none of the learned rows that go with it."""


@dataclass(frozen=True)
class Snapshot:
    """A folder of files. Each entry of `files` has a `name` and a `crc32`, and a table's also says what rows it has."""

    folder: str
    step: int
    files: list[dict[str, Any]]


@dataclass(frozen=True)
class Captured:
    """One rank's share of a snapshot, in memory: the entry and the content of each file."""

    step: int
    files: list[tuple[dict[str, Any], Any]]


@dataclass(frozen=True)
class State:
    """What a snapshot is of, on one rank."""

    model: nn.Module
    store: InputStore
    optimizer: torch.optim.Optimizer | None = None

    @property
    def nbytes(self) -> int:
        """With Adam's two moments."""
        weights = 3 * sum(weight.nbytes for weight in self.model.parameters())
        return weights + sum(table.slow.nbytes for table in self.store.tables.values())

    @property
    def copy(self) -> int:
        """Tells apart the models of an untied run's teams."""
        placement = self.store.placement
        return placement.part(self.store.ranks.rank).team if placement.untied else 0


def warn_of_state_dicts(model: nn.Module, plan: Plan) -> None:
    """Have a script's own `load_state_dict` say that the learned rows stay behind, if there are any."""
    if learned := [node_type for node_type in plan.types(-1) if plan.schema.nodes[node_type].has_learned_rows]:
        model.register_load_state_dict_post_hook(partial(_warn_of_rows, learned))


def _warn_of_rows(learned: list[str], *_: object) -> None:
    warnings.warn(
        f"The model's state_dict has none of the learned rows of {', '.join(map(repr, learned))}, so these weights "
        f"now meet other rows than they were trained with. Use Engine.save and Engine.load, which keep both.",
        RowsLeftOutWarning,
        stacklevel=4,
    )


def capture(state: State, step: int, copy: bool) -> Captured:
    """What this rank is the first to hold. Without `copy`, it must be written before the next step."""
    placement, rank = state.store.placement, state.store.ranks.rank
    files: list[tuple[dict[str, Any], Any]] = []
    if rank == placement.with_same_weights(rank)[0]:
        files.append(({"name": f"weights.copy-{state.copy}.safetensors"}, _weights(state)))
    for node_type, table in state.store.tables.items():
        if placement.with_same_rows(node_type, rank)[0] in placement.local_team(rank):
            number, ids = list(placement.plan.schema.nodes).index(node_type), table.ids
            entry = {"name": f"table-{number}.rank-{rank}.npy", "type": number, "rows": [ids.start, ids.stop, ids.step]}
            files.append((entry | {"steps": table.steps}, table.state().copy() if copy else table.state()))
    return Captured(step, [(entry | {"copy": state.copy}, content) for entry, content in files])


def write_captured(folder: Path, captured: Captured) -> list[dict[str, Any]]:
    """Hand the files to the system, and return their entries, for `settled`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for entry, content in captured.files:
            if isinstance(content, np.ndarray):
                write_array(folder / entry["name"], content, sync=False)
            else:
                (folder / entry["name"]).write_bytes(safetensors.torch.save(content))
    except OSError as error:
        raise cannot_write(folder, error) from error
    return [entry for entry, _ in captured.files]


def settled(folder: Path, entries: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The entries with their checksums, once the files are on the disk."""
    try:
        for entry in entries:
            with (folder / entry["name"]).open("r+b") as file:
                os.fsync(file.fileno())
        return [entry | {"crc32": _checksum(folder / entry["name"])} for entry in entries]
    except OSError as error:
        raise cannot_write(folder, error) from error


def fetch_absent_files(run: Path, snapshot: Snapshot, state: State) -> None:
    """Where each machine has a run folder of its own, a rank gets the files that it needs from one that has them."""
    ranks = state.store.ranks
    for entry in snapshot.files:
        path = run / snapshot.folder / entry["name"]
        own_size = path.stat().st_size if path.exists() else 0
        sizes, needs = zip(*ranks.gather_json([own_size, _is_needed(entry, state)]), strict=True)
        takers = [rank for rank, size in enumerate(sizes) if needs[rank] and not size]
        if takers and (size := max(sizes)):
            _send_file(ranks, path, size, sizes.index(size), takers)


def _is_needed(entry: dict[str, Any], state: State) -> bool:
    if entry["copy"] != state.copy or "type" not in entry:
        return entry["copy"] == state.copy
    table = state.store.tables.get(list(state.store.placement.plan.schema.nodes)[entry["type"]])
    start, stop, _ = entry["rows"]
    return table is not None and max(start, table.ids.start) < min(stop, table.ids.stop)


def _send_file(ranks: Ranks, path: Path, size: int, giver: int, takers: Sequence[int]) -> None:
    with ExitStack() as stack:
        file = None
        if ranks.rank in takers:
            file = stack.enter_context(stack.enter_context(written_aside(path)).open("wb"))
        for offset in range(0, size, CHUNK_BYTES):
            chunk = None
            if ranks.rank == giver:
                chunk = torch.from_numpy(np.fromfile(path, np.uint8, CHUNK_BYTES, offset=offset))
            (arrived,) = ranks.route([[chunk if rank in takers else None] for rank in range(ranks.size)])[giver]
            if file is not None and arrived is not None:
                file.write(arrived.numpy().data)


def load_snapshot(
    run: Path, snapshot: Snapshot, state: State, matching: Matching | None = None, moments: bool = True
) -> None:
    """Each rank reads the weights and the rows that it holds now, whoever wrote them.

    Args:
        matching: Each node's row in the snapshot, if the graph has changed. One with none gets its table's mean.
        moments: Whether the rows get their Adam state too.
    """
    folder, types = run / snapshot.folder, list(state.store.placement.plan.schema.nodes)
    entries = [entry for entry in snapshot.files if entry["copy"] == state.copy]
    with state.store.ranks.together():
        for entry in entries:
            if "type" not in entry:
                _load_weights(_verified(folder / entry["name"], entry), state)
        for node_type, table in state.store.tables.items():
            shards = [entry for entry in entries if entry.get("type") == types.index(node_type)]
            held = np.arange(table.ids.start, table.ids.stop, table.ids.step)
            _load_rows(folder, shards, table, held if matching is None else matching[node_type][held], moments)


def _load_rows(folder: Path, shards: Sequence[dict[str, Any]], table: Table, wanted: np.ndarray, moments: bool) -> None:
    """`wanted` has the stored id for each of the table's rows, or -1."""
    columns, unseen = table.width * (3 if moments else 1), np.flatnonzero(wanted < 0)
    total, count = np.zeros(table.width), 0
    for entry in shards:
        stored = range(*entry["rows"])
        offsets = wanted - stored.start
        places = np.flatnonzero((offsets >= 0) & (wanted < stored.stop) & (offsets % stored.step == 0))
        table.steps = entry["steps"] if moments else 0
        if not len(places) and not len(unseen):
            continue
        source = map_array(_verified(folder / entry["name"], entry), (len(stored), 3 * table.width))
        step = max(1, CHUNK_BYTES // (columns * source.itemsize))
        for some in np.split(places, range(step, len(places), step)):
            table.slow[some, :columns] = source[offsets[some] // stored.step, :columns]
        if len(unseen):
            total += sum(chunk[:, : table.width].sum(0, dtype=np.float64) for chunk in row_chunks(source))
            count += len(stored)
    table.slow[unseen] = np.append(total / max(1, count), np.zeros(2 * table.width))
    table.reload()


def _weights(state: State) -> dict[str, Tensor]:
    tensors = {f"model/{name}": value for name, value in state.model.state_dict().items()}
    for name, weight in state.model.named_parameters() if state.optimizer else ():
        assert state.optimizer is not None
        kept = state.optimizer.state.get(weight, {})
        tensors |= {f"adam/{key}/{name}": value for key, value in kept.items() if isinstance(value, Tensor)}
    return {name: value.detach().to("cpu", copy=True).contiguous() for name, value in tensors.items()}


def _load_weights(path: Path, state: State) -> None:
    tensors = safetensors.torch.load(path.read_bytes())
    weights = {k.removeprefix("model/"): v for k, v in tensors.items() if k.startswith("model/")}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RowsLeftOutWarning)
            state.model.load_state_dict(weights)
    except RuntimeError as error:
        raise HetaError(
            f"The weights in {path} do not fit the model: {str(error).splitlines()[1].strip()[:300]} "
            f"Use the model's code and options as they were when the weights were saved."
        ) from error
    if state.optimizer is not None:
        _load_optimizer(tensors, state.model, state.optimizer)


def _load_optimizer(tensors: dict[str, Tensor], model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    names = {weight: name for name, weight in model.named_parameters()}
    optimized = [weight for group in optimizer.param_groups for weight in group["params"]]
    numbers = {names[weight]: number for number, weight in enumerate(optimized) if weight in names}
    by_number = {n: kept for n, kept in optimizer.state_dict()["state"].items() if n not in numbers.values()}
    for full_name, value in tensors.items():
        if full_name.startswith("adam/"):
            _, key, name = full_name.split("/", 2)
            if name in numbers:
                by_number.setdefault(numbers[name], {})[key] = value
    optimizer.load_state_dict({**optimizer.state_dict(), "state": by_number})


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
