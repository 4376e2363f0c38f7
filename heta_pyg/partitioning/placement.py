"""Which rank works on which part, and on which seeds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from heta_pyg.partitioning.plan import Part, Plan


@dataclass(frozen=True)
class Placement:
    """A plan on a number of ranks. `part_numbers[rank]` is the part that a rank works on."""

    plan: Plan
    part_numbers: tuple[int, ...]

    @classmethod
    def of(cls, plan: Plan, ranks: int) -> Self:
        """Ranks beyond one for each part go where the weight per rank is largest. A part's ranks are consecutive."""
        workers = [1] * len(plan.parts)
        for _ in range(ranks - len(plan.parts)):
            workers[max(range(len(workers)), key=lambda p: plan.weight(plan.parts[p]) / workers[p])] += 1
        return cls(plan, tuple(number for number, count in enumerate(workers) for _ in range(count)))

    def part(self, rank: int) -> Part:
        return self.plan.parts[self.part_numbers[rank]]

    @cached_property
    def teams(self) -> list[list[int]]:
        """The ranks that do the same work on different seeds. The first team takes the loss."""
        teams: dict[int, list[int]] = {}
        for rank in range(len(self.part_numbers)):
            teams.setdefault(self.part(rank).team, []).append(rank)
        return list(teams.values())

    def team(self, rank: int) -> list[int]:
        return next(team for team in self.teams if rank in team)

    def seed_rows(self, count: int) -> list[range]:
        """For each rank, its stretch of a batch of `count` seeds."""
        rows = {
            rank: range(count * place // len(team), count * (place + 1) // len(team))
            for team in self.teams
            for place, rank in enumerate(team)
        }
        return [range(0) if self.part(rank).idle else rows[rank] for rank in sorted(rows)]
