"""Ranks that keep one copy of their rows between them: of `n` such owners, number `id mod n` has row `id`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from heta_pyg.distributed.ranks import Ranks
from heta_pyg.distributed.routes import cat


@dataclass(frozen=True)
class Asked:
    """One type's read, once the ids have reached their owners.

    Attributes:
        ids: What the owners want from this rank, in rank order.
        counts: How many of those each rank wants.
        order: The place in this rank's own request of each row that will arrive.
    """

    ids: np.ndarray
    counts: dict[int, int]
    order: np.ndarray


def owned_ids(held: range, owners: Sequence[int], rank: int) -> range:
    return held[(owners.index(rank) - held.start) % len(owners) :: len(owners)]


def places_by_owner(ids: np.ndarray, owners: Sequence[int]) -> dict[int, np.ndarray]:
    places = ids % len(owners)
    return {rank: np.flatnonzero(places == place) for place, rank in enumerate(owners)}


def ask(ranks: Ranks, owners: Sequence[int], names: Sequence[str], ids: Mapping[str, np.ndarray]) -> dict[str, Asked]:
    """Send ids to their owners. All ranks call this with the same `names`, and owners with the same keys in `ids`."""
    places = {name: places_by_owner(ids[name], owners) for name in names if name in ids}
    messages = ranks.route(
        [
            [torch.from_numpy(ids[n][places[n][peer]]) if peer in places.get(n, ()) else None for n in names]
            for peer in range(ranks.size)
        ]
    )
    asked = {}
    for name, slot in zip(names, zip(*messages, strict=True), strict=True):
        if name in places:
            wanted = {peer: sent.numpy() for peer, sent in enumerate(slot) if sent is not None}
            counts = {peer: len(some) for peer, some in wanted.items()}
            asked[name] = Asked(np.concatenate([*wanted.values()]), counts, np.concatenate([*places[name].values()]))
    return asked


def answer(
    ranks: Ranks, names: Sequence[str], asked: Mapping[str, Asked], rows: Mapping[str, Tensor], device: torch.device
) -> dict[str, Tensor]:
    """Send each rank the rows that it asked for, and return this one's in the order of its request."""
    pieces = {n: dict(zip(one.counts, rows[n].split([*one.counts.values()]), strict=True)) for n, one in asked.items()}
    messages = ranks.route([[pieces.get(n, {}).get(peer) for n in names] for peer in range(ranks.size)], device)
    answers = {}
    for name, slot in zip(names, zip(*messages, strict=True), strict=True):
        if name in asked:
            arrived, order = cat([sent for sent in slot if sent is not None]), torch.from_numpy(asked[name].order)
            answers[name] = torch.empty_like(arrived).index_copy_(0, order.to(device), arrived)
    return answers


def deliver(
    ranks: Ranks, groups: Sequence[Sequence[int]], ids: np.ndarray, grad: Tensor
) -> list[tuple[np.ndarray, Tensor]]:
    """Send each row's gradient to its owner in each group of owners, and return what arrives, in rank order."""
    pieces: dict[int, tuple[Tensor, Tensor]] = {}
    for owners in groups:
        for peer, places in places_by_owner(ids, owners).items():
            rows = grad if len(owners) == 1 else grad[torch.from_numpy(places).to(grad.device)]
            pieces[peer] = torch.from_numpy(ids[places]), rows
    outgoing = [pieces.get(peer, (None, None)) for peer in range(ranks.size)]
    all_ids, grads = ranks.route([sent[:1] for sent in outgoing]), ranks.route([s[1:] for s in outgoing], grad.device)
    return [(i.numpy(), g) for (i,), (g,) in zip(all_ids, grads, strict=True) if i is not None and g is not None]


def add_up(pieces: Sequence[tuple[np.ndarray, Tensor]]) -> tuple[np.ndarray, Tensor]:
    """The distinct ids, and the sum of each one's gradients, taken in the given order."""
    ids, places = np.unique(np.concatenate([ids for ids, _ in pieces]), return_inverse=True)
    total = pieces[0][1].new_zeros(len(ids), pieces[0][1].shape[1])
    indices = torch.from_numpy(places).to(total.device).split([len(some) for some, _ in pieces])
    for index, (_, grad) in zip(indices, pieces, strict=True):
        total.index_add_(0, index, grad)
    return ids, total


def add_repeats(ids: np.ndarray, grad: Tensor) -> tuple[np.ndarray, Tensor]:
    """The same for one piece whose repeats are mostly at its start. It moves only those rows, within `grad`."""
    places, last = np.arange(len(ids)), np.empty(ids.max(initial=0) + 1, np.int64)
    last[ids] = places
    if not len(repeats := np.flatnonzero(last[ids] != places)):
        return ids, grad

    def index(numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers).to(grad.device)

    grad.index_add_(0, index(last[ids[repeats]]), grad.index_select(0, index(repeats)))
    kept = np.delete(places, repeats)
    moved = kept[kept < repeats[-1]]
    grad[len(repeats) : repeats[-1] + 1] = grad.index_select(0, index(moved))
    return ids[kept], grad[len(repeats) :]
