"""A task's figures as cards of the report."""

import numpy as np

from heta_pyg.reports.charts import bar_chart, diagonal_chart
from heta_pyg.reports.markup import card, escaped, named, percent_text, table
from heta_pyg.tasks.figures import Bars, ByClass, Confusion, Figure

_NARROW_CLASSES = 7


def figure_card(figure: Figure) -> str:
    if isinstance(figure, Confusion):
        return _confusion(figure)
    if isinstance(figure, ByClass):
        return _by_class(figure)
    if isinstance(figure, Bars):
        return card(escaped(figure.title), "", bar_chart(figure.title, figure.names, figure.shares))
    chart = diagonal_chart(figure.title, figure.axes, figure.x, figure.y, figure.joined)
    return card(escaped(figure.title), escaped(figure.note), chart)


def _confusion(figure: Confusion) -> str:
    names, single = figure.names, len(figure.names) - figure.has_rest
    rows = []
    for row, (name, counts) in enumerate(zip(names, np.array(figure.counts), strict=True)):
        cells = []
        for column, count in enumerate(counts):
            share = count / max(counts.sum(), 1)
            # The corner of all other classes holds both right and wrong answers.
            colour = "wrong" if row != column else "right" if row < single else "mixed"
            look = f'style="background:rgba(var(--{colour}),{0.05 + 0.55 * share:.2f})"' if count else 'class="none"'
            cells.append(f'<td {look} title="{share:.1%} of the row">{count:,}</td>')
        rows.append(f'<tr><th scope="row">{named(name, 20)}</th>{"".join(cells)}</tr>')
    head = "".join(f'<th scope="col">{named(name, 20)}</th>' for name in names)
    upright = max(map(len, names)) > max(4, 36 // len(names))
    matrix = (
        f'<div class="scroll"><table class="matrix{" upright" * upright}"><thead><tr><th></th>{head}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )
    note = "Rows are true classes, columns predicted."
    note += f" The {single} commonest classes are shown singly." * figure.has_rest
    return card("Confusion matrix", note, matrix, wide=len(names) > _NARROW_CLASSES)


def _by_class(figure: ByClass) -> str:
    rows = []
    for name, true, predicted, right in zip(figure.names, figure.true, figure.predicted, figure.right, strict=True):
        precision, recall = (percent_text(right / total if total else None) for total in (predicted, true))
        f1 = f"{2 * right / (true + predicted):.3f}" if true + predicted else "\u2013"
        rows.append([named(name), f"{true:,}", precision, recall, f1])
    note = f"The {len(rows)} commonest of {figure.total:,} classes." * (len(rows) < figure.total)
    return card("By class", note, table(["class", "nodes", "precision", "recall", "F1"], rows))
