"""Which rank works on which part, and on which seeds."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import networkx as nx

from heta_pyg.data.schema import NodeType
from heta_pyg.errors import HetaError
from heta_pyg.partitioning.plan import Part, Plan


@dataclass(frozen=True)
class Placement:
    """A plan on a number of ranks.

    Attributes:
        part_numbers: The part that each rank works on, or None if it idles.
        machines: A number for each rank's machine.
        untied: Whether each team trains weights and tables of its own.
    """

    plan: Plan
    part_numbers: tuple[int | None, ...]
    machines: tuple[int, ...]
    untied: bool = False

    @classmethod
    def of(cls, plan: Plan, ranks: int, untied: bool = False) -> Self:
        """For ranks that each have a machine of their own, with all parts at hand."""
        return cls.on(plan, range(ranks), [range(len(plan.parts))] * ranks, untied)

    @classmethod
    def on(cls, plan: Plan, machines: Sequence[int], at_hand: Sequence[Collection[int]], untied: bool = False) -> Self:
        """Given each rank's machine and the parts that it can read. With as many machines as parts, each takes one."""
        count = len(plan.parts)
        if any(len(parts) < count for parts in at_hand):
            numbers = _by_what_is_at_hand(plan, at_hand)
        elif len(distinct := sorted(set(machines))) == count:
            numbers = [distinct.index(machine) for machine in machines]
        else:
            numbers = list(range(count))
            while len(numbers) < len(machines):
                numbers.append(_neediest(plan, numbers, range(count)))
            numbers.sort()
        # In the source layout all parts need the same number of ranks, so those left over idle.
        per_part = min(map(numbers.count, range(count))) if plan.layout == "source" else len(numbers)
        working = (number if numbers[:rank].count(number) < per_part else None for rank, number in enumerate(numbers))
        return cls(plan, tuple(working), tuple(machines), untied)

    @property
    def size(self) -> int:
        return len(self.part_numbers)

    def part(self, rank: int) -> Part:
        number, nothing = self.part_numbers[rank], ((),) * self.plan.depth
        return Part(nothing, nothing, {}, len(self.plan.parts)) if number is None else self.plan.parts[number]

    @cached_property
    def teams(self) -> list[list[int]]:
        """The ranks that do the same work on different seeds. In the meta layout the first team takes the loss."""
        teams: dict[int, list[int]] = {}
        for rank in range(self.size):
            teams.setdefault(self.part(rank).team, []).append(rank)
        return [teams[number] for number in sorted(teams)]

    def team(self, rank: int) -> list[int]:
        return next(team for team in self.teams if rank in team)

    def local_team(self, rank: int) -> list[int]:
        """The members of this rank's team on its machine. They keep one copy of their rows between them."""
        return [peer for peer in self.team(rank) if self.machines[peer] == self.machines[rank]]

    def with_same_seeds(self, rank: int) -> list[int]:
        """In the source layout, the ranks that work on the same seeds as this one: one for each part."""
        place = self.team(rank).index(rank)
        return [] if self.part_numbers[rank] is None else sorted(t[place] for t in self.teams[: len(self.plan.parts)])

    @cached_property
    def weight_groups(self) -> list[list[int]]:
        """The ranks that train the same weights: all of them, or each team if untied."""
        return self.teams if self.untied else [list(range(self.size))]

    def with_same_weights(self, rank: int) -> list[int]:
        return next(group for group in self.weight_groups if rank in group)

    def with_same_rows(self, node_type: NodeType, rank: int) -> list[int]:
        """The ranks that train the same rows of a table as this one, itself included, if it has any."""
        if (held := self.part(rank).rows.get(node_type)) is None:
            return []
        return [peer for peer in self.with_same_weights(rank) if self.part(peer).rows.get(node_type) == held]

    def seed_rows(self, count: int) -> list[range]:
        """For each rank, its stretch of a batch of `count` seeds."""
        rows = {
            rank: range(count * place // len(team), count * (place + 1) // len(team))
            for team in self.teams
            for place, rank in enumerate(team)
        }
        return [range(0) if self.part_numbers[rank] is None else rows[rank] for rank in range(self.size)]


def _neediest(plan: Plan, numbers: list[int], candidates: Collection[int]) -> int:
    """The part that gains most from one more rank."""
    if plan.layout == "source":
        return min(candidates, key=numbers.count)
    teams = [plan.parts[number].team for number in numbers]
    return max(
        candidates, key=lambda n: (plan.weight(plan.parts[n]) / teams.count(plan.parts[n].team), -numbers.count(n))
    )


def _by_what_is_at_hand(plan: Plan, at_hand: Sequence[Collection[int]]) -> list[int]:
    # Ranks are numbered below zero here, to tell them from parts. Whole numbers hash alike in every process.
    parts, graph = range(len(plan.parts)), nx.Graph()
    graph.add_nodes_from(parts)
    graph.add_edges_from((~rank, number) for rank, numbers in enumerate(at_hand) for number in numbers)
    matched = nx.bipartite.maximum_matching(graph, parts)
    if missing := [number for number in parts if number not in matched]:
        raise HetaError(
            f"No rank can take part-{missing[0]} of the partition; the ranks have {list(map(list, at_hand))}. "
            f"Copy each part's folder to a machine of its own, beside the manifest."
        )
    taken, numbers = list(parts), []
    for rank, candidates in enumerate(at_hand):
        if ~rank not in matched:
            taken.append(_neediest(plan, taken, candidates))
        numbers.append(matched.get(~rank, taken[-1]))
    return numbers
