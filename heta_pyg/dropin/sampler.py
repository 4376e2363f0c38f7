"""PyG's sampling rule on our kernels: one subgraph for all layers, in which each node is expanded once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import HeteroData
from torch_geometric.sampler import HeteroSamplerOutput, NodeSamplerInput, NumNeighbors
from torch_geometric.typing import SparseTensor

from heta_pyg.data.edges import EdgeList, id_dtype
from heta_pyg.data.heterodata import sparse_coordinates
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.errors import HetaError
from heta_pyg.kernels.csc import offsets
from heta_pyg.kernels.hashing import key_of
from heta_pyg.kernels.sample import draw_places, number_nodes, read_places

_NONE = np.empty(0, np.int64)


class SubgraphSampler:
    """Samples hop by hop from the seeds. Edges come out sorted by destination, with their ids in the graph."""

    # PyG's loader reads this to map a sampler's edge ids to the graph's.
    edge_permutation = None

    def __init__(self, data: HeteroData, num_neighbors: Any, replace: bool) -> None:
        self.replace = replace
        self.counts = _node_counts(data)
        num_neighbors = num_neighbors if isinstance(num_neighbors, NumNeighbors) else NumNeighbors(num_neighbors)
        self.fanouts = _fanouts(num_neighbors, data.edge_types)
        self.hops: int = num_neighbors.num_hops
        self._lists = {relation: _Lists.of(relation, store, self.counts) for relation, store in data.edge_items()}
        # Tables from node id to row, all zeros. Each sample takes one set, so threads can share the sampler.
        self._spare_tables: list[dict[NodeType, np.ndarray]] = []

    def sample_from_nodes(self, index: NodeSamplerInput) -> HeteroSamplerOutput:
        seeds = checked_ids(index.node, self.counts[index.input_type], "input_nodes", index.input_type)
        try:
            tables = self._spare_tables.pop()
        except IndexError:
            tables = {node_type: np.zeros(count, np.int64) for node_type, count in self.counts.items()}
        # Each type's nodes, and each relation's (source rows, destination rows, edge ids), by hop.
        nodes = {node_type: [seeds if node_type == index.input_type else _NONE] for node_type in self.counts}
        edges: dict[EdgeType, list[tuple[np.ndarray, ...]]] = {relation: [] for relation in self._lists}
        # A repeated seed keeps all its rows, and edges from it start at the first.
        distinct, first_rows = np.unique(seeds, return_index=True)
        tables[index.input_type][distinct] = first_rows + 1
        # torch's generator is what `manual_seed` sets, and what a DataLoader seeds anew in each worker.
        seed = int(torch.randint(2**62, (), device="cpu"))
        for hop in range(self.hops):
            self._expand(nodes, edges, tables, hop, seed)
        ids = {node_type: _joined(by_hop) for node_type, by_hop in nodes.items()}
        for node_type, table in tables.items():
            table[ids[node_type].numpy()] = 0
        self._spare_tables.append(tables)
        row, col, edge = ({r: _joined([hop[i] for hop in by_hop]) for r, by_hop in edges.items()} for i in range(3))
        return HeteroSamplerOutput(
            node=ids,
            row=row,
            col=col,
            edge=edge,
            num_sampled_nodes={node_type: list(map(len, by_hop)) for node_type, by_hop in nodes.items()},
            num_sampled_edges={relation: [len(hop[0]) for hop in by_hop] for relation, by_hop in edges.items()},
            metadata=(index.input_id, index.time),
        )

    def _expand(
        self,
        nodes: Mapping[NodeType, list[np.ndarray]],
        edges: Mapping[EdgeType, list[tuple[np.ndarray, ...]]],
        tables: Mapping[NodeType, np.ndarray],
        hop: int,
        seed: int,
    ) -> None:
        """Append one hop to `nodes` and `edges`."""
        known = {node_type: sum(map(len, by_hop)) for node_type, by_hop in nodes.items()}
        found = {node_type: [_NONE] for node_type in nodes}
        for relation, lists in self._lists.items():
            source, _, destination = relation
            frontier = nodes[destination][hop]
            rows = np.arange(known[destination] - len(frontier), known[destination])
            starts = lists.indptr[frontier]
            degrees = lists.indptr[frontier + 1] - starts
            # Draws go by row and not by id, so that a repeated seed gets a sample of its own.
            indptr, places = self._draw(rows, degrees, self.fanouts[relation][hop], key_of(seed, hop, relation))
            sources = read_places(indptr, places, starts, lists.sources)
            found[source].append(number_nodes(sources, tables[source], known[source] + sum(map(len, found[source]))))
            edge_ids = read_places(indptr, places, starts, lists.edge_ids)
            edges[relation].append((sources, np.repeat(rows, np.diff(indptr)), edge_ids))
        for node_type, pieces in found.items():
            nodes[node_type].append(np.concatenate(pieces))

    def _draw(self, rows: np.ndarray, degrees: np.ndarray, fanout: int, key: np.uint64) -> tuple[np.ndarray, ...]:
        if fanout < 0 or not self.replace:
            return draw_places(rows, degrees, fanout, key)
        counts = np.where(degrees > 0, fanout, 0)
        return offsets(counts), np.random.default_rng(key).integers(np.repeat(degrees, counts))


@dataclass(frozen=True)
class _Lists:
    """One relation's edges, grouped by destination."""

    indptr: np.ndarray
    sources: np.ndarray
    edge_ids: np.ndarray

    @classmethod
    def of(cls, relation: EdgeType, store: Any, counts: Mapping[NodeType, int]) -> Self:
        name = f"relation {relation_name(relation)!r}"
        ends = zip(_ends(store, name), relation[::2], strict=True)
        sources, destinations = (checked_ids(ids, counts[node_type], name, node_type) for ids, node_type in ends)
        lists = EdgeList.of(np.arange(len(sources)), destinations).to_csc(len(sources), counts[relation[2]])
        return cls(lists.indptr, sources.astype(id_dtype(counts[relation[0]]))[lists.indices], lists.indices)


def checked_ids(ids: Tensor, count: int, what: str, node_type: NodeType) -> np.ndarray:
    """Node ids as int64, safe for kernels to use."""
    array = ids.detach().cpu().numpy()
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise HetaError(f"The ids in {what} are {ids.dtype} of shape {list(ids.shape)}. Give a vector of integers.")
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise HetaError(
            f"The ids in {what} run from {array.min()} to {array.max()}, but there are {count} nodes of type "
            f"{node_type!r}. Correct the ids, or data[{node_type!r}].num_nodes."
        )
    return array.astype(np.int64, copy=False)


def _ends(store: Any, name: str) -> Sequence[Tensor]:
    if isinstance(store.get("adj_t"), SparseTensor):
        return sparse_coordinates(store.adj_t)[::-1]
    index = store.get("edge_index")
    if "adj_t" in store or "adj" in store or not isinstance(index, Tensor) or index.dim() != 2 or len(index) != 2:
        raise HetaError(
            f"NeighborLoader cannot read the edges of {name}. Give it an edge_index of shape [2, edges], "
            f"or a torch_sparse.SparseTensor as adj_t, and no other adj or adj_t."
        )
    return tuple(index.as_tensor() if hasattr(index, "as_tensor") else index)


def _node_counts(data: HeteroData) -> dict[NodeType, int]:
    counts = {node_type: store.num_nodes for node_type, store in data.node_items()}
    for node_type in (*counts, *(end for relation in data.edge_types for end in relation[::2])):
        if counts.get(node_type) is None:
            raise HetaError(f"The number of {node_type!r} nodes is unknown. Set data[{node_type!r}].num_nodes.")
    return {node_type: int(count) for node_type, count in counts.items()}


def _fanouts(num_neighbors: NumNeighbors, relations: list[EdgeType]) -> dict[EdgeType, list[int]]:
    remedy = "Give a list with an integer for each hop, or a dict with such a list for each relation."
    values = num_neighbors.values
    for fanouts in values.values() if isinstance(values, dict) else [values]:
        if not isinstance(fanouts, list | tuple) or not all(isinstance(fanout, Integral) for fanout in fanouts):
            raise HetaError(f"num_neighbors holds {fanouts!r}. {remedy}")
    try:
        return {relation: list(map(int, fanouts)) for relation, fanouts in num_neighbors.get_values(relations).items()}
    except ValueError as error:
        raise HetaError(f"{error}. {remedy}") from None


def _joined(pieces: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate([_NONE, *pieces]))
