"""`report.html`: one self-contained page about a run."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.reports.charts import MAX_POINTS, amount_text, line_chart
from heta_pyg.reports.figure_cards import figure_card
from heta_pyg.reports.markup import (
    bytes_text,
    card,
    count_text,
    document,
    escaped,
    named,
    percent_text,
    seconds_text,
    shortened,
    table,
    write_text,
)
from heta_pyg.reports.run_report import RunReport
from heta_pyg.reports.score_table import score_rows
from heta_pyg.reports.style import STYLE
from heta_pyg.tasks.metrics import score_text, title_of

REPORT = "report.html"
_MAX_CACHE_ROWS = 200
Series = dict[str, np.ndarray]


def write_report(run: Path, report: RunReport) -> None:
    """Write `report.html` in the folder `run`."""
    keys = ("step", "loss", "seconds", "bytes_sent", "input_nodes")
    series = {key: np.array([entry.get(key) for entry in report.steps], np.float64) for key in keys}
    body = [
        f"<h1>{escaped(report.title)}</h1>",
        f'<p class="question">{escaped(_question(report))}</p>',
        f'<p class="note">{escaped(_subtitle(report.result))}</p>',
        _verdict(report.result),
        '<div class="tiles">',
        *(f'<div class="tile"><b>{value}</b><span>{name}</span></div>' for name, value in _tiles(report, series)),
        "</div>",
        _section("Scores", [_scores(report.result), _notes(report.result.get("notes", []))]),
        _section("Learning", _learning(report, series)),
        _section(f"The best model on the {escaped(report.split)} {report.noun}s", map(figure_card, report.figures)),
        _section("Time and traffic", _costs(report, series)),
        _section("Cache", _cache(report.result.get("cache", []))),
        _section("Settings", _settings(report.settings)),
    ]
    write_text(run / REPORT, document(report.title, STYLE, "\n".join(body)))


def _subtitle(result: dict[str, Any]) -> str:
    counts = {"step": result.get("steps"), "parameter": result.get("parameters"), "rank": result.get("ranks")}
    facts = [f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count is not None]
    return " \u00b7 ".join(facts + ([f"{result['layout']} layout"] if result.get("layout") else []))


def _question(report: RunReport) -> str:
    return f"Predicting {report.question}. Data: {report.data}." if report.question else ""


def _verdict(result: dict[str, Any]) -> str:
    if not result.get("verdict"):
        return ""
    return f'<p class="verdict{"" if result["beats_baseline"] else " poor"}">{escaped(result["verdict"])}</p>'


def _tiles(report: RunReport, series: Series) -> Iterator[tuple[str, str]]:
    metric = report.result.get("metric", "")
    for key, title in (("test", "test"), ("baseline", "trivial answer's"), ("val", "validation")):
        if (score := report.result.get(key, {}).get(metric)) is not None:
            yield escaped(f"{title} {title_of(metric)}"), score_text(score)
    if report.steps:
        yield "median step", seconds_text(float(np.median(series["seconds"])))
        yield "in all steps", seconds_text(float(np.nansum(series["seconds"])))


def _section(heading: str, cards: Iterable[str]) -> str:
    content = "\n".join(filter(None, cards))
    return f'<h2>{heading}</h2><div class="cards">{content}</div>' if content else ""


def _bar(share: float | None) -> str:
    return f'{percent_text(share)}<span class="bar"><i style="width:{share or 0:.1%}"></i></span>'


def _scores(result: dict[str, Any]) -> str:
    rows = [list(map(escaped, row)) for row in score_rows(result)]
    trivial = "the most linked nodes first" if result.get("task") == "links" else "the same for every case"
    note = f"The baseline is the trivial answer: {trivial}, and chosen from the training split."
    return card("Beside the baseline", note, table(rows[0], rows[1:]) if rows else "")


def _notes(notes: list[str]) -> str:
    items = "".join(f"<li>{escaped(shortened(note, 1000))}</li>" for note in notes)
    return card("Notes on the data", "", items and f"<ul>{items}</ul>")


def _learning(report: RunReport, series: Series) -> Iterator[str]:
    note = "Of each batch." + " The line is the local mean, the band the range." * (len(report.steps) > MAX_POINTS)
    yield card("Training loss", note, line_chart("Training loss", series["step"], series["loss"], "{:.4g}".format))
    steps, best = np.array([step for step, _ in report.validation], np.float64), report.result.get("best_step")
    for metric in dict.fromkeys([report.result.get("metric", "loss"), "loss"]):
        title, trivial = f"Validation {title_of(metric)}", report.result.get("val_baseline", {}).get(metric)
        scores = np.array([scores.get(metric) for _, scores in report.validation], np.float64)
        note = f"The ring marks the best model, at step {best:,}." if best else ""
        note += " The dashed line is the trivial answer." * (trivial is not None)
        yield card(escaped(title), note, line_chart(title, steps, scores, amount_text, marked_step=best, level=trivial))


def _costs(report: RunReport, series: Series) -> Iterator[str]:
    stages = report.result.get("stage_seconds", {})
    if total := sum(stages.values()):
        rows = ([named(name), seconds_text(time), _bar(time / total)] for name, time in stages.items())
        yield card("Time by stage", "The mean over steps.", table(["stage", "time", "share"], rows))
    if not report.steps:
        return

    def chart(title: str, note: str, values: np.ndarray, label: Callable[[float], str]) -> str:
        return card(title, note, line_chart(title, series["step"], values, label, from_zero=True))

    # A step that compiles kernels would flatten all the others.
    seconds = series["seconds"]
    slow = seconds > 10 * np.median(seconds)
    note = f"Off the chart: {slow.sum():,} of the steps, at up to {seconds_text(seconds.max())}." * bool(slow.any())
    yield chart("Time per step", note or "Without evaluation.", np.where(slow, np.nan, seconds), seconds_text)
    if sent := float(np.nansum(series["bytes_sent"])):
        note = f"Sent by all ranks together: {bytes_text(sent)} in all."
        yield chart("Traffic per step", note, series["bytes_sent"], bytes_text)
    yield chart("Input nodes per step", "Distinct nodes read, summed over ranks.", series["input_nodes"], count_text)


def _cache(entries: list[dict[str, Any]]) -> Iterator[str]:
    if not entries:
        return
    rows = (
        [
            named(entry["node_type"]),
            escaped(entry["rank"]),
            bytes_text(entry["bytes"]),
            percent_text(entry["share"]),
            "\u2013" if entry["penalty"] is None else f"{entry['penalty']:.3g} ns/B",
            _bar(entry["hit_rate"]),
        ]
        for entry in entries[:_MAX_CACHE_ROWS]
    )
    note = "A type's share of the cache follows its visits times the cost of a miss."
    note += f" The first {_MAX_CACHE_ROWS} of {len(entries):,} rows are shown." * (len(entries) > _MAX_CACHE_ROWS)
    header = ["node type", "rank", "size", "share", "miss penalty", "hit rate"]
    yield card("Hit rates", note, table(header, rows), wide=True)


def _settings(settings: dict[str, Any]) -> Iterator[str]:
    pairs = [
        f"<div><dt>{escaped(name)}</dt><dd>{escaped(shortened(text, 400))}</dd></div>"
        for name, value in settings.items()
        if value is not None and (text := ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value))
    ]
    if pairs:
        yield f'<section class="card wide"><dl>{"".join(pairs)}</dl></section>'
