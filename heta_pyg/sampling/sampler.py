"""Sampling one rank's blocks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import EdgeType, NodeIds, NodeType
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.distributed.routes import ToAll, ToOwners
from heta_pyg.partitioning.placement import Placement
from heta_pyg.sampling.blocks import Adjacency, Block, Seeds
from heta_pyg.sampling.neighbors import NeighborLists
from heta_pyg.sampling.numbering import Numbering


@dataclass(frozen=True)
class Draw:
    """What the blocks of one batch have in common.

    Attributes:
        key: Decides the random draws.
        sizes: The number of seeds of each type on all ranks together.
        split: Whether the ranks of a team divide them, or each takes all.
    """

    key: tuple[Any, ...]
    sizes: Mapping[NodeType, int]
    exchanges: Exchanges
    split: bool = True


class Sampler(ABC):
    """Each layer draws afresh for every node that it computes.

    A draw depends on the key, the layer, the relation and the node alone, so it is the same on whichever rank it is
    made. Every rank must make the same calls. For one thread at a time.
    """

    def __init__(self, graph: Graph, placement: Placement, ranks: Ranks, rank: int, across: bool) -> None:
        self.placement, self.ranks, self.rank = placement, ranks, rank
        self.plan, self.part = placement.plan, placement.part(rank)
        self.lists = NeighborLists(graph, self.plan, self.part, across)
        self.numbering = Numbering({node_type: graph.schema.nodes[node_type].count for node_type in self.part.rows})

    def sample(self, seeds: NodeIds, fanout: Sequence[int], draw: Draw) -> tuple[list[Block], NodeIds]:
        """The blocks for a batch of distinct seeds, first layer first, and the ids of that layer's input rows."""
        nodes: NodeIds = {}
        for node_type, ids in seeds.items():
            nodes |= self.own(node_type, ids)
        blocks = []
        for layer, count in zip(reversed(range(len(fanout))), fanout, strict=True):
            block, nodes = self.block(layer, nodes, count, draw)
            blocks.append(block)
        return blocks[::-1], nodes

    def own(self, node_type: NodeType, ids: np.ndarray, split: bool = True) -> NodeIds:
        """This rank's share of some nodes that all ranks are given."""
        if (held := self.part.rows.get(node_type)) is None:
            return {}
        share = self.placement.seed_rows(len(ids))[self.rank] if split else range(len(ids))
        ids = ids[share.start : share.stop]
        return {node_type: ids[(ids >= held.start) & (ids < held.stop)]}

    def computes(self, layer: int, node_type: NodeType) -> bool:
        """Whether this rank needs a layer's output for some nodes of a type."""
        above = self.part.shared[layer + 1 :] + self.part.local[layer + 1 :]
        return node_type in self.plan.roots or any(r[0] == node_type for relations in above for r in relations)

    def scored(self, node_type: NodeType, seeds: np.ndarray) -> np.ndarray:
        """The seeds whose loss this rank takes."""
        takes_loss = self.plan.layout == "source" or self.rank in self.placement.teams[0]
        return self.own(node_type, seeds).get(node_type, seeds[:0]) if takes_loss else seeds[:0]

    @abstractmethod
    def block(self, layer: int, nodes: NodeIds, fanout: int, draw: Draw) -> tuple[Block, NodeIds]:
        """The block that computes these nodes on this rank, and the ids of its input rows."""

    def _adjacency(
        self, relation: EdgeType, layer: int, ids: np.ndarray, fanout: int, draw: Draw, start: int = 0
    ) -> Adjacency:
        indptr, neighbors, counts = self.lists.draw(relation, layer, ids, fanout, draw.key)
        rows = torch.from_numpy(self.numbering.to_rows(relation[0], neighbors))
        return Adjacency(torch.from_numpy(indptr), rows, start, None if counts is None else torch.from_numpy(counts))


class MetaSampler(Sampler):
    """Samples this rank's sub-metatrees with no communication. The seeds are their types' first rows."""

    def block(self, layer: int, nodes: NodeIds, fanout: int, draw: Draw) -> tuple[Block, NodeIds]:
        rows = {root: self._seed_rows(draw.sizes.get(root, 0), draw.split) for root in self.plan.roots}
        counts = {root: len(by_rank[self.rank]) for root, by_rank in rows.items()}
        seeds = Seeds(counts, set(self.part.shared[layer]), set(self.part.local[layer]))
        edges = {}
        with self.numbering.starting_with(nodes.items()) as inputs:
            for relation in self.plan.layers[layer]:
                shared, local = relation in seeds.shared, relation in seeds.local
                if relation[2] in nodes and (shared or local):
                    count = counts.get(relation[2], 0)
                    start, stop = 0 if shared else count, None if local else count
                    ids = nodes[relation[2]][start:stop]
                    edges[relation] = self._adjacency(relation, layer, ids, fanout, draw, start)
        teams = [team if draw.split else team[:1] for team in self.placement.teams]
        route = ToAll(draw.exchanges, teams, rows) if len(teams) > 1 else None
        return Block(layer, nodes, edges, draw.key, draw.exchanges, route, seeds), inputs

    def _seed_rows(self, count: int, split: bool) -> list[range]:
        return self.placement.seed_rows(count) if split else [range(count)] * self.placement.size


class SourceSampler(Sampler):
    """Owners tell the holders of the relations into their nodes which nodes they need. The neighbors stay put."""

    def block(self, layer: int, nodes: NodeIds, fanout: int, draw: Draw) -> tuple[Block, NodeIds]:
        route, wanted = (None, nodes) if len(self.plan.parts) == 1 else self._exchange_ids(layer, nodes, draw)
        with self.numbering.starting_with(nodes.items()) as inputs:
            edges = {
                relation: self._adjacency(relation, layer, wanted[relation[2]], fanout, draw)
                for relation in self.part.shared[layer]
                if relation[2] in wanted
            }
        return Block(layer, nodes, edges, draw.key, draw.exchanges, route), inputs

    def _exchange_ids(self, layer: int, nodes: NodeIds, draw: Draw) -> tuple[ToOwners, NodeIds]:
        computed = {peer: self.placement.part(peer).shared[layer] for peer in self.placement.with_same_seeds(self.rank)}
        holders = {r: [peer for peer in computed if r in computed[peer]] for r in self.plan.layers[layer]}
        types = list(dict.fromkeys(relation[2] for relation in holders))
        needs = [{relation[2] for relation in computed.get(peer, ())} & nodes.keys() for peer in range(self.ranks.size)]
        messages = self.ranks.route(
            [[torch.from_numpy(nodes[t]) if t in need else None for t in types] for need in needs]
        )
        wanted, counts = {}, {}
        for node_type, slot in zip(types, zip(*messages, strict=True), strict=True):
            if by_owner := {owner: ids.numpy() for owner, ids in enumerate(slot) if ids is not None}:
                wanted[node_type] = np.concatenate(list(by_owner.values()))
                counts[node_type] = {owner: len(ids) for owner, ids in by_owner.items()}
        return ToOwners(draw.exchanges, holders, counts), wanted


def make_sampler(graph: Graph, placement: Placement, ranks: Ranks, across: bool) -> Sampler:
    kind = SourceSampler if placement.plan.layout == "source" else MetaSampler
    return kind(graph, placement, ranks, ranks.rank, across)
