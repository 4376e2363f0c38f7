"""How one layer's partial aggregations reach the ranks that use them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from heta_pyg.devices import Move
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Message

Relation = tuple[str, str, str]
Partials = Mapping[Relation, Tensor]
_Key = TypeVar("_Key", str, Relation)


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
        rows: With `teams`, the rows of each type that each rank computes and keeps.
    """

    exchanges: Exchanges
    teams: Sequence[Sequence[int]] = ()
    rows: Mapping[str, Sequence[range]] = field(default_factory=dict)

    def collect(self, partials: Partials, relations: Sequence[Relation]) -> list[Partials]:
        by_rank = _by_relation(relations, self.exchanges.gather([partials.get(relation) for relation in relations]))
        return [self._join(by_rank, team) for team in self.teams] if self.teams else by_rank

    def _join(self, by_rank: list[Partials], team: Sequence[int]) -> Partials:
        overlaps = {node_type: self._overlaps(rows, team) for node_type, rows in self.rows.items()}
        return {
            relation: cat([by_rank[rank][relation][rows] for rank, rows in overlaps[relation[2]].items()])
            for relation in by_rank[team[0]]
        }

    def _overlaps(self, rows: Sequence[range], team: Sequence[int]) -> dict[int, slice]:
        """Which of each member's rows this rank keeps."""
        kept, overlaps = rows[self.exchanges.ranks.rank], {}
        for rank in team:
            theirs = rows[rank]
            start, stop = max(kept.start, theirs.start), min(kept.stop, theirs.stop)
            if start < stop:
                overlaps[rank] = slice(start - theirs.start, stop - theirs.start)
        return overlaps or {team[0]: slice(0)}


@dataclass(frozen=True)
class ToOwners:
    """Each row has one owner, who alone needs the result: one `all_to_all_single`.

    A rank computes its relations for the rows of all owners, in rank order.

    Attributes:
        holders: The ranks that compute each relation of the layer.
        counts: For each type that this rank has relations into, the number of rows of each of its owners.
        with_edges: By type and owner, where many have no edge here: the rows that have one. Only those travel.
        own: The number of this rank's own rows of each type.
    """

    exchanges: Exchanges
    holders: Mapping[Relation, Sequence[int]]
    counts: Mapping[str, Mapping[int, int]]
    own: Mapping[str, int]
    with_edges: Mapping[tuple[str, int], Tensor] = field(default_factory=dict)

    def moved(self, move: Move) -> "ToOwners":
        return replace(self, with_edges={key: move(rows) for key, rows in self.with_edges.items()})

    @property
    def destinations(self) -> list[str]:
        return list(dict.fromkeys(relation[2] for relation in self.holders))

    def stays(self, relation: Relation) -> bool:
        """Whether this rank computes a relation for its own rows alone."""
        return list(self.counts[relation[2]]) == [self.exchanges.ranks.rank]

    def collect(self, partials: Partials, relations: Sequence[Relation]) -> list[Partials]:
        return self.start(partials, relations)()

    def start(self, partials: Partials, relations: Sequence[Relation]) -> Callable[[], list[Partials]]:
        """The same, once the result is called."""
        slots = [relation for relation in relations if relation in self.holders]
        wait = self.exchanges.start_route(self._messages(partials, slots))
        return lambda: self._opened(wait(), slots)

    def _messages(self, partials: Partials, slots: Sequence[Relation]) -> list[Message]:
        """For each owner: a slot for each relation, and then one for the rows that travel of each type."""
        outgoing: list[dict[Relation, Tensor]] = [{} for _ in range(self.exchanges.ranks.size)]
        for relation, tensor in partials.items():
            counts = self.counts[relation[2]]
            pieces = tensor.split(list(counts.values())) if len(counts) > 1 else [tensor]
            for owner, piece in zip(counts, pieces, strict=True):
                rows = self.with_edges.get((relation[2], owner))
                outgoing[owner][relation] = piece if rows is None else piece.index_select(0, rows)
        types = self.destinations
        return [
            [*(sent.get(r) for r in slots), *(self.with_edges.get((t, owner)) if sent else None for t in types)]
            for owner, sent in enumerate(outgoing)
        ]

    def _opened(self, messages: Sequence[Message], slots: Sequence[Relation]) -> list[Partials]:
        types = self.destinations
        arrived = _by_relation(slots, [message[: len(slots)] for message in messages])
        return [
            {
                r: self._with_all_rows(r, values, message[len(slots) + types.index(r[2])])
                for r, values in partials.items()
            }
            for partials, message in zip(arrived, messages, strict=True)
        ]

    def _with_all_rows(self, relation: Relation, values: Tensor, rows: Tensor | None) -> Tensor:
        """A row with no edge is zero, but for the maximum of a packed softmax."""
        if rows is None:
            return values
        blank = values.new_zeros(self.own[relation[2]], *values.shape[1:])
        if values.dim() == 3:
            blank[..., -1:] = torch.finfo(values.dtype).min
        return blank.index_copy_(0, rows, values)

    def spread(
        self, values: Mapping[_Key, Tensor], keys: Sequence[_Key], spare_work: Callable[[], object]
    ) -> dict[_Key, Tensor]:
        """The way back: owners give values for their rows, by relation or type, to the ranks that compute those.

        On one machine the longest wait is here, for an owner that still updates its table, so `spare_work` is done
        meanwhile. Between machines it is not called, as it hides more of the larger exchange that follows.
        """
        if not keys:
            return {}
        readers = [
            {rank for relation, ranks in self.holders.items() if key in (relation, relation[2]) for rank in ranks}
            for key in keys
        ]
        wait = self.exchanges.start_route(
            [
                [values.get(key) if peer in wanting else None for key, wanting in zip(keys, readers, strict=True)]
                for peer in range(self.exchanges.ranks.size)
            ]
        )
        if self.exchanges.ranks.on_one_machine:
            spare_work()
        arrived = ([tensor for tensor in slot if tensor is not None] for slot in zip(*wait(), strict=True))
        return {key: cat(pieces) for key, pieces in zip(keys, arrived, strict=True) if pieces}


def _by_relation(relations: Sequence[Relation], messages: Sequence[Message]) -> list[Partials]:
    return [
        {r: tensor for r, tensor in zip(relations, message, strict=True) if tensor is not None} for message in messages
    ]


def cat(tensors: Sequence[Tensor]) -> Tensor:
    """`torch.cat` without the copy of a lone tensor."""
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))
