"""Dividing a cache between node types, and filling each share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from rich.filesize import decimal

from heta_pyg.cache.tiers import Tiers
from heta_pyg.data.schema import NodeType
from heta_pyg.devices import free_bytes
from heta_pyg.errors import HetaError

DEFAULT_BYTES = 4 * 10**9


def cache_budget(size: int | None, device: torch.device) -> int:
    """The bytes that were asked for, or by default 4 GB, leaving at least half of what is free to the model."""
    free = free_bytes(device)
    if size is not None and size > free:
        raise HetaError(
            f"A cache of {decimal(size)} is larger than the {decimal(free)} that are free on {device}. "
            f"Lower --cache-size, leaving room for the model."
        )
    return min(DEFAULT_BYTES, free // 2) if size is None else size


@dataclass(frozen=True)
class Shares:
    """A filled cache. `penalties` are in seconds for each byte of cache."""

    tiers: Mapping[NodeType, Tiers]
    penalties: Mapping[NodeType, float]

    def report(self) -> list[dict[str, Any]]:
        total = sum(tiers.fast.nbytes for tiers in self.tiers.values())
        return [
            {
                "node_type": node_type,
                "bytes": tiers.fast.nbytes,
                "share": tiers.fast.nbytes / max(1, total),
                "penalty": self.penalties[node_type] * 1e9,
                "hit_rate": tiers.hits / max(1, tiers.reads),
            }
            for node_type, tiers in self.tiers.items()
        ]


def fill(tiers: Mapping[NodeType, Tiers], visits: Mapping[NodeType, np.ndarray], budget: int, policy: str) -> Shares:
    """Give each type a share in proportion to its visits times its miss penalty, and cache its hottest rows.

    `visits` counts the reads of each row of the slow tier, and is negative for rows that another rank serves.
    """
    for rows in tiers.values():
        rows.cache(np.empty(0, np.int64))
    penalties = {node_type: rows.miss_penalty() for node_type, rows in tiers.items()}
    weights = {
        node_type: float(visits[node_type].clip(0).sum()) * (penalties[node_type] if policy == "miss-penalty" else 1)
        for node_type in tiers
    }
    shares, left = dict.fromkeys(tiers, 0.0), 0 if policy == "none" else budget
    # Rows that pre-sampling never met are cached only when all that it did meet are.
    for least in (1, 0):
        room = {t: int((visits[t] >= least).sum()) * tiers[t].row_bytes - shares[t] for t in tiers}
        more = divide(left - sum(shares.values()), weights if least else room, room)
        shares = {node_type: share + more[node_type] for node_type, share in shares.items()}
    for node_type, rows in tiers.items():
        rows.cache(hottest(visits[node_type], round(shares[node_type]) // rows.row_bytes))
    return Shares(tiers, penalties)


def divide(budget: float, weights: Mapping[NodeType, float], room: Mapping[NodeType, float]) -> dict[NodeType, float]:
    """Shares in proportion to the weights, passing on what a type has no room for."""
    shares = dict.fromkeys(weights, 0.0)
    waiting = sorted((name for name in weights if weights[name] > 0), key=lambda name: room[name] / weights[name])
    for index, name in enumerate(waiting):
        shares[name] = min(
            room[name], max(0, budget) * weights[name] / sum(weights[other] for other in waiting[index:])
        )
        budget -= shares[name]
    return shares


def hottest(visits: np.ndarray, count: int) -> np.ndarray:
    return np.arange(len(visits)) if count >= len(visits) else np.argpartition(-visits, count)[:count]
