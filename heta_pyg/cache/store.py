"""One rank's input rows."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from heta_pyg.cache.rows import Rows
from heta_pyg.cache.table import Table
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import NodeType
from heta_pyg.distributed.ranks import Message, Ranks
from heta_pyg.kernels.hashing import key_of
from heta_pyg.options import Options
from heta_pyg.partitioning.placement import Placement


class InputStore:
    """The features and the learned tables of a rank's part, and the update that keeps copies of a table equal."""

    def __init__(self, graph: Graph, placement: Placement, ranks: Ranks, options: Options, dtype: torch.dtype) -> None:
        self.placement, self.ranks, self.dtype = placement, ranks, dtype
        self.tied_to = placement.team(ranks.rank) if options.untied else list(range(ranks.size))
        nodes, held = graph.schema.nodes, placement.part(ranks.rank).rows
        self.learned = [node_type for node_type in nodes if not nodes[node_type].width]
        self.features = {node_type: graph.features[node_type] for node_type in held if nodes[node_type].width}
        self.tables = {
            node_type: Table(nodes[node_type].count, options.embed_dim, dtype, key_of(options.seed, "table", node_type))
            for node_type in held
            if node_type in self.learned
        }

    def read(self, ids: Mapping[NodeType, np.ndarray]) -> dict[NodeType, Rows]:
        return {node_type: self._read(node_type, rows) for node_type, rows in ids.items()}

    def update(self, read: Mapping[NodeType, Rows], lr: float) -> None:
        """Update once, on every copy, each row that any rank read. Every rank must call this."""
        for node_type in self.learned:
            rows = read.get(node_type)
            message: Message = [None, None] if rows is None else [torch.from_numpy(rows.ids), rows.gradient()]
            messages = [message]
            if self._has_copies(node_type):
                copies = self.copies(node_type, self.ranks.rank)
                messages = self.ranks.route([message if p in copies else [None, None] for p in range(self.ranks.size)])
            if node_type in self.tables:
                self.tables[node_type].update(*self._add_up(messages, self.tables[node_type].width), lr)

    def copies(self, node_type: NodeType, rank: int) -> list[int]:
        """The ranks whose copy of a table must stay equal to this rank's, itself included."""
        held = self.placement.part(rank).rows.get(node_type)
        peers = self.placement.team(rank) if len(self.tied_to) < self.ranks.size else self.tied_to
        return [p for p in peers if held is not None and self.placement.part(p).rows.get(node_type) == held]

    def _has_copies(self, node_type: NodeType) -> bool:
        return any(len(self.copies(node_type, rank)) > 1 for rank in range(self.ranks.size))

    def _read(self, node_type: NodeType, ids: np.ndarray) -> Rows:
        if node_type in self.tables:
            return self.tables[node_type].read(ids)
        return Rows(self.features[node_type], ids, self.features[node_type].shape[1], self.dtype)

    def _add_up(self, messages: list[Message], width: int) -> tuple[np.ndarray, Tensor]:
        given = [(ids, grad) for ids, grad in messages if ids is not None and grad is not None]
        if len(given) == 1:
            return given[0][0].numpy(), given[0][1]
        ids, places = torch.cat([torch.zeros(0, dtype=torch.int64), *(i for i, _ in given)]).unique(return_inverse=True)
        total = torch.zeros(len(ids), width, dtype=self.dtype)
        # In rank order on every copy, so the copies stay equal to the last bit.
        for (_, grad), rows in zip(given, places.split([len(i) for i, _ in given]), strict=True):
            total.index_add_(0, rows, grad)
        return ids.numpy(), total
