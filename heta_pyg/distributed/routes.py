"""How one layer's partial aggregations reach the ranks that use them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from heta_pyg.distributed.exchanges import Exchanges

Relation = tuple[str, str, str]
Partials = Mapping[Relation, Tensor]


class Route(Protocol):
    def collect(self, partials: Partials, relations: Sequence[Relation]) -> list[Partials]:
        """Give this rank's partials, and get each contributor's, cut to the rows that this rank keeps.

        `relations` names all that any rank may give, in the same order on every rank.
        """


@dataclass(frozen=True)
class ToAll:
    """Every rank computes other relations for the same rows, and all need the result: one `all_gather`.

    Attributes:
        teams: If ranks also split the rows, the ranks of each team, which compute the same relations.
        rows: With `teams`, the rows that each rank computes and keeps.
    """

    exchanges: Exchanges
    teams: Sequence[Sequence[int]] = ()
    rows: Sequence[range] = ()

    def collect(self, partials: Partials, relations: Sequence[Relation]) -> list[Partials]:
        messages = self.exchanges.gather([partials.get(relation) for relation in relations])
        by_rank: list[Partials] = [
            {relation: tensor for relation, tensor in zip(relations, message, strict=True) if tensor is not None}
            for message in messages
        ]
        return [self._join(by_rank, team) for team in self.teams] if self.teams else by_rank

    def _join(self, by_rank: list[Partials], team: Sequence[int]) -> Partials:
        kept = self.rows[self.exchanges.ranks.rank]
        overlaps = {}
        for rank in team:
            theirs = self.rows[rank]
            start, stop = max(kept.start, theirs.start), min(kept.stop, theirs.stop)
            if start < stop:
                overlaps[rank] = slice(start - theirs.start, stop - theirs.start)
        overlaps = overlaps or {team[0]: slice(0)}
        return {
            relation: cat([by_rank[rank][relation][rows] for rank, rows in overlaps.items()])
            for relation in by_rank[team[0]]
        }


def cat(tensors: Sequence[Tensor]) -> Tensor:
    """`torch.cat` without the copy of a lone tensor."""
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))
