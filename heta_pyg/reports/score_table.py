"""A result's scores beside the trivial answer's, for the console and the report."""

from collections.abc import Mapping
from typing import Any

from heta_pyg.tasks.metrics import score_text, title_of


def score_rows(result: Mapping[str, Any]) -> list[list[str]]:
    """A header and a row for each metric, or nothing if no split was scored."""
    columns = []
    for title, split, baseline in (("validation", "val", "val_baseline"), ("test", "test", "baseline")):
        if result.get(split):
            columns += [(title, result[split]), ("trivial", result[baseline])]
    if not columns:
        return []
    rows = [[title_of(metric), *(_cell(metric, scores[metric]) for _, scores in columns)] for metric in columns[0][1]]
    return [["", *(title for title, _ in columns)], *rows]


def _cell(metric: str, score: float | None) -> str:
    """The trivial answer's R2 is 0 but for noise, whose digits would say nothing."""
    return f"{score:z.4f}" if metric == "r2" and score is not None and abs(score) < 1 else score_text(score)


def score_lines(result: Mapping[str, Any]) -> list[str]:
    rows = score_rows(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + name.ljust(widths[0]) + "".join(map(str.rjust, cells, (w + 3 for w in widths[1:])))
        for name, *cells in rows
    ]
