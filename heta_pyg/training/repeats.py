"""The result of several runs that differ in their seed."""

import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from heta_pyg.tasks.metrics import Scores, is_share, score_text, title_of

_SHARED = ("task", "metric", "parameters", "layout", "recipe", "published", "baseline", "val_baseline")


def result_over_runs(results: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    result = {name: results[0][name] for name in _SHARED if name in results[0]}
    for split in ("val", "test") if "val" in results[0] else ():
        scores = [each[split] for each in results]
        result[split], result[f"{split}_std"] = _over(scores, statistics.mean), _over(scores, statistics.stdev)
        if "accuracy" in result[split]:
            result[f"{split}_accuracy"] = result[split]["accuracy"]
            result[f"{split}_accuracy_std"] = result[f"{split}_std"]["accuracy"]
    return result | {"runs": list(results)}


def _over(scores: Sequence[Mapping[str, Any]], statistic: Callable[[list[float]], float]) -> Scores:
    by_metric = {metric: [each[metric] for each in scores] for metric in scores[0]}
    return {metric: None if None in values else statistic(values) for metric, values in by_metric.items()}


def lines_over_runs(result: Mapping[str, Any]) -> Iterator[str]:
    metric, runs = result["metric"], result["runs"]
    published = result["published"]

    def text(score: float) -> str:
        return f"{100 * score:.2f}" if is_share(metric) else score_text(score)

    unit = " in percent" * is_share(metric)
    yield f"Over {len(runs)} runs, {title_of(metric)}{unit}, as mean ± sample standard deviation:"
    for title, split, baseline in (("validation", "val", "val_baseline"), ("test", "test", "baseline")):
        if result.get(split, {}).get(metric) is not None:
            line = f"  {title:<10} {text(result[split][metric])} ± {text(result[f'{split}_std'][metric])}"
            line += f"   published: {published[title]}" if title in published else ""
            yield f"{line}   trivial: {text(result[baseline][metric])}"
    if failed := sum(each.get("beats_baseline") is False for each in runs):
        yield f"In {failed} of the runs the model is no better than the trivial answer."
