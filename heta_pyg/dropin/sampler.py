"""PyG's sampling rule on our kernels: one subgraph for all layers, in which each node is expanded once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData
from torch_geometric.sampler import (
    BaseSampler,
    EdgeSamplerInput,
    HeteroSamplerOutput,
    NegativeSampling,
    NodeSamplerInput,
    NumNeighbors,
    SamplerOutput,
)
from torch_geometric.sampler.base import SubgraphType
from torch_geometric.sampler.neighbor_sampler import edge_sample, node_sample

from heta_pyg.data.pairs import find_sorted
from heta_pyg.data.schema import EdgeType, NodeIds, NodeType
from heta_pyg.dropin.lists import ONLY_RELATION, ONLY_TYPE, GraphLists, Rule, checked_ids
from heta_pyg.errors import HetaError
from heta_pyg.kernels.hashing import key_of
from heta_pyg.sampling.moments import at_the_times_of, keys_of, moment_of, nodes_of, number_keys
from heta_pyg.sampling.numbering import Numbering

_NONE = np.empty(0, np.int64)
_Output: TypeAlias = SamplerOutput | HeteroSamplerOutput


@dataclass(frozen=True)
class _Edges:
    """Some sampled edges of a relation. The sources are ids or keys until they are numbered, in place."""

    sources: np.ndarray
    rows: np.ndarray
    ids: np.ndarray


class SubgraphSampler(BaseSampler):
    """Samples hop by hop from the seeds. Edges come out sorted by destination, with their ids in the graph.

    In a disjoint sample a row is a node in one seed's tree, and its key is that of a node at a time.
    """

    def __init__(
        self, data: Data | HeteroData, num_neighbors: Any, rule: Rule, subgraph_type: Any, disjoint: bool
    ) -> None:
        self.graph, self.is_hetero = GraphLists(data, rule), isinstance(data, HeteroData)
        self.subgraph_type, self.disjoint = SubgraphType(subgraph_type), disjoint or rule.time_attr is not None
        self.num_neighbors = num_neighbors if isinstance(num_neighbors, NumNeighbors) else NumNeighbors(num_neighbors)
        self.fanouts = _fanouts(self.num_neighbors, list(self.graph.lists), self.is_hetero)
        self.keep_orig_edges = False
        # Each sample takes one, so threads can share the sampler.
        self._spare_numberings: list[Numbering] = []

    def sample_from_nodes(self, index: NodeSamplerInput, **_: Any) -> _Output:
        return self._shaped(node_sample(index, self._sample))

    def sample_from_edges(self, index: EdgeSamplerInput, neg_sampling: NegativeSampling | None = None) -> _Output:
        counts, times = self.graph.counts, {t: torch.from_numpy(own) for t, own in self.graph.node_times.items()}
        by_type = (counts, times) if self.is_hetero else (counts[ONLY_TYPE], times.get(ONLY_TYPE))
        return self._shaped(edge_sample(index, self._sample, by_type[0], self.disjoint, by_type[1], neg_sampling))

    def _shaped(self, out: _Output) -> _Output:
        return out.to_bidirectional(self.keep_orig_edges) if self.subgraph_type == SubgraphType.bidirectional else out

    def _sample(self, seeds: Any, times: Any) -> _Output:
        if self.is_hetero:
            return self._sample_by_type(seeds, times)
        out = self._sample_by_type({ONLY_TYPE: seeds}, None if times is None else {ONLY_TYPE: times})
        of_nodes = {name: (getattr(out, name) or {}).get(ONLY_TYPE) for name in ("node", "batch", "num_sampled_nodes")}
        names = "row", "col", "edge", "num_sampled_edges"
        return SamplerOutput(**of_nodes, **{name: (getattr(out, name) or {}).get(ONLY_RELATION) for name in names})

    def _sample_by_type(self, given: Mapping[NodeType, Tensor], given_times: Any) -> HeteroSamplerOutput:
        seeds = {t: checked_ids(ids, self.graph.counts[t], "the seeds", t) for t, ids in given.items()}
        times, nodes = self.graph.seed_times(seeds, given_times), dict.fromkeys(self.graph.counts, _NONE) | seeds
        if self.disjoint:
            firsts = np.cumsum([0, *map(len, seeds.values())])
            nodes |= {
                t: keys_of(seeds[t], first + np.arange(len(seeds[t]))) for t, first in zip(seeds, firsts, strict=False)
            }
        sizes = {node_type: [len(ids)] for node_type, ids in nodes.items()}
        edges: dict[EdgeType, list[_Edges]] = {relation: [] for relation in self.graph.lists}
        # torch's generator is what `manual_seed` sets, and what a DataLoader seeds anew in each worker.
        seed = int(torch.randint(2**62, (), device="cpu"))
        for hop in range(self.num_neighbors.num_hops):
            for relation, drawn in edges.items():
                ids, first = nodes[relation[2]], sum(sizes[relation[2]][:-1])
                drawn.append(
                    self._draw(relation, ids, first, times, self.fanouts[relation][hop], key_of(seed, hop, relation))
                )
            nodes = self._number(nodes, [(relation[0], drawn[-1].sources) for relation, drawn in edges.items()])
            sizes = {node_type: [*before, len(nodes[node_type]) - sum(before)] for node_type, before in sizes.items()}
        if is_induced := self.subgraph_type == SubgraphType.induced:
            edges = {relation: [self._among(relation, nodes, times)] for relation in edges}
        return HeteroSamplerOutput(
            {node_type: torch.from_numpy(nodes_of(keys)) for node_type, keys in nodes.items()},
            *(
                {r: _joined([getattr(hop, part) for hop in hops]) for r, hops in edges.items()}
                for part in ("sources", "rows", "ids")
            ),
            batch={t: torch.from_numpy(moment_of(keys)) for t, keys in nodes.items()} if self.disjoint else None,
            num_sampled_nodes=None if is_induced else sizes,
            num_sampled_edges=None if is_induced else {r: [len(hop.ids) for hop in hops] for r, hops in edges.items()},
        )

    def _draw(
        self, relation: EdgeType, keys: np.ndarray, first: int, times: np.ndarray | None, fanout: int, key: np.uint64
    ) -> _Edges:
        """For the rows from `first` on. Draws go by row and not by id, so a repeated seed gets a sample of its own."""
        rows, keys = np.arange(first, len(keys)), keys[first:]
        moments = None if times is None else times[moment_of(keys)]
        indptr, sources, ids = self.graph.draw(relation, nodes_of(keys), rows, moments, fanout, key)
        sources = at_the_times_of(keys, indptr, sources) if self.disjoint else sources
        return _Edges(sources, np.repeat(rows, np.diff(indptr)), ids)

    def _number(self, nodes: NodeIds, found: Sequence[tuple[NodeType, np.ndarray]]) -> NodeIds:
        if self.disjoint:
            return number_keys(nodes, found)
        try:
            numbering = self._spare_numberings.pop()
        except IndexError:
            numbering = Numbering(self.graph.counts, by_appearance=True)
        numbered = numbering.number(nodes, found)
        self._spare_numberings.append(numbering)
        return numbered

    def _among(self, relation: EdgeType, nodes: NodeIds, times: np.ndarray | None) -> _Edges:
        """All edges between the sampled nodes."""
        edges = self._draw(relation, nodes[relation[2]], 0, times, -1, key_of())
        order = np.argsort(nodes[relation[0]], kind="stable")
        places = find_sorted(nodes[relation[0]][order], edges.sources)
        inside = places >= 0
        return _Edges(order[places[inside]], edges.rows[inside], edges.ids[inside])


def _fanouts(num_neighbors: NumNeighbors, relations: list[EdgeType], is_hetero: bool) -> dict[EdgeType, list[int]]:
    remedy = "Give a list with an integer for each hop, or a dict with such a list for each relation."
    values = num_neighbors.values
    for fanouts in values.values() if isinstance(values, dict) else [values]:
        if not isinstance(fanouts, list | tuple) or not all(isinstance(fanout, Integral) for fanout in fanouts):
            raise HetaError(f"num_neighbors holds {fanouts!r}. {remedy}")
    try:
        found = num_neighbors.get_values(relations) if is_hetero else {ONLY_RELATION: num_neighbors.get_values()}
    except ValueError as error:
        raise HetaError(f"{error}. {remedy}") from None
    return {relation: list(map(int, fanouts)) for relation, fanouts in found.items()}


def _joined(pieces: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate([_NONE, *pieces]))
