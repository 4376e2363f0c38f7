"""Where the data, the task, the model and the plan meet, before any rank starts to work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from heta_pyg.averaging.paths import PathSettings, choose_paths
from heta_pyg.averaging.spread import averaged_schema
from heta_pyg.data.conform import conform
from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets import prepare
from heta_pyg.data.differences import Matching, graph_differences, match_cases, match_nodes
from heta_pyg.data.graph import Graph
from heta_pyg.data.pairs import is_named
from heta_pyg.data.reading import Reading
from heta_pyg.data.schema import NodeIds
from heta_pyg.data.sources import Data, is_partition, read_data, short_name
from heta_pyg.errors import HetaError, NothingToLearnError
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.options import DEFAULT_FANOUT, Options, make_options
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.planner import as_planned_for, meta_plan, plan_for, whole_plan
from heta_pyg.partitioning.reach import reach_notes
from heta_pyg.partitioning.sample_size import Census, counted_census
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.stored import is_whole, open_partition
from heta_pyg.partitioning.traits import ModelTraits
from heta_pyg.sampling.census import sampled_census
from heta_pyg.tasks.choice import column_kind, make_task
from heta_pyg.tasks.later import later_task
from heta_pyg.tasks.task import Task, TaskSettings
from heta_pyg.tasks.unasked import Unasked
from heta_pyg.training.models import ModelSettings, build_model, reads_averages, traits_of
from heta_pyg.training.trained_on import LaterData

# A step on averages, or with no layers, has one block, of the seeds alone.
_NO_NEIGHBORS = (1,)
# Up to this many edges the estimates come from a real sample, which takes a pass over the edges for each layer.
_SAMPLED_EDGES = 200_000_000


@dataclass(frozen=True)
class Problem:
    """What every rank works out alike.

    Attributes:
        options: Those given, over what the data remembers and the defaults.
        plan: Who holds and computes what in a step, whose layers sample `fanout`.
        graph_plan: How the data's own graph is split. It is `plan`, unless the model reads averages or has no layers.
        census: What the plan's estimates counted with, and where its counts come from.
        source: What a report calls the data.
        matching: For later data, each node's number in the data that the model was trained on.
        differences: How later data differs from that.
        unknown_to_model: Those differences that are things which the model has never seen.
    """

    dataset: Dataset
    options: Options
    task: Task
    model: HGNN
    traits: ModelTraits
    plan: Plan
    fanout: tuple[int, ...]
    graph_plan: Plan
    census: tuple[Census, str]
    source: str = ""
    matching: Matching | None = None
    differences: Sequence[str] = ()
    unknown_to_model: Sequence[str] = ()

    def notes(self) -> list[str]:
        """All that users should be told about their data before they rely on a run."""
        read = self.graph_plan.last_layers(len(self.options.fanout))
        notes = [*self.dataset.notes, *self.task.notes, *self.task.doubts]
        notes += reach_notes(read, self.options.fanout) if self.options.fanout else ()
        if self.model.spec.paths and any(nodes.learn for nodes in self.dataset.graph.schema.nodes.values()):
            notes.append("This model reads averages that are made once, so it learns no rows beside the features.")
        return notes


def pose(
    data: Data | LaterData, given: Mapping[str, Any], scratch: Path, ranks: int | None, only_plans: bool = False
) -> Problem:
    """Plan for this many ranks, by default one for each part.

    Args:
        scratch: For what a recipe derives from the graph.
        only_plans: Whether data with nothing to learn from will do, as for a partition that a model is to answer for.
    """
    if isinstance(data, LaterData):
        return replace(_pose_later(data, given, scratch, ranks), source=short_name(data.data))
    try:
        dataset, options_under = _open(data, given, scratch)
        task = make_task(dataset, options_under({}).pick(TaskSettings))
    except NothingToLearnError as error:
        if not only_plans:
            raise
        dataset, options_under = _open(data, given, scratch, trains=False)
        task = Unasked(dataset, str(error))
    problem = replace(_planned(task, options_under(task.defaults()), ranks), source=short_name(data))
    if only_plans and not problem.options.fanout:  # The partition keeps relations too, for a later run with layers.
        settings = replace(problem.options.pick(PlanSettings), fanout=DEFAULT_FANOUT)
        whole = whole_plan(problem.plan.schema, task.roots, settings)
        problem = replace(problem, graph_plan=meta_plan(whole, len(problem.plan.parts)))
    return problem


def _pose_later(later: LaterData, given: Mapping[str, Any], scratch: Path, ranks: int | None) -> Problem:
    earlier = later.trained_on
    dataset, options_under = _open(later.data, given, scratch, earlier, later.trains)
    dataset, unknown = conform(dataset, earlier)
    matching = match_nodes(dataset, earlier)
    numbers = match_cases(dataset, earlier, matching)
    task = later_task(dataset, earlier, numbers, options_under({}).pick(TaskSettings), later.trains)
    problem = _planned(task, options_under(task.defaults()), ranks)
    if problem.options.untied and not problem.model.spec.paths:
        problem = replace(problem, plan=as_planned_for(earlier.graph.schema, problem.plan))
    differences = [*graph_differences(task.dataset, earlier, matching), *unknown]
    return replace(problem, matching=matching, differences=differences, unknown_to_model=unknown)


def _planned(task: Task, options: Options, ranks: int | None) -> Problem:
    _check_options(task, options)
    dataset = task.dataset
    if reads_averages(options.model):
        return _on_averages(dataset, options, task, ranks)
    schema, settings = dataset.graph.schema, options.pick(PlanSettings)
    whole = whole_plan(schema, task.roots, settings)
    model = build_model(schema, task.roots, task.outputs, options.pick(ModelSettings), asked=dataset.asked)
    traits, fanout = traits_of(model, whole), options.fanout or _NO_NEIGHBORS
    census, basis = _best_census(task, settings)
    plan = plan_for(dataset.graph, whole, settings, traits, ranks, census)
    return Problem(dataset, options, task, model, traits, plan, fanout, plan, (census, basis))


def _best_census(task: Task, settings: PlanSettings) -> tuple[Census, str]:
    """The best count of a step's sample that is quick to make, and what it comes from. `--seed` does not change it."""
    graph, is_trained = task.dataset.graph, len(task.splits["train"]) > 0
    if sum(graph.schema.edges.values()) > _SAMPLED_EDGES or not is_whole(graph) or not is_trained or graph.times:
        return counted_census(settings), "counts"

    def seeds_of(size: int) -> NodeIds:
        return task.seeds(task.training_order(seed=0, epoch=0)[:size])

    return sampled_census(graph, settings, seeds_of), "one sampled batch"


def _check_options(task: Task, options: Options) -> None:
    for name in ("decoder", "negatives"):
        if getattr(options, name) is not None and name not in task.defaults():
            raise HetaError(f"--{name} is for links, and the task here is {task.name}. Leave it out.")
    if task.moments is None and options.temporal_strategy is not None and options.recipe is None:
        raise HetaError("--temporal-strategy is for cases that have times. Give the cases a time, or leave it out.")
    if task.moments is not None and reads_averages(options.model):
        raise HetaError(
            f"--model {options.model_name} averages over all edges before training, so it cannot keep out what is "
            f"after a case's time. For a graph with time, take rgcn, rgat or hgt."
        )
    if task.moments is not None and (options.fanout_across or task.dataset.graph.times is None):
        raise HetaError(f"--recipe {options.recipe} knows no time. For a graph with time, take relbench or none.")
    if not task.dataset.asked and not options.fanout:
        raise HetaError("--fanout none is for pairs of nodes. Give a number above 0 for each layer, such as 25,20.")
    if task.dataset.asked and reads_averages(options.model):
        raise HetaError(
            f"--model {options.model_name} averages over all edges before training, so a pair would be part of its own "
            f"input. For edges, take rgcn, rgat or hgt."
        )


def _on_averages(dataset: Dataset, options: Options, task: Task, ranks: int | None) -> Problem:
    """The graph is split by sub-metatree for averaging. For the steps, the ranks divide the target's nodes."""
    schema, settings, path_settings = dataset.graph.schema, options.pick(PlanSettings), options.pick(PathSettings)
    deepest = whole_plan(schema, task.roots, replace(settings, fanout=(-1,) * max(path_settings.hops)))
    paths = choose_paths(schema, task.target, task.known_to_model().width, deepest.metapaths, path_settings)
    averaged = averaged_schema(schema, task.target, paths)
    model_settings = replace(options.pick(ModelSettings), fanout=_NO_NEIGHBORS)
    model = build_model(averaged, task.roots, task.outputs, model_settings, paths)
    layout = "source" if settings.layout == "auto" and not settings.untied else settings.layout
    settings = replace(settings, fanout=_NO_NEIGHBORS, metapaths=(), layout=layout)
    whole = whole_plan(averaged, task.roots, settings)
    traits = traits_of(model, whole)
    census = counted_census(settings)
    plan = plan_for(Graph(averaged, {}, {}), whole, settings, traits, ranks, census)
    graph_plan = meta_plan(deepest, len(plan.parts))
    return Problem(dataset, options, task, model, traits, plan, _NO_NEIGHBORS, graph_plan, (census, "counts"))


def _open(
    data: Data, given: Mapping[str, Any], scratch: Path, earlier: Dataset | None = None, trains: bool = True
) -> tuple[Dataset, Callable[[Mapping[str, Any]], Options]]:
    """The data, and what gives the options once a task's defaults are known."""
    options, remembered = make_options(given), None
    reading = Reading(options.target, column_kind(options.pick(TaskSettings)), options.rules, trains=trains)
    reading = replace(reading, time_attr=options.time_attr)
    if earlier is not None:
        reading = replace(reading, encodings=earlier.encodings, relations=tuple(earlier.graph.schema.edges))
        moments = earlier.moments
        has_dates = None if moments is None else moments.are_dates
        reading = replace(reading, asked=earlier.asked, is_timed=moments is not None, has_dates=has_dates)
    if is_partition(data, options.root):
        partition = open_partition(Path(str(data)))
        dataset, remembered = partition.dataset(), partition.options
    else:
        dataset = read_data(data, reading, options.root, options.download)
    benchmark = dataset.about.get("benchmark")
    options = make_options(given, remembered, benchmark)
    is_found_by_reader = bool(dataset.asked) and remembered is None and benchmark is None
    if options.target is not None and not is_found_by_reader and not is_named(dataset.target, options.target):
        raise HetaError(
            f"The target of this data is {dataset.target!r}, not {options.target!r}. "
            f"Leave out --target, or start from the original graph."
        )
    if options.prepare is not None:
        dataset = prepare(dataset, options.prepare, scratch, options.rules)
    dataset = replace(dataset, graph=dataset.graph.with_learned_rows(options.learn))
    return dataset, partial(make_options, {**given, "target": dataset.target}, remembered, benchmark)
