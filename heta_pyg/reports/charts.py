"""Line charts as inline SVG."""

import math
from collections.abc import Callable

import numpy as np

from heta_pyg.reports.markup import count_text, escaped

MAX_POINTS = 400
_WIDTH, _HEIGHT = 480, 230
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 18, 12, 38
_MAX_DOTS = 40


def line_chart(
    title: str,
    steps: np.ndarray,
    values: np.ndarray,
    label: Callable[[float], str],
    from_zero: bool = False,
    marked_step: int | None = None,
) -> str:
    """A long series is drawn as the means of `MAX_POINTS` stretches, in a band from their least to their greatest."""
    finite = np.isfinite(values)
    steps, values = steps[finite], values[finite]
    if not len(values):
        return '<p class="note">No values.</p>'
    x_ticks = _ticks(0, float(steps.max()), least_gap=1)
    y_ticks = _ticks(0 if from_zero else float(values.min()), float(values.max()), least_gap=0 if values.any() else 1)

    def x_of(step: float) -> float:
        return round(_LEFT + step / max(float(steps.max()), 1) * (_WIDTH - _LEFT - _RIGHT), 1)

    def y_of(value: float) -> float:
        return round(_TOP + (y_ticks[-1] - value) / (y_ticks[-1] - y_ticks[0]) * (_HEIGHT - _TOP - _BOTTOM), 1)

    def points(xs: np.ndarray, ys: np.ndarray) -> str:
        return " ".join(f"{x_of(x)},{y_of(y)}" for x, y in zip(xs, ys, strict=True))

    def dot(index: int, kind: str, radius: int) -> str:
        return (
            f'<circle class="{kind}" cx="{x_of(steps[index])}" cy="{y_of(values[index])}" r="{radius}">'
            f"<title>step {steps[index]:,.0f}: {label(values[index])}</title></circle>"
        )

    shapes = [
        f'<path class="grid" d="M{_LEFT} {y_of(tick)}H{_WIDTH - _RIGHT}"/>'
        f'<text x="{_LEFT - 8}" y="{y_of(tick) + 4}" text-anchor="end">{label(tick)}</text>'
        for tick in y_ticks
    ]
    shapes += [
        f'<text x="{x_of(tick)}" y="{_HEIGHT - _BOTTOM + 17}" text-anchor="middle">{count_text(tick)}</text>'
        for tick in x_ticks
        if tick <= steps.max()
    ]
    shapes.append(f'<text x="{(_LEFT + _WIDTH - _RIGHT) / 2}" y="{_HEIGHT - 4}" text-anchor="middle">step</text>')
    starts = np.linspace(0, len(values), min(len(values), MAX_POINTS), endpoint=False).astype(np.int64)
    sizes = np.diff(starts, append=len(values))
    middles, means = (np.add.reduceat(series, starts) / sizes for series in (steps, values))
    if len(values) > MAX_POINTS:
        least, greatest = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        shapes.append(
            f'<polygon class="band" points="{points(middles, least)} {points(middles[::-1], greatest[::-1])}"/>'
        )
    shapes.append(f'<polyline class="line" points="{points(middles, means)}"/>')
    if len(values) <= _MAX_DOTS:
        shapes += [dot(index, "dot", 3) for index in range(len(values))]
    shapes += [dot(int(index), "marked", 6) for index in np.flatnonzero(steps == marked_step)[:1]]
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escaped(title)}">{"".join(shapes)}</svg>'


def _ticks(low: float, high: float, least_gap: float = 0) -> list[float]:
    """Up to six round values that reach from `low` or below to `high` or above."""
    if high - low <= 1e-9 * abs(high):
        low, high = min(low, 0), max(high, 0) or 1
    rough = (high - low) / 4
    unit = 10.0 ** math.floor(math.log10(rough))
    gap = max(least_gap, next(unit * factor for factor in (1, 2, 5, 10, 20) if unit * factor >= rough))
    return [index * gap for index in range(math.floor(low / gap), math.ceil(high / gap) + 1)]
