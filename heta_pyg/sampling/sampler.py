"""Sampling one rank's blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import NodeType
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.routes import ToAll
from heta_pyg.partitioning.placement import Placement
from heta_pyg.sampling.blocks import Adjacency, Block
from heta_pyg.sampling.neighbors import NeighborLists, Numbering

NodeIds = dict[NodeType, np.ndarray]


class Sampler:
    """Samples this rank's sub-metatrees, with no communication.

    Each layer draws afresh for every node that it computes. A draw depends on the key, the layer, the relation and
    the node alone, so ranks that need the same node get the same neighbors.
    """

    def __init__(self, graph: Graph, placement: Placement, rank: int) -> None:
        self.placement, self.rank, self.part = placement, rank, placement.part(rank)
        self.schema = graph.schema
        self.lists = NeighborLists(graph, self.part)
        self.numbering = Numbering({node_type: graph.schema.nodes[node_type].count for node_type in self.part.rows})

    def sample(
        self, seeds: np.ndarray, fanout: Sequence[int], key: tuple[Any, ...], exchanges: Exchanges
    ) -> tuple[list[Block], NodeIds]:
        """The blocks for a batch of distinct seeds, first layer first, and the ids of that layer's input rows."""
        rows = self.placement.seed_rows(len(seeds))
        own = rows[self.rank]
        nodes = {} if self.part.idle else {self.schema.target: seeds[own.start : own.stop]}
        route = ToAll(exchanges, self.placement.teams, rows) if exchanges.ranks.size > 1 else None
        blocks: list[Block] = []
        for layer, count in zip(reversed(range(len(fanout))), fanout, strict=True):
            block, nodes = self._block(layer, nodes, len(own), count, key, route)
            blocks.insert(0, block)
        return blocks, nodes

    def scored(self, seeds: np.ndarray) -> np.ndarray:
        """The seeds whose loss this rank takes."""
        own = self.placement.seed_rows(len(seeds))[self.rank]
        return seeds[own.start : own.stop] if self.rank in self.placement.teams[0] else seeds[:0]

    def _block(
        self, layer: int, nodes: NodeIds, seeds: int, fanout: int, key: tuple[Any, ...], route: ToAll | None
    ) -> tuple[Block, NodeIds]:
        shared, local = frozenset(self.part.shared[layer]), frozenset(self.part.local[layer])
        seed_rows = {self.schema.target: seeds} if self.schema.target in nodes else {}
        edges = {}
        with self.numbering.starting_with(nodes.items()) as inputs:
            for relation in self.placement.plan.layers[layer]:
                source, _, destination = relation
                if destination not in nodes or relation not in shared | local:
                    continue
                # The seeds come first, and another rank may compute this relation for them.
                start = 0 if relation in shared else seed_rows.get(destination, 0)
                ids = nodes[destination][start : None if relation in local else seeds]
                indptr, neighbors = self.lists.draw(relation, ids, fanout, (*key, "neighbors", layer))
                rows = self.numbering.to_rows(source, neighbors)
                edges[relation] = Adjacency(torch.from_numpy(indptr), torch.from_numpy(rows), start)
        return Block(layer, nodes, edges, seed_rows, shared, local, route, key), inputs
