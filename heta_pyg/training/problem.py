"""Where the data, the task, the model and the plan meet, before any rank starts to work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets import prepare
from heta_pyg.data.sources import Data, ReadSettings, is_partition, read_data
from heta_pyg.errors import HetaError
from heta_pyg.nn.hgnn import HGNN
from heta_pyg.options import Options, make_options
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.planner import plan_for, whole_plan
from heta_pyg.partitioning.reach import reach_notes
from heta_pyg.partitioning.settings import PlanSettings
from heta_pyg.partitioning.stored import open_partition
from heta_pyg.partitioning.traits import ModelTraits
from heta_pyg.tasks.choice import column_kind, make_task
from heta_pyg.tasks.task import Task, TaskSettings
from heta_pyg.training.models import ModelSettings, build_model, traits_of


@dataclass(frozen=True)
class Problem:
    """What every rank works out alike. `options` are those given, over what the data remembers and the defaults."""

    dataset: Dataset
    options: Options
    task: Task
    model: HGNN
    traits: ModelTraits
    plan: Plan

    def notes(self) -> list[str]:
        """All that users should be told about their data before they rely on a run."""
        return [*self.dataset.notes, *self.task.notes, *self.task.doubts, *reach_notes(self.plan, self.options.fanout)]


def pose(data: Data, given: Mapping[str, Any], scratch: Path, ranks: int | None) -> Problem:
    """Plan for this many ranks, by default one for each part. `scratch` is for what a recipe derives from the graph."""
    dataset, options = _open(data, given, scratch)
    task = make_task(dataset, options.pick(TaskSettings))
    schema, settings = dataset.graph.schema, options.pick(PlanSettings)
    whole = whole_plan(schema, task.roots, settings)
    model = build_model(schema, task.roots, task.outputs, options.pick(ModelSettings))
    traits = traits_of(model, whole)
    return Problem(dataset, options, task, model, traits, plan_for(dataset.graph, whole, settings, traits, ranks))


def _open(data: Data, given: Mapping[str, Any], scratch: Path) -> tuple[Dataset, Options]:
    options, remembered = make_options(given), None
    kind = column_kind(options.pick(TaskSettings))
    if is_partition(data, options.root):
        partition = open_partition(Path(str(data)))
        dataset, remembered = partition.dataset(), partition.options
    else:
        dataset = read_data(data, options.pick(ReadSettings), kind)
    options = make_options(given, remembered, dataset.about.get("benchmark"))
    if options.target not in (None, dataset.target):
        raise HetaError(
            f"The target of this data is {dataset.target!r}, not {options.target!r}. "
            f"Leave out --target, or start from the original graph."
        )
    if options.prepare is not None:
        dataset = prepare(dataset, options.prepare, scratch)
    return dataset, replace(options, target=dataset.target)
