"""`report.html`: one self-contained page about a run."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.reports.charts import MAX_POINTS, line_chart
from heta_pyg.reports.markup import (
    bytes_text,
    count_text,
    document,
    escaped,
    percent_text,
    seconds_text,
    shortened,
    table,
    write_text,
)
from heta_pyg.reports.run_report import RunReport
from heta_pyg.reports.scores import Scores
from heta_pyg.reports.style import STYLE

REPORT = "report.html"
_MAX_CACHE_ROWS = 200
Series = dict[str, np.ndarray]


def write_report(run: Path, report: RunReport) -> None:
    """Write `report.html` in the folder `run`."""
    keys = ("step", "loss", "seconds", "bytes_sent", "input_nodes")
    series = {key: np.array([entry.get(key) for entry in report.steps], np.float64) for key in keys}
    body = [
        f"<h1>{escaped(report.title)}</h1>",
        f'<p class="note">{escaped(_subtitle(report.result))}</p>',
        '<div class="tiles">',
        *(f'<div class="tile"><b>{value}</b><span>{name}</span></div>' for name, value in _tiles(report, series)),
        "</div>",
        _section("Learning", _learning(report, series)),
        _section("Predictions", _predictions(report, report.scores) if report.scores and report.scores.count else ()),
        _section("Time and traffic", _costs(report, series)),
        _section("Cache", _cache(report.cache)),
        _section("Settings", _settings(report.settings)),
    ]
    write_text(run / REPORT, document(report.title, STYLE, "\n".join(body)))


def _subtitle(result: dict[str, Any]) -> str:
    counts = {"step": result.get("steps"), "parameter": result.get("parameters"), "rank": result.get("ranks")}
    facts = [f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count is not None]
    return " \u00b7 ".join(facts + ([f"{result['layout']} layout"] if result.get("layout") else []))


def _tiles(report: RunReport, series: Series) -> Iterator[tuple[str, str]]:
    for name, key in (("test accuracy", "test_accuracy"), ("validation accuracy", "val_accuracy")):
        if report.result.get(key) is not None:
            yield name, percent_text(report.result[key])
    if report.scores and report.scores.count:
        yield f"{escaped(report.split)} macro-F1", f"{report.scores.macro_f1:.3f}"
        if report.scores.roc_auc is not None:
            yield f"{escaped(report.split)} ROC-AUC", f"{report.scores.roc_auc:.3f}"
    if report.steps:
        yield "median step", seconds_text(float(np.median(series["seconds"])))
        yield "in all steps", seconds_text(float(np.nansum(series["seconds"])))


def _section(heading: str, cards: Iterable[str]) -> str:
    content = "\n".join(cards)
    return f'<h2>{heading}</h2><div class="cards">{content}</div>' if content else ""


def _card(title: str, note: str, content: str, wide: bool = False) -> str:
    return f'<section class="card{" wide" * wide}"><h3>{title}</h3><p class="note">{note}</p>{content}</section>'


def _named(name: object, width: int = 28) -> str:
    return f'<span title="{escaped(shortened(str(name), 300))}">{escaped(shortened(str(name), width))}</span>'


def _bar(share: float | None) -> str:
    return f'{percent_text(share)}<span class="bar"><i style="width:{share or 0:.1%}"></i></span>'


def _learning(report: RunReport, series: Series) -> Iterator[str]:
    if report.steps:
        note = "Cross-entropy of each batch."
        note += " The line is the local mean, the band the range." * (len(report.steps) > MAX_POINTS)
        yield _card("Training loss", note, line_chart("Training loss", series["step"], series["loss"], "{:.4g}".format))
    if report.validation:
        steps, accuracies = np.array(report.validation, np.float64).T
        best = report.result.get("best_step")
        chart = line_chart("Validation accuracy", steps, accuracies, lambda a: f"{100 * a:.4g}%", marked_step=best)
        yield _card("Validation accuracy", f"The ring marks the best model, at step {best:,}." if best else "", chart)


def _predictions(report: RunReport, scores: Scores) -> Iterator[str]:
    names, matrix = report.confusion_names(), np.array(scores.confusion)
    true, predicted, wide = matrix.sum(1), matrix.sum(0), len(names) > 7
    note = (
        f"The best model on {scores.count:,} {escaped(report.split)} nodes. Rows are true classes, columns predicted."
    )
    if len(names) > len(scores.shown):
        note += f" The {len(scores.shown)} commonest classes are shown singly."
    yield _card("Confusion matrix", note, _confusion(names, matrix, len(scores.shown)), wide)
    rows = []
    for index, name in enumerate(names[: len(scores.shown)]):
        right, both = matrix[index, index], true[index] + predicted[index]
        shares = (percent_text(right / total if total else None) for total in (predicted[index], true[index]))
        rows.append([_named(name), f"{true[index]:,}", *shares, f"{2 * right / both:.3f}" if both else "\u2013"])
    note = f"Always answering the commonest class would score {percent_text(scores.majority_share)}."
    yield _card("By class", note, table(["class", "nodes", "precision", "recall", "F1"], rows), wide)


def _confusion(names: list[str], matrix: np.ndarray, single_classes: int) -> str:
    rows = []
    for row, (name, counts) in enumerate(zip(names, matrix, strict=True)):
        cells = []
        for column, count in enumerate(counts):
            share = count / max(counts.sum(), 1)
            # The corner of all other classes holds both right and wrong answers.
            colour = "wrong" if row != column else "right" if row < single_classes else "mixed"
            look = f'style="background:rgba(var(--{colour}),{0.05 + 0.55 * share:.2f})"' if count else 'class="none"'
            cells.append(f'<td {look} title="{share:.1%} of the row">{count:,}</td>')
        rows.append(f'<tr><th scope="row">{_named(name, 20)}</th>{"".join(cells)}</tr>')
    head = "".join(f'<th scope="col">{_named(name, 20)}</th>' for name in names)
    upright = max(map(len, names)) > max(4, 36 // len(names))
    return (
        f'<div class="scroll"><table class="matrix{" upright" * upright}"><thead><tr><th></th>{head}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )


def _costs(report: RunReport, series: Series) -> Iterator[str]:
    if total := sum(report.stages.values()):
        rows = ([_named(name), seconds_text(time), _bar(time / total)] for name, time in report.stages.items())
        yield _card("Time by stage", "The mean over steps.", table(["stage", "time", "share"], rows))
    if not report.steps:
        return

    def chart(title: str, note: str, values: np.ndarray, label: Callable[[float], str]) -> str:
        return _card(title, note, line_chart(title, series["step"], values, label, from_zero=True))

    # A step that compiles kernels would flatten all the others.
    seconds = series["seconds"]
    slow = seconds > 10 * np.median(seconds)
    note = f"Off the chart: {slow.sum():,} of the steps, at up to {seconds_text(seconds.max())}." * bool(slow.any())
    yield chart("Time per step", note or "Without evaluation.", np.where(slow, np.nan, seconds), seconds_text)
    sent = float(np.nansum(series["bytes_sent"]))
    note = f"Sent by all ranks together: {bytes_text(sent)} in all." if sent else "Nothing was sent between ranks."
    yield chart("Traffic per step", note, series["bytes_sent"], bytes_text)
    yield chart("Input nodes per step", "Distinct nodes read, summed over ranks.", series["input_nodes"], count_text)


def _cache(entries: list[dict[str, Any]]) -> Iterator[str]:
    if not entries:
        return
    rows = (
        [
            _named(entry["node_type"]),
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
    yield _card("Hit rates", note, table(header, rows), wide=True)


def _settings(settings: dict[str, Any]) -> Iterator[str]:
    pairs = [
        f"<div><dt>{escaped(name)}</dt><dd>{escaped(shortened(text, 400))}</dd></div>"
        for name, value in settings.items()
        if value is not None and (text := ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value))
    ]
    if pairs:
        yield f'<section class="card wide"><dl>{"".join(pairs)}</dl></section>'
