"""Plans as tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.filesize import decimal
from rich.table import Column, Table

from heta_pyg.data.datasets.published import PUBLISHED, published_counts
from heta_pyg.data.schema import EdgeType, relation_name
from heta_pyg.errors import HetaError
from heta_pyg.options import make_options
from heta_pyg.partitioning.estimate import estimate
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.partitioning.planner import choose_plan, layout_plan, whole_plan
from heta_pyg.partitioning.sample_size import Census, counted_census
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.traits import ModelTraits
from heta_pyg.training.models import ModelSettings, build_model, reads_averages, traits_of
from heta_pyg.training.problem import Problem
from heta_pyg.verbs.partition import planned


def show_plans(data: str, given: Mapping[str, Any], ranks: int | None) -> Plan:
    """Print the plan in each layout, and return the one that `heta train` would take."""
    given = {**given, "on_one_machine": ranks is not None and given.get("parts") is None}
    options = make_options(given)
    if ranks is not None and (options.parts or 0) > ranks:
        raise HetaError(f"{options.parts} parts need at least as many ranks. Raise --ranks, or leave it out.")
    if data in PUBLISHED and options.root is None and not Path(data).exists() and not reads_averages(options.model):
        counts, settings = published_counts(data, options.prepare), options.pick(PlanSettings)
        whole = whole_plan(counts.schema, counts.roots, settings)
        traits = traits_of(build_model(counts.schema, counts.roots, counts.outputs, options.pick(ModelSettings)), whole)
        census = counted_census(settings)
        chosen = choose_plan(whole, settings, traits, ranks or options.parts or 1, census)
        _compare(chosen, settings, traits, ranks, census, "the published counts")
        return chosen
    with planned(data, given, None, ranks) as problem:
        if not _print_preamble(problem):
            settings = problem.options.pick(PlanSettings)
            _compare(problem.plan, settings, problem.traits, ranks, *problem.census)
    return problem.graph_plan


def show_partition(problem: Problem) -> None:
    if not _print_preamble(problem):
        settings, parts = problem.options.pick(PlanSettings), len(problem.plan.parts)
        _print_plan(problem.plan, settings, problem.traits, parts, counted_census(settings), ", estimated from counts")


def _print_preamble(problem: Problem) -> bool:
    """The notes, and for a model that reads averages all that there is to say. Returns whether it is one."""
    for note in problem.notes():
        print(note)
    if paths := problem.model.spec.paths:
        size = decimal(4 * problem.task.count * sum(path.width for path in paths))
        print(problem.graph_plan, f"{len(paths)} averages, {size} in all, which the ranks divide by node:", sep="\n")
        print("\n".join(f"  {path}: {path.width:,} columns" for path in paths))
    return bool(paths)


def _print_plan(
    plan: Plan, settings: PlanSettings, traits: ModelTraits, ranks: int, census: Census, remark: str = ""
) -> None:
    placement = Placement.of(plan, ranks, settings.untied)
    costs = estimate(placement, settings, traits, census)
    figures = (Column(name, justify="right", no_wrap=True) for name in ("edges\na step", "memory", "sent\na step"))
    table = Table(
        "rank",
        "part",
        Column("relations", overflow="fold"),
        *figures,
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
        collapse_padding=True,
    )
    for rank, (cost, number) in enumerate(zip(costs, placement.part_numbers, strict=True)):
        part = placement.part(rank)
        relations = "\n".join(_describe(plan, part, r) for r in part.relations) or ("idle" if part.idle else "none")
        numbers = f"{cost.edges:,}", decimal(cost.memory), decimal(cost.traffic)
        table.add_row(str(rank), "-" if number is None else str(number), relations, *numbers, end_section=True)
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 1000  # No name is broken in a file or a pipe.
    total = decimal(sum(cost.traffic for cost in costs))
    console.print(f"{plan.layout} layout{', untied' * settings.untied}{remark}: {total} sent a step", soft_wrap=True)
    console.print(table, "")


def _compare(
    chosen: Plan, settings: PlanSettings, traits: ModelTraits, ranks: int | None, census: Census, basis: str
) -> None:
    ranks = ranks or len(chosen.parts)
    roots = " and ".join(map(repr, chosen.roots))
    print(f"Predicting {roots} with {chosen.depth} layers. The figures are estimates from {basis}.\n")
    if settings.layout != "auto" or settings.untied or ranks == 1:
        _print_plan(chosen, settings, traits, ranks, census)
        return
    _print_plan(chosen, settings, traits, ranks, census, ", chosen")
    other = "source" if chosen.layout == "meta" else "meta"
    whole = whole_plan(chosen.schema, chosen.roots, settings)
    try:
        _print_plan(layout_plan(other, whole, settings, traits, ranks, census), settings, traits, ranks, census)
    except HetaError as refusal:
        print(f"{other} layout: not possible. {refusal}")


def _describe(plan: Plan, part: Part, relation: EdgeType) -> str:
    rows = part.rows[relation[0]]
    cut = f"\n  from ids {rows.start:,} to {rows.stop - 1:,}" if plan.is_cut(part, relation[0]) else ""
    return relation_name(relation) + cut
