"""The miss-penalty-aware cache, for users' own scripts."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import HeteroData

from heta_pyg.cache.embedding import CachedEmbedding, checked_ids
from heta_pyg.cache.shares import Shares, cache_budget, fill
from heta_pyg.cache.tiers import Tiers
from heta_pyg.data.heterodata import feature_matrix
from heta_pyg.data.schema import NodeType
from heta_pyg.devices import choose_device
from heta_pyg.errors import HetaError, choices
from heta_pyg.options import CACHE_POLICIES, parse_size

# A loader's batch, or the ids of each type.
Ids: TypeAlias = HeteroData | Mapping[NodeType, Tensor]


class FeatureCache:
    """One budget of device memory for the features and learned tables of all node types.

    Each type gets a share in proportion to its visits times its measured miss penalty, and fills it with its most
    visited rows. What is cached changes the speed, never a result.

    .. code-block:: python

        cache = FeatureCache({"paper": x, "author": CachedEmbedding(table)}, presample=loader, size="2GB")
        for batch in loader:
            x_dict = fetch_features(cache, batch)

    Args:
        rows: For each type a `[nodes, width]` tensor or array on the host, which may be mapped, or a `CachedEmbedding`.
        presample: Batches like those of training, whose ids are counted once, now.
        size: Bytes, or text such as `"4GB"`. By default 4 GB, or half of the device's free memory if that is less.
        device: Where the cache is, and where `fetch_features` returns its rows.
        policy: `"miss-penalty"`, `"hotness"` for shares by visits alone, or `"none"` to cache nothing.
    """

    def __init__(
        self,
        rows: Mapping[NodeType, Tensor | np.ndarray | CachedEmbedding],
        presample: Iterable[Ids] = (),
        size: int | str | None = None,
        device: str | torch.device = "auto",
        policy: str = "miss-penalty",
    ) -> None:
        if policy not in CACHE_POLICIES:
            raise HetaError(f"The cache policy {policy!r} is not known. {choices(policy, CACHE_POLICIES)}")
        self.device = choose_device(device)
        self.embeddings = {name: value for name, value in rows.items() if isinstance(value, CachedEmbedding)}
        self.tiers: dict[NodeType, Tiers] = {}
        for node_type, value in rows.items():
            if isinstance(value, CachedEmbedding):
                value.managed = True
                value.table.cache(np.empty(0, np.int64))
                self.tiers[node_type] = value.to(self.device).table
            else:
                matrix = feature_matrix(node_type, value)
                self.tiers[node_type] = Tiers(matrix, range(len(matrix)), matrix.shape[1], self.device)
        budget = cache_budget(None if size is None else parse_size("cache_size", size), self.device)
        visits = {node_type: np.zeros(len(tiers.slow), np.int32) for node_type, tiers in self.tiers.items()}
        for batch in presample:
            for node_type, ids in self._ids(batch).items():
                tiers, wanted = self.tiers[node_type], self._checked(node_type, ids)
                np.add.at(visits[node_type], tiers.places(wanted[wanted % tiers.ids.step == tiers.ids.start]), 1)
        self._shares: Shares = fill(self.tiers, visits, budget, policy)

    def report(self) -> list[dict[str, Any]]:
        """For each `node_type` its `bytes`, `share`, `penalty` in ns for each byte, and `hit_rate` so far."""
        return self._shares.report()

    def _ids(self, batch: Ids) -> Mapping[NodeType, Tensor]:
        if isinstance(batch, HeteroData):
            return {name: ids for name, ids in batch.collect("n_id").items() if name in self.tiers}
        for node_type in batch.keys() - self.tiers.keys():
            raise HetaError(f"The cache has no node type {node_type!r}. {choices(node_type, self.tiers)}")
        return batch

    def _checked(self, node_type: NodeType, ids: Tensor) -> np.ndarray:
        table = self.embeddings.get(node_type)
        count = len(self.tiers[node_type].slow) if table is None else table.num_embeddings
        return checked_ids(ids, count, f"node type {node_type!r}").reshape(-1)


def fetch_features(cache: FeatureCache, ids: Ids) -> dict[NodeType, Tensor]:
    """The rows of a batch on the cache's device, in their stored type: the paper's `FetchFeature`.

    Args:
        ids: A loader's batch, whose `n_id` are used, or the ids of each type.

    Returns:
        `[len(ids), width]` for each type. Gradients of learned rows reach their `CachedEmbedding`.
    """
    rows = {}
    for node_type, wanted in cache._ids(ids).items():
        tiers = cache.tiers[node_type]
        if node_type in cache.embeddings:
            rows[node_type] = cache.embeddings[node_type](wanted)
        else:
            rows[node_type] = tiers.read(cache._checked(node_type, wanted))
    return rows
