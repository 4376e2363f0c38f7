"""Sampling one rank's blocks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import torch

from heta_pyg.data.graph import Graph
from heta_pyg.data.pairs import find_sorted
from heta_pyg.data.schema import EdgeType, NodeIds, NodeType
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.distributed.routes import ToAll, ToOwners
from heta_pyg.kernels.times import mean_ages
from heta_pyg.partitioning.placement import Placement
from heta_pyg.sampling.blocks import Adjacency, Block, Bundle, Edges, Seeds
from heta_pyg.sampling.hidden import Hidden
from heta_pyg.sampling.moments import BatchTimes, nodes_of, number_keys
from heta_pyg.sampling.neighbors import Drawn, NeighborLists
from heta_pyg.sampling.numbering import Numbering

# Past this share of rows with an edge, naming them saves less than it costs.
_MOSTLY_FILLED = 0.9


@dataclass(frozen=True)
class Draw:
    """What the blocks of one batch have in common.

    Attributes:
        key: Decides the random draws.
        seeds: Those of all ranks together, by type. They are distinct.
        split: Whether the ranks of a team divide them, or each takes all.
        hidden: Edges that are dropped after the draw, which therefore does not depend on them.
        times: In a timed graph, those that the rows' keys refer to.
    """

    key: tuple[Any, ...]
    seeds: NodeIds
    exchanges: Exchanges
    split: bool = True
    hidden: Hidden | None = None
    times: BatchTimes | None = None


class Sampler(ABC):
    """Each layer draws afresh for every node that it computes.

    A draw depends on the key, the layer, the relation and the node alone, so it is the same on whichever rank it is
    made. Every rank must make the same calls. For one thread at a time.

    Attributes:
        scorers: The ranks that take a share of the loss.
    """

    def __init__(self, graph: Graph, placement: Placement, ranks: Ranks, rank: int, across: bool) -> None:
        self.placement, self.ranks, self.rank = placement, ranks, rank
        self.plan, self.part = placement.plan, placement.part(rank)
        self.lists = NeighborLists(graph, self.plan, self.part, across)
        self.numbering = Numbering({node_type: graph.schema.nodes[node_type].count for node_type in self.part.rows})
        self._node_times = graph.times.nodes if graph.times else {}
        working = [rank for rank in range(placement.size) if not placement.part(rank).idle]
        self.scorers = working if self.plan.layout == "source" else placement.teams[0]

    def sample(self, fanout: Sequence[int], draw: Draw) -> tuple[list[Block], NodeIds]:
        """The blocks for a batch, first layer first, and the ids of that layer's input rows."""
        nodes, blocks = self.own(draw.seeds, draw.split), []
        for layer, count in zip(reversed(range(len(fanout))), fanout, strict=True):
            block, nodes = self.block(layer, nodes, count, draw)
            blocks.append(block)
        return blocks[::-1], nodes

    def own(self, nodes: NodeIds, split: bool, rank: int | None = None) -> NodeIds:
        """This rank's share of some nodes that all ranks are given, or another's."""
        rank = self.rank if rank is None else rank
        held = self.placement.part(rank).rows
        return {t: ids[self._own_places(t, ids, split, rank)] for t, ids in nodes.items() if t in held}

    def _own_places(self, node_type: NodeType, ids: np.ndarray, split: bool, rank: int) -> np.ndarray:
        held = self.placement.part(rank).rows.get(node_type, range(0))
        share = self.placement.seed_rows(len(ids))[rank] if split else range(len(ids))
        nodes = nodes_of(ids[share.start : share.stop])
        return share.start + np.flatnonzero((nodes >= held.start) & (nodes < held.stop))

    def computes(self, layer: int, node_type: NodeType) -> bool:
        """Whether this rank needs a layer's output for some nodes of a type."""
        above = self.part.shared[layer + 1 :] + self.part.local[layer + 1 :]
        return node_type in self.plan.roots or any(r[0] == node_type for relations in above for r in relations)

    def scored(self, node_type: NodeType, seeds: np.ndarray, rank: int | None = None) -> np.ndarray:
        """The places of the seeds whose vectors count on this rank, or on another."""
        rank = self.rank if rank is None else rank
        return self._own_places(node_type, seeds, True, rank) if rank in self.scorers else np.empty(0, np.int64)

    def share_to_score(self, items: np.ndarray) -> np.ndarray:
        """This rank's stretch of work that any of the scorers could do."""
        if self.rank not in self.scorers:
            return items[:0]
        return np.array_split(items, len(self.scorers))[self.scorers.index(self.rank)]

    @abstractmethod
    def block(self, layer: int, nodes: NodeIds, fanout: int, draw: Draw) -> tuple[Block, NodeIds]:
        """The block that computes these nodes on this rank, and the ids of its input rows."""

    def _draw(self, group: tuple[EdgeType, ...], layer: int, ids: np.ndarray, fanout: int, draw: Draw) -> Drawn:
        if draw.times is not None:
            return self.lists.draw_as_of(group[0], layer, ids, fanout, draw.key, draw.times)
        return self.lists.draw(group, layer, ids, fanout, draw.key)

    def _block(
        self, layer: int, nodes: NodeIds, drawn: Sequence[Drawn], starts: Sequence[int], draw: Draw
    ) -> tuple[Block, NodeIds]:
        """`starts` has the first output row of each draw's nodes."""
        found = [(each.relations[0][0], each.neighbors) for each in drawn]
        if draw.times is None:
            inputs = self.numbering.number(nodes, found)
            return Block(layer, nodes, self._edges(drawn, starts), draw.key, draw.exchanges), inputs
        plain, times = {t: nodes_of(keys) for t, keys in nodes.items()}, {t: draw.times.at(k) for t, k in nodes.items()}
        # A neighbor's features are the same at all times, so the first layer reads it once.
        inputs = number_keys(nodes, found) if layer else self.numbering.number_after(plain, found)
        block = Block(layer, plain, self._edges(drawn, starts), draw.key, draw.exchanges, times=times)
        own_ages = {t: self._own_ages(t, ids, times[t]) for t, ids in plain.items() if t in self._node_times}
        neighbor_ages = {each.relations[0]: torch.from_numpy(each.ages) for each in drawn}
        return replace(block, own_ages=own_ages, neighbor_ages=neighbor_ages), inputs

    def _own_ages(self, node_type: NodeType, ids: np.ndarray, times: np.ndarray) -> torch.Tensor:
        one_each = np.arange(len(ids) + 1), np.zeros(len(ids), np.int64)
        return torch.from_numpy(mean_ages(*one_each, ids, self._node_times[node_type], times))

    def _edges(self, drawn: Sequence[Drawn], starts: Sequence[int]) -> Edges:
        """Once the neighbors have been numbered."""
        single, bundles = {}, []
        for each, start in zip(drawn, starts, strict=True):
            rows = torch.from_numpy(each.neighbors)
            counts = None if each.counts is None else torch.from_numpy(each.counts)
            lists = Adjacency(torch.from_numpy(each.indptr), rows, start if each.bundled is None else 0, counts)
            if each.bundled is None:
                single[each.relations[0]] = lists
                continue
            bounds = np.searchsorted(each.bundled[0], np.arange(len(each.relations) + 1))
            places = bounds.tolist(), each.indptr[bounds].tolist(), torch.from_numpy(each.bundled[1])
            bundles.append(Bundle(each.relations, lists, *places, start, len(each.nodes)))
        return Edges(single, bundles)


class MetaSampler(Sampler):
    """Samples this rank's sub-metatrees with no communication. The seeds are their types' first rows."""

    def block(self, layer: int, nodes: NodeIds, fanout: int, draw: Draw) -> tuple[Block, NodeIds]:
        rows = {root: self._seed_rows(len(draw.seeds.get(root, ())), draw.split) for root in self.plan.roots}
        counts = {root: len(by_rank[self.rank]) for root, by_rank in rows.items()}
        seeds = Seeds(counts, set(self.part.shared[layer]), set(self.part.local[layer]))
        drawn, starts = [], []
        wanted = (r for r in self.plan.layers[layer] if r[2] in nodes and (r in seeds.shared or r in seeds.local))
        for group in self.lists.together(wanted, lambda r: (r in seeds.shared, r in seeds.local)):
            relation, count = group[0], counts.get(group[0][2], 0)
            start, stop = 0 if relation in seeds.shared else count, None if relation in seeds.local else count
            whole = self._draw(group, layer, nodes[relation[2]][start:stop], fanout, draw)
            drawn.append(whole.without(draw.hidden) if draw.hidden else whole)
            starts.append(start)
        block, inputs = self._block(layer, nodes, drawn, starts, draw)
        teams = [team if draw.split else team[:1] for team in self.placement.teams]
        route = ToAll(draw.exchanges, teams, rows) if len(teams) > 1 else None
        return replace(block, route=route, seeds=seeds), inputs

    def _seed_rows(self, count: int, split: bool) -> list[range]:
        return self.placement.seed_rows(count) if split else [range(count)] * self.placement.size


class SourceSampler(Sampler):
    """Owners tell the holders of the relations into their nodes which nodes they need. The neighbors stay put."""

    def block(self, layer: int, nodes: NodeIds, fanout: int, draw: Draw) -> tuple[Block, NodeIds]:
        route, wanted = (None, nodes) if len(self.plan.parts) == 1 else self._route(layer, nodes, draw)
        groups = self.lists.together(relation for relation in self.part.shared[layer] if relation[2] in wanted)
        drawn = [self._draw(group, layer, wanted[group[0][2]], fanout, draw) for group in groups]
        if draw.hidden:
            drawn = self._hide(drawn, draw.hidden, layer)
        block, inputs = self._block(layer, nodes, drawn, [0] * len(drawn), draw)
        return replace(block, route=route and replace(route, with_edges=self._with_edges(route, drawn))), inputs

    def _with_edges(self, route: ToOwners, drawn: Sequence[Drawn]) -> dict[tuple[NodeType, int], torch.Tensor]:
        leaving = [each for each in drawn if not route.stays(each.relations[0])]
        has_edges = {each.relations[0][2]: np.zeros(len(each.nodes), bool) for each in leaving}
        for each in leaving:
            marks, is_filled = has_edges[each.relations[0][2]], each.indptr[1:] > each.indptr[:-1]
            if each.bundled is None:
                marks |= is_filled
            else:
                marks[each.bundled[1][is_filled]] = True
        found = {}
        for node_type, marks in has_edges.items():
            counts = route.counts[node_type]
            for (owner, count), stop in zip(counts.items(), accumulate(counts.values()), strict=True):
                theirs = marks[stop - count : stop]
                if owner != self.rank and np.count_nonzero(theirs) < _MOSTLY_FILLED * count:
                    found[node_type, owner] = torch.from_numpy(np.flatnonzero(theirs))
        return found

    def _hide(self, drawn: list[Drawn], hidden: Hidden, layer: int) -> list[Drawn]:
        """The holders of a cut relation tell each other which lists lost an edge, as all divide by the same count."""
        kept = [each.without(hidden) for each in drawn]
        cut = {node_type for node_type in self.plan.schema.nodes if len(self.plan.pieces(node_type)) > 1}
        if not hidden.touches([relation for relation in self.plan.layers[layer] if relation[0] in cut]):
            return kept
        first_names = {relation: number << 32 for number, relation in enumerate(self.plan.layers[layer])}
        names = {
            place: each.for_each_list(np.array([first_names[r] for r in each.relations]), np.arange(len(each.nodes)))
            for place, each in enumerate(drawn)
            if each.counts is not None and hidden.touches(each.relations)
        }
        own = [np.repeat(names[place], np.diff(drawn[place].indptr - kept[place].indptr)) for place in names]
        message, peers = torch.from_numpy(np.concatenate([np.empty(0, np.int64), *own])), self._peers()
        arrived = self.ranks.route([[message if peer in peers else None] for peer in range(self.ranks.size)])
        lost = torch.cat([message[:0], *(sent for (sent,) in arrived if sent is not None)]).numpy()
        for place, own_names in names.items():
            lists = find_sorted(own_names, lost)
            counts = np.asarray(kept[place].counts) - np.bincount(lists[lists >= 0], minlength=len(own_names))
            kept[place] = replace(kept[place], counts=counts)
        return kept

    def _peers(self) -> list[int]:
        return self.placement.with_same_seeds(self.rank)

    def _route(self, layer: int, nodes: NodeIds, draw: Draw) -> tuple[ToOwners, NodeIds]:
        """With the nodes of all owners that this rank's relations are wanted for."""
        computed = {peer: self.placement.part(peer).shared[layer] for peer in self._peers()}
        holders = {r: [peer for peer in computed if r in computed[peer]] for r in self.plan.layers[layer]}
        types = list(dict.fromkeys(relation[2] for relation in holders))
        needs = {peer: {relation[2] for relation in relations} for peer, relations in computed.items()}
        if layer == self.plan.depth - 1:  # Every rank knows the seeds.
            asked = {owner: self.own(draw.seeds, draw.split, owner) for owner in computed}
        else:
            asked = self._exchange_ids(nodes, types, needs)
        wanted, counts = {}, {}
        own_types = [node_type for node_type in types if node_type in needs.get(self.rank, ())]
        for node_type in own_types:
            if by_owner := {owner: some[node_type] for owner, some in asked.items() if node_type in some}:
                wanted[node_type] = np.concatenate(list(by_owner.values()))
                counts[node_type] = {owner: len(ids) for owner, ids in by_owner.items()}
        return ToOwners(draw.exchanges, holders, counts, {t: len(ids) for t, ids in nodes.items()}), wanted

    def _exchange_ids(
        self, nodes: NodeIds, types: Sequence[NodeType], needs: Mapping[int, set[NodeType]]
    ) -> dict[int, NodeIds]:
        """Give each peer this rank's nodes of the types that it needs, and get those of each owner."""
        given = [nodes.keys() & needs.get(peer, ()) for peer in range(self.ranks.size)]
        outgoing = [[torch.from_numpy(nodes[t]) if t in some else None for t in types] for some in given]
        messages = self.ranks.route(outgoing)
        return {
            owner: {t: ids.numpy() for t, ids in zip(types, message, strict=True) if ids is not None}
            for owner, message in enumerate(messages)
        }


def make_sampler(graph: Graph, placement: Placement, ranks: Ranks, across: bool) -> Sampler:
    kind = SourceSampler if placement.plan.layout == "source" else MetaSampler
    return kind(graph, placement, ranks, ranks.rank, across)
