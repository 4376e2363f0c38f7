"""Charts as inline SVG."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from heta_pyg.reports.markup import count_text, escaped, shortened

MAX_POINTS = 400
_WIDTH, _HEIGHT, _TALL = 480, 230, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 18, 12, 38
_MAX_DOTS = 40
_BAR_ROW, _BAR_NAMES = 22, 140
Label = Callable[[float], str]


@dataclass(frozen=True)
class _Axes:
    x: tuple[float, float]
    y: tuple[float, float]
    height: int = _HEIGHT

    def x_of(self, value: float) -> float:
        return round(_LEFT + (value - self.x[0]) / (self.x[1] - self.x[0]) * (_WIDTH - _LEFT - _RIGHT), 1)

    def y_of(self, value: float) -> float:
        return round(_TOP + (self.y[1] - value) / (self.y[1] - self.y[0]) * (self.height - _TOP - _BOTTOM), 1)

    def points(self, xs: Sequence[float] | np.ndarray, ys: Sequence[float] | np.ndarray) -> str:
        return " ".join(f"{self.x_of(x)},{self.y_of(y)}" for x, y in zip(xs, ys, strict=True))

    def grid(self, ticks: list[float], label: Label) -> list[str]:
        return [
            f'<path class="grid" d="M{_LEFT} {self.y_of(tick)}H{_WIDTH - _RIGHT}"/>'
            f'<text x="{_LEFT - 8}" y="{self.y_of(tick) + 4}" text-anchor="end">{label(tick)}</text>'
            for tick in ticks
        ]

    def bottom(self, ticks: list[float], label: Label, name: str) -> list[str]:
        y, middle = self.height - _BOTTOM + 17, (_LEFT + _WIDTH - _RIGHT) / 2
        shapes = [f'<text x="{self.x_of(tick)}" y="{y}" text-anchor="middle">{label(tick)}</text>' for tick in ticks]
        return [*shapes, f'<text x="{middle}" y="{self.height - 4}" text-anchor="middle">{escaped(name)}</text>']

    def reference(self, xs: Sequence[float], ys: Sequence[float]) -> str:
        return f'<polyline class="reference" points="{self.points(xs, ys)}"/>'


def line_chart(
    title: str,
    steps: np.ndarray,
    values: np.ndarray,
    label: Label,
    from_zero: bool = False,
    marked_step: int | None = None,
    level: float | None = None,
) -> str:
    """A long series is drawn as the means of `MAX_POINTS` stretches, in a band from their least to their greatest.

    `level` is drawn as a dashed line. Without any values there is no chart.
    """
    finite = np.isfinite(values)
    steps, values = steps[finite], values[finite]
    if not len(values):
        return ""
    shown, last = values if level is None else np.append(values, level), float(steps.max())
    y_ticks = _ticks(0 if from_zero else float(shown.min()), float(shown.max()), least_gap=0 if shown.any() else 1)
    axes = _Axes((0, max(last, 1)), (y_ticks[0], y_ticks[-1]))

    def dot(index: int, kind: str, radius: int) -> str:
        return (
            f'<circle class="{kind}" cx="{axes.x_of(steps[index])}" cy="{axes.y_of(values[index])}" r="{radius}">'
            f"<title>step {steps[index]:,.0f}: {label(values[index])}</title></circle>"
        )

    shapes = axes.grid(y_ticks, label)
    shapes += axes.bottom([tick for tick in _ticks(0, last, least_gap=1) if tick <= last], count_text, "step")
    if level is not None:
        shapes.append(axes.reference(axes.x, (level, level)))
    starts = np.linspace(0, len(values), min(len(values), MAX_POINTS), endpoint=False).astype(np.int64)
    sizes = np.diff(starts, append=len(values))
    middles, means = (np.add.reduceat(series, starts) / sizes for series in (steps, values))
    if len(values) > MAX_POINTS:
        least, greatest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        outline = f"{axes.points(middles, least)} {axes.points(middles[::-1], greatest[::-1])}"
        shapes.append(f'<polygon class="band" points="{outline}"/>')
    shapes.append(f'<polyline class="line" points="{axes.points(middles, means)}"/>')
    if len(values) <= _MAX_DOTS:
        shapes += [dot(index, "dot", 3) for index in range(len(values))]
    shapes += [dot(int(index), "marked", 6) for index in np.flatnonzero(steps == marked_step)[:1]]
    return _svg(title, _HEIGHT, shapes)


def diagonal_chart(title: str, names: tuple[str, str], xs: Sequence[float], ys: Sequence[float], joined: bool) -> str:
    """Points or a curve, on two axes of one scale."""
    ticks = _ticks(min(*xs, *ys), max(*xs, *ys))
    axes = _Axes((ticks[0], ticks[-1]), (ticks[0], ticks[-1]), _TALL)
    shapes = axes.grid(ticks, amount_text) + axes.bottom(ticks, amount_text, shortened(names[0], 50))
    upright = f'transform="translate(11 {(_TALL - _BOTTOM) / 2}) rotate(-90)" text-anchor="middle"'
    shapes += [f"<text {upright}>{escaped(names[1])}</text>", axes.reference(axes.x, axes.y)]
    if joined:
        shapes.append(f'<polyline class="line" points="{axes.points(xs, ys)}"/>')
    else:
        places = zip(map(axes.x_of, xs), map(axes.y_of, ys), strict=True)
        shapes += [f'<circle class="case" cx="{x}" cy="{y}" r="2.5"/>' for x, y in places]
    return _svg(title, _TALL, shapes)


def bar_chart(title: str, names: Sequence[str], shares: Sequence[float]) -> str:
    shapes = []
    for row, (name, share) in enumerate(zip(names, shares, strict=True)):
        top, length = row * _BAR_ROW, round(share * (_WIDTH - _BAR_NAMES - 50), 1)
        shapes += [
            f'<text x="{_BAR_NAMES - 8}" y="{top + 15}" text-anchor="end">{escaped(shortened(name, 20))}</text>',
            f'<rect class="dot" x="{_BAR_NAMES}" y="{top + 4}" width="{length}" height="{_BAR_ROW - 8}"/>',
            f'<text x="{_BAR_NAMES + length + 6}" y="{top + 15}">{share:.3f}</text>',
        ]
    return _svg(title, _BAR_ROW * len(names), shapes)


def amount_text(value: float) -> str:
    return count_text(value) if 1e5 <= abs(value) < 1e15 else f"{value:.5g}"


def _svg(title: str, height: int, shapes: list[str]) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escaped(title)}">{"".join(shapes)}</svg>'


def _ticks(low: float, high: float, least_gap: float = 0) -> list[float]:
    """Up to six round values that reach from `low` or below to `high` or above."""
    if high - low <= 1e-9 * abs(high):
        low, high = min(low, 0), max(high, 0) or 1
    rough = (high - low) / 4
    unit = 10.0 ** math.floor(math.log10(rough))
    gap = max(least_gap, next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough))
    return [index * gap for index in range(math.floor(low / gap), math.ceil(high / gap) + 1)]
