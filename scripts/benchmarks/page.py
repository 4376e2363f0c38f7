"""Writing tables and charts into docs/performance.md, between the marks of each study."""

import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

_BAR, _LABELS, _WIDTH = 22, 150, 400


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def spread(values: Iterable[float], digits: int = 3) -> str:
    """The median, with the lowest and highest where there are several."""
    ordered = sorted(values)
    ends = f" ({ordered[0]:.{digits}f} to {ordered[-1]:.{digits}f})" if len(ordered) > 1 else ""
    return f"{statistics.median(ordered):.{digits}f}{ends}"


def chart(path: Path, title: str, seconds: Mapping[str, float]) -> str:
    """Write a bar chart, with our bars in colour, and return the Markdown that shows it."""
    longest, height = max(seconds.values()), 36 + (_BAR + 6) * len(seconds)
    shapes = [
        f'<rect width="100%" height="100%" fill="white"/><text x="8" y="20" font-weight="bold">{escape(title)}</text>'
    ]
    for place, (label, value) in enumerate(seconds.items()):
        top, length = 32 + (_BAR + 6) * place, _WIDTH * value / longest
        colour = "#1f6fb2" if "heta" in label else "#aaa"
        shapes += [
            f'<text x="{_LABELS - 8}" y="{top + 16}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{_LABELS}" y="{top}" width="{length:.0f}" height="{_BAR}" fill="{colour}"/>',
            f'<text x="{_LABELS + length + 6:.0f}" y="{top + 16}">{value:.2f}</text>',
        ]
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" width="{_LABELS + _WIDTH + 60}" height="{height}"'
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([f'{opening} font-family="sans-serif" font-size="13">', *shapes, "</svg>\n"]))
    return f"![{title}]({path.parent.name}/{path.name})"


def replace_section(page: Path, name: str, content: str) -> None:
    marks = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    text, found = re.subn(".*".join(marks), lambda _: f"{content}\n".join(marks), page.read_text(), flags=re.DOTALL)
    if not found:
        raise SystemExit(f"{page} has no marks for {name}. Add {marks[0].strip()} and {marks[1]}, each on a line.")
    page.write_text(text)
