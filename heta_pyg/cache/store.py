"""One rank's input rows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import psutil
import torch
from rich.filesize import decimal
from torch import Tensor

from heta_pyg.cache import owners
from heta_pyg.cache.rows import Input, Rows
from heta_pyg.cache.shares import Shares, cache_budget, fill
from heta_pyg.cache.sparse_rows import SparseRows
from heta_pyg.cache.table import Table
from heta_pyg.cache.tiers import Split, Tiers
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import NodeType
from heta_pyg.data.sparse_matrix import Matrix, SparseMatrix
from heta_pyg.devices import Move
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import copy_and_unmap, scratch_matrix, take_and_unmap
from heta_pyg.kernels.adam import Adam
from heta_pyg.kernels.hashing import fill_uniform, key_of
from heta_pyg.kernels.memory import aligned
from heta_pyg.partitioning.placement import Placement

# The most that is read into memory of mapped features. A container may have far less than what the machine has free.
_SHARE_OF_FREE_MEMORY, _MOST_COPIED_BYTES = 1 / 16, 10**9


@dataclass(frozen=True)
class StoreSettings:
    """The options of these names."""

    embed_dim: int
    seed: int
    precision: str
    cache_size: int | None
    cache_policy: str


@dataclass(frozen=True)
class Request:
    """The part of a read that does not depend on the weights, and so can run ahead of its step.

    Attributes:
        by_tiers: `ids` by the names of the tiers that are read for them.
        missed: The features that the fast tier lacks, on the device. Learned rows must wait for the last update.
        times: In a timed graph, those of each type's first rows.
    """

    ids: Mapping[NodeType, np.ndarray]
    by_tiers: Mapping[str, np.ndarray] = field(default_factory=dict)
    asked: dict[str, owners.Asked] = field(default_factory=dict)
    sparse: Mapping[NodeType, SparseRows] = field(default_factory=dict)
    splits: Mapping[str, Split] = field(default_factory=dict)
    missed: dict[str, Tensor] = field(default_factory=dict)
    times: Mapping[NodeType, np.ndarray] = field(default_factory=dict)

    def served(self, name: str) -> np.ndarray:
        """The ids that this rank reads from its own tiers."""
        return self.asked[name].ids if name in self.asked else self.by_tiers[name]

    def moved(self, move: Move) -> "Request":
        sparse = {node_type: rows.moved(move) for node_type, rows in self.sparse.items()}
        return replace(self, sparse=sparse, splits={name: split.moved(move) for name, split in self.splits.items()})


class InputStore:
    """The features and the learned tables of a rank's part, their cache, and the update that keeps copies equal.

    Attributes:
        tiered: Whether there is a fast tier: the device, or on the CPU a cache in RAM over files.
        tiers: By node type. Where a type has learned rows beside its features, those have a name of their own.
        sparse: The features that are mostly zero, which have no tiers, with their nodes.
    """

    def __init__(
        self,
        graph: Graph,
        placement: Placement,
        ranks: Ranks,
        settings: StoreSettings,
        device: torch.device,
        scratch: Path,
    ) -> None:
        self.placement, self.ranks, self.settings, self.device = placement, ranks, settings, device
        self.dtype = torch.float64 if settings.precision == "fp64" else torch.float32
        self.tiered = device.type != "cpu" or settings.cache_size is not None
        self.budget = cache_budget(settings.cache_size, device) if self.tiered else 0
        self.shares = Shares({}, {})
        self._is_streamed, self._times = graph.is_streamed, graph.times
        self._owners = placement.local_team(ranks.rank)
        self._learned = [node_type for node_type, nodes in graph.schema.nodes.items() if nodes.has_learned_rows]
        self._beside = {t: f"{t} (features)" for t, nodes in graph.schema.nodes.items() if nodes.learn}
        self._through_owners = self._types_with_owners()
        self._on_several_ranks = [node_type for node_type in self._learned if self._is_on_several_ranks(node_type)]
        self.tables = self._make_tables(scratch if self.tiered and device.type == "cpu" else None)
        held = placement.part(ranks.rank).rows
        self._room_for_copies = min(_MOST_COPIED_BYTES, _SHARE_OF_FREE_MEMORY * psutil.virtual_memory().available)
        self.tiers: dict[str, Tiers] = {}
        self.sparse: dict[str, tuple[SparseMatrix, range]] = {}
        for node_type, rows in held.items():
            if node_type in self.tables:
                self.tiers[node_type] = self.tables[node_type]
            if graph.schema.nodes[node_type].width:
                self._hold_features(self._beside.get(node_type, node_type), graph.feature_rows(node_type, rows), rows)

    @property
    def shares_rows(self) -> bool:
        """Whether an update exchanges gradients. The same on all ranks."""
        return bool(self._on_several_ranks)

    def request(self, ids: Mapping[NodeType, np.ndarray], ranks: Ranks, stage: bool = True) -> Request:
        """Start a read. Every rank must call this, move the result to the device, and then call `read`."""
        sparse = {t: self._sparse_rows(t, some) for t, some in ids.items() if stage and t in self.sparse}
        by_tiers = {t: some for t, some in ids.items() if t not in self.sparse}
        by_tiers |= {name: ids[t] for t, name in self._beside.items() if t in ids}
        asked = owners.ask(ranks, self._owners, self._through_owners, by_tiers) if self._through_owners else {}
        request = Request(ids, by_tiers, asked, sparse)
        if not stage or not self.tiered:
            return request
        splits = {name: self.tiers[name].split(request.served(name)) for name in by_tiers}
        missed = {name: self.tiers[name].missed_rows(splits[name]) for name in splits if name not in self.tables}
        return replace(request, splits=splits, missed=missed)

    def read(self, request: Request) -> dict[NodeType, Input]:
        """Rows that kernels can read where they are stay there. The others are copied to the device."""
        inputs: dict[NodeType, Input] = dict(request.sparse)
        copied = {}
        for name, ids in request.by_tiers.items():
            tiers = self.tiers[name]
            if (split := request.splits.get(name)) is not None:
                # Taken out of the request, so that the device does not keep them twice during the step.
                is_sent = name in request.missed
                copied[name] = tiers.finish(split, request.missed.pop(name) if is_sent else tiers.missed_rows(split))
            elif isinstance(tiers.slow, SparseMatrix) or (name in request.asked and len(self._owners) > 1):
                copied[name] = tiers.read(request.served(name))
            elif self._is_streamed:
                copied[name] = torch.from_numpy(take_and_unmap(tiers.slow, tiers.places(ids)))
            else:
                inputs[name] = Rows(tiers.slow, tiers.places(ids), tiers.width, self.dtype, name in self.tables)
        if self._through_owners:
            asked = request.asked if len(self._owners) > 1 else {}
            copied |= owners.answer(self.ranks, self._through_owners, asked, copied, self.device)
        inputs |= {name: self._as_input(rows, name in self.tables) for name, rows in copied.items()}
        for node_type in self._beside.keys() & inputs.keys():
            sides = inputs.pop(self._beside[node_type]), inputs[node_type]
            inputs[node_type] = self._as_input(torch.cat([side[:].detach() for side in sides], dim=1), learned=True)
        return inputs | self._without_the_future(request, inputs)

    def update(self, ids: Mapping[NodeType, np.ndarray], inputs: Mapping[NodeType, Input], adam: Adam) -> None:
        """Update once, on every copy, each row that any rank read. Every rank must call this."""
        for node_type in self._learned:
            rows = inputs.get(node_type)
            is_whole = self._times is None and node_type not in (*self._on_several_ranks, *self._beside)
            if is_whole and isinstance(rows, Rows):
                self.tables[node_type].update(ids[node_type], rows.gradient(), adam)
                continue
            own = ids.get(node_type, np.empty(0, np.int64)), self.gradient_of(rows)
            pieces = [own if self._times is None else owners.add_repeats(*own)]
            if node_type in self._on_several_ranks:
                peers = self.placement.with_same_rows(node_type, self.ranks.rank)
                local_teams = {tuple(self.placement.local_team(peer)) for peer in peers}
                some, grad = pieces[0]
                sent = grad.bfloat16() if self.settings.precision == "bf16" else grad
                arrived = owners.deliver(self.ranks, list(local_teams), some, sent)
                pieces = [(theirs, values.to(self.dtype)) for theirs, values in arrived]
            if node_type in self.tables:
                self.tables[node_type].update(*(owners.add_up(pieces) if len(pieces) > 1 else pieces[0]), adam)

    def warm(self, requests: Iterable[Request]) -> None:
        """Count what these reads would visit, and fill the cache accordingly."""
        visits = {node_type: np.zeros(len(tiers.slow), np.int32) for node_type, tiers in self.tiers.items()}
        for node_type in self.tiers.keys() - self.tables.keys():
            held = self.tiers[node_type].ids
            visits[node_type] -= 1  # A local team maps all its features, and each rank caches only its own.
            owned = owners.owned_ids(held, self._owners, self.ranks.rank)
            visits[node_type][owned.start - held.start :: owned.step] = 0
        for request in requests:
            for name in request.by_tiers:
                visits[name][self.tiers[name].places(request.served(name))] += 1
        self.shares = fill(self.tiers, visits, self.budget, self.settings.cache_policy)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave the reads in this block, such as those of an evaluation, out of the hit rates."""
        counts = [(tiers, tiers.hits, tiers.reads) for tiers in self.tiers.values()]
        yield
        for tiers, hits, reads in counts:
            tiers.hits, tiers.reads = hits, reads

    def _without_the_future(self, request: Request, inputs: Mapping[NodeType, Input]) -> dict[NodeType, Input]:
        """A seed that is asked about before its own time has no features yet."""
        blanked, nodes = {}, self.placement.plan.schema.nodes
        for node_type, times in request.times.items():
            own = self._times.nodes.get(node_type) if self._times and nodes[node_type].width else None
            if own is not None and (is_early := own[request.ids[node_type][: len(times)]] > times).any():
                rows = inputs[node_type][:].detach().clone()
                features = rows[: len(times), : nodes[node_type].width]
                features.masked_fill_(torch.from_numpy(is_early[:, None]).to(rows.device), 0)
                blanked[node_type] = self._as_input(rows, node_type in self.tables)
        return blanked

    def _as_input(self, copied: Tensor, learned: bool) -> Input:
        if self.device.type != "cpu":
            return copied.to(self.dtype).detach().requires_grad_(learned)
        # As `Rows`, all relations add to one gradient, where autograd would make a whole one for each.
        return Rows(copied.numpy(), np.arange(len(copied)), copied.shape[1], self.dtype, learned)

    def gradient_of(self, rows: Input | None) -> Tensor:
        if rows is None:
            return torch.zeros(0, self.settings.embed_dim, dtype=self.dtype, device=self.device)
        assert not isinstance(rows, SparseRows)
        if isinstance(rows, Rows):
            grad = rows.gradient().cpu()
        else:
            grad = torch.zeros_like(rows) if rows.grad is None else rows.grad
        return grad[:, -self.settings.embed_dim :].contiguous()  # Any features come before the learned row.

    def _types_with_owners(self) -> list[NodeType]:
        """The types whose rows a local team divides between its ranks. The same on all ranks."""
        if all(len(self.placement.local_team(rank)) == 1 for rank in range(self.ranks.size)):
            return []
        return [*self.placement.plan.schema.nodes, *self._beside.values()] if self.tiered else self._learned

    def _is_on_several_ranks(self, node_type: NodeType) -> bool:
        return any(len(self.placement.with_same_rows(node_type, rank)) > 1 for rank in range(self.ranks.size))

    def _hold_features(self, name: str, matrix: Matrix, rows: range) -> None:
        is_only_input = name not in self._beside.values() and not self._is_streamed
        if is_only_input and (sparse := SparseMatrix.if_mostly_zero(matrix)) is not None:
            self.sparse[name] = sparse, rows
        else:
            self.tiers[name] = Tiers(self._in_memory_if_small(matrix), rows, matrix.shape[1], self.device)

    def _in_memory_if_small(self, matrix: Matrix) -> Matrix:
        """A mapped file has small pages, which slows scattered reads. But the ranks of a local team share those."""
        is_read_in_place = not self.tiered and not self._is_streamed and len(self._owners) == 1
        is_mapped = isinstance(matrix, np.ndarray) and not matrix.flags.writeable
        if not is_read_in_place or not is_mapped or matrix.nbytes > self._room_for_copies:
            return matrix
        self._room_for_copies -= matrix.nbytes
        copy = aligned(matrix.shape, matrix.dtype)
        copy_and_unmap(copy, np.asarray(matrix))
        return copy

    def _sparse_rows(self, node_type: NodeType, ids: np.ndarray) -> SparseRows:
        matrix, held = self.sparse[node_type]
        return SparseRows(matrix[ids - held.start], self.dtype, self.device)

    def _make_tables(self, folder: Path | None) -> dict[NodeType, Table]:
        rank = self.ranks.rank
        held = self.placement.part(rank).rows
        owned = {t: owners.owned_ids(rows, self._owners, rank) for t, rows in held.items() if t in self._learned}
        width, dtype = self.settings.embed_dim, np.dtype(np.float64 if self.dtype == torch.float64 else np.float32)
        size, memory = sum(map(len, owned.values())) * 3 * width * dtype.itemsize, psutil.virtual_memory().total
        if folder is None and size > memory:
            raise HetaError(
                f"The tables of {list(owned)} take {decimal(size)} with their Adam state, and this machine has "
                f"{decimal(memory)}. Lower --embed-dim, use more machines, or on the CPU pass --cache-size to keep "
                f"them in files."
            )
        tables = {}
        for node_type, ids in owned.items():
            shape = len(ids), 3 * width
            state = aligned(shape, dtype, np.zeros) if folder is None else scratch_matrix(folder, shape, dtype)
            bound = math.sqrt(6 / (self.placement.plan.schema.nodes[node_type].count + width))  # Xavier's.
            fill_uniform(state, ids, width, bound, key_of(self.settings.seed, "table", node_type))
            tables[node_type] = Table(state, ids, self.device)
        return tables
