"""What a run says before its first step and after its last."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rich.filesize import decimal

from heta_pyg.reports import score_lines
from heta_pyg.tasks.metrics import title_of
from heta_pyg.tasks.task import Task
from heta_pyg.training.engine import Engine
from heta_pyg.training.schedule import Schedule


def count_parameters(engine: Engine) -> int:
    """Of the whole model, with one copy of each weight and table, also of those that cannot reach the loss."""
    learned_rows = sum(nodes.count for nodes in engine.plan.schema.nodes.values() if nodes.has_learned_rows)
    return sum(weight.numel() for weight in engine.model.parameters()) + learned_rows * engine.options.embed_dim


def opening_lines(engine: Engine, schedule: Schedule) -> Iterator[str]:
    schema, size = engine.graph.schema, engine.ranks.size
    nodes, edges = sum(entry.count for entry in schema.nodes.values()), sum(schema.edges.values())
    yield (
        f"{nodes:,} nodes of {len(schema.nodes)} types, {edges:,} edges in {len(schema.edges)} relations. "
        f"Predicting {engine.task.describe()}."
    )
    yield (
        f"{_model_name(engine)} with {count_parameters(engine):,} parameters on {size} "
        f"rank{'s' * (size > 1)} ({engine.device.type}), "
        f"{engine.plan.layout} layout{', untied' * engine.options.untied}."
    )
    if paths := engine.model.spec.paths:
        yield f"Averaged along {len(paths)} metapaths, into {sum(path.width for path in paths):,} columns."
    yield from engine.notes
    yield from engine.problem.differences
    if not engine.options.no_eval:
        yield _choice_of_model(engine.task, schedule)
    if idle := [str(rank) for rank in range(size) if engine.placement.part(rank).idle]:
        yield f"Rank {', '.join(idle)} will idle: the plan has no work that it could share."
    if any(len(team) > 1 for team in engine.placement.teams[: len(engine.plan.parts)]):
        yield "There are more ranks than distinct parts, so those that share one split the seeds."


def _model_name(engine: Engine) -> str:
    options = engine.options
    if not options.fanout:
        return f"{options.decoder or 'A decoder'} on the nodes' own rows,"
    return f"{options.model_name} and {options.decoder}" if options.decoder else options.model_name


def difference_lines(engine: Engine) -> Iterator[str]:
    if engine.problem.differences:
        yield "The data differs from that of training:"
        yield from (f"  {line}" for line in (*engine.problem.differences, *engine.dataset.notes))


def _choice_of_model(task: Task, schedule: Schedule) -> str:
    if not len(cases := task.watched):
        return f"There are no validation {task.noun}s, so the last model counts as the best."
    metric = title_of(task.metric)
    if task.score(task.metric, task.trivial(cases, task.metric)) is None:
        choice = f"The validation {task.noun}s are too alike for {metric}, so their loss picks the best model"
    else:
        choice = f"The validation {metric} picks the best model"
    if schedule.patience:
        choice += f", and training stops after {schedule.patience} epochs without a better one"
    return f"{choice}."


def summary_lines(result: Mapping[str, Any], seconds: float, folder: Path) -> Iterator[str]:
    if result["step_seconds"] is None:
        yield f"The run already has {result['steps']} steps. For more, raise --epochs, --max-steps or --patience."
    else:
        yield f"Reached step {result['steps']} in {seconds:.1f} s, {result['step_seconds']:.3f} s a step."
    if result.get("verdict"):
        yield f"Best model, at step {result['best_step']}, beside the trivial answer as a baseline:"
        yield from score_lines(result)
        yield result["verdict"]
        if published := result["published"]:
            yield f"Published, in percent: {', '.join(f'{split} {score}' for split, score in published.items())}."
    for entry in result["cache"]:
        yield (
            f"Cache of rank {entry['rank']}, {entry['node_type']!r}: {decimal(entry['bytes'])}, "
            f"share {entry['share']:.0%}, miss penalty {entry['penalty']:.3f} ns a byte, "
            f"hit rate {entry['hit_rate']:.0%}"
        )
    yield f"Saved in {folder}, with a report in {folder / 'report.html'}"
