"""A plan as a table."""

from rich import box
from rich.console import Console
from rich.filesize import decimal
from rich.table import Column, Table

from heta_pyg.data.schema import relation_name
from heta_pyg.options import Options
from heta_pyg.partitioning.estimate import estimate
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Plan
from heta_pyg.training.models import count_used_weights


def print_plan(plan: Plan, options: Options, ranks: int | None = None) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    placement = Placement.of(plan, ranks or len(plan.parts))
    costs = estimate(placement, options, count_used_weights(plan, options))
    figures = (Column(name, justify="right", no_wrap=True) for name in ("edges\na step", "memory", "sent\na step"))
    table = Table("rank", "part", Column("relations", overflow="fold"), *figures, box=box.SIMPLE_HEAD, pad_edge=False)
    for rank, cost in enumerate(costs):
        part = placement.part(rank)
        relations = "\n".join(map(relation_name, part.relations)) or ("idle" if part.idle else "none")
        numbers = f"{cost.edges:,}", decimal(cost.memory), decimal(cost.traffic)
        table.add_row(str(rank), str(placement.part_numbers[rank]), relations, *numbers, end_section=True)
    console.print(f"{plan.layout} layout for {plan.schema.target!r}, {plan.depth} layers. The figures are estimates.")
    console.print(table)
