"""The metatree as a picture, coloured by part."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from heta_pyg.data.schema import relation_name
from heta_pyg.partitioning.plan import Plan
from heta_pyg.reports.markup import FONT, count_text, document, escaped, shortened, text_width, write_text
from heta_pyg.reports.outputs import check_output
from heta_pyg.reports.plan_tree import Branch, unroll

PICTURE_SUFFIXES = (".svg", ".html")
# Colours repeat beyond these, so each vertex also carries the numbers of its parts.
_COLOURS = (
    "#1f6fc4",
    "#d9620a",
    "#15895c",
    "#b8418f",
    "#6f54c9",
    "#9a7b00",
    "#0b8ca3",
    "#c9353b",
    "#5b7a1a",
    "#7a5645",
)
_GREY, _PALE = "#596273", "#b9c0cc"
_MARGIN, _ROW, _BOX_WIDTH, _BOX_HEIGHT, _FORK, _LINK, _LEGEND_ROW = 24, 46, 190, 36, 36, 200, 22
_LETTER = 7  # The room for one letter of the legend.
_MAX_LEGEND_ROWS = 64
_MAX_STRIPES = 8


def write_plan_picture(plan: Plan, path: Path) -> None:
    """Draw the plan as an `.svg` file, or as an `.html` page that holds the same picture."""
    check_output(path, PICTURE_SUFFIXES)
    picture = _Picture(plan)
    svg = picture.svg()
    write_text(path, svg if path.suffix.lower() == ".svg" else document(picture.title, "body { margin: 0; }", svg))


class _Picture:
    """The target is on the left, and each hop is one column further right. Each leaf has a row of its own."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.schema = plan, plan.schema
        self.title = f"Metatree of {shortened(' and '.join(plan.roots), 40)}"
        self.members: dict[int, list[int]] = {}
        for index, part in enumerate(plan.parts):
            if not part.idle:
                self.members.setdefault(part.team, []).append(index)
        self.links: list[str] = []
        self.boxes: list[str] = []
        self.bottom, self.right, self.has_repeats = 0.0, 0.0, False

    def svg(self) -> str:
        legend = list(self._legend())
        self.bottom = 84 + _LEGEND_ROW * len(legend) + 10
        for root in self.plan.roots:
            self._draw(unroll(self.plan, root), _MARGIN)
        parts, depth = len(self.plan.parts), self.plan.depth
        facts = f"{self.plan.layout} layout, {parts} part{'s' * (parts > 1)}, {depth} layer{'s' * (depth > 1)}. "
        facts += "Messages flow from right to left."
        facts += " A type marked \u2026 goes on as it does further up." * self.has_repeats
        heading = [_text(_MARGIN, 36, self.title, "title"), _text(_MARGIN, 57, facts, "soft")]
        for row, (colour, line) in enumerate(legend):
            y = 84 + _LEGEND_ROW * row
            heading.append(f'<rect x="{_MARGIN}" y="{y - 11}" width="13" height="13" rx="3" fill="{colour}"/>')
            heading.append(_text(_MARGIN + 21, y, line))
        longest = max(text_width(line) for line in [facts, *(line for _, line in legend)])
        width, height = max(self.right, 2 * _MARGIN + _LETTER * longest) + _MARGIN, self.bottom + _MARGIN
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:g}" height="{height:g}" '
            f'viewBox="0 0 {width:g} {height:g}" font-family="{FONT}" font-size="13" fill="#1b2230">'
            f"<title>{escaped(self.title)}</title><style>.title {{ font-size: 19px; font-weight: 600; }} "
            f".name {{ font-weight: 600; }} .soft, .small {{ fill: {_GREY}; }} .small {{ font-size: 11px; }}</style>"
            f'<rect width="100%" height="100%" fill="#fff"/>\n'
            + "\n".join(heading + self.links + self.boxes)
            + "</svg>\n"
        )

    def _legend(self) -> Iterator[tuple[str, str]]:
        for team, members in list(self.members.items())[:_MAX_LEGEND_ROWS]:
            part = self.plan.parts[members[0]]
            held = [
                shortened(name, 24)
                + ("" if len(rows) == self.schema.nodes[name].count else f" (rows {rows.start:,} to {rows.stop - 1:,})")
                for name, rows in part.rows.items()
                if rows
            ]
            relations = f"{len(part.relations)} relation{'s' * (len(part.relations) != 1)}"
            name = _parts_text(members) + " (copies)" * (len(members) > 1)
            yield self._colour(team), shortened(f"{name}: {relations}; holds {', '.join(held)}", 130)
        if len(self.members) > _MAX_LEGEND_ROWS:
            yield _GREY, f"and {len(self.members) - _MAX_LEGEND_ROWS} more"
        if idle := [index for index, part in enumerate(self.plan.parts) if part.idle]:
            yield _PALE, f"{_parts_text(idle)}: idle"

    def _colour(self, team: int) -> str:
        return _COLOURS[list(self.members).index(team) % len(_COLOURS)]

    def _draw(self, branch: Branch, x: float) -> float:
        """Draw a vertex and all below it, and return the height of its middle."""
        child_x = x + _BOX_WIDTH + _FORK + _LINK
        heights = [self._draw(child, child_x) for child in branch.children]
        if not heights:
            y, self.bottom = self.bottom + _ROW / 2, self.bottom + _ROW
        else:  # A parent stays near its first child, so that a tall tree shows its root on the first screen.
            y = min((heights[0] + heights[-1]) / 2, heights[0] + 4 * _ROW)
        for child, child_y in zip(branch.children, heights, strict=True):
            self._link(child, x + _BOX_WIDTH, y, child_y)
        self._box(branch, x, y)
        return y

    def _link(self, child: Branch, x: float, parent_y: float, y: float) -> None:
        assert child.relation is not None
        colour = self._colour(child.teams[0]) if len(child.teams) == 1 else _GREY
        parts = _parts_text(sorted(index for team in child.teams for index in self.members[team]))
        edges, middle, start = self.schema.edges[child.relation], x + _FORK / 2, x + _FORK
        self.links.append(
            f"<g><title>{escaped(shortened(relation_name(child.relation), 300))}: {edges:,} edges, {parts}</title>"
            f'<path d="M{x:g} {parent_y:g}H{middle:g}V{y:g}" fill="none" stroke="{_PALE}" stroke-width="2"/>'
            f'<path d="M{middle:g} {y:g}H{start + _LINK:g}" stroke="{colour}" stroke-width="2"/>'
            + _text(start + 4, y - 6, shortened(child.relation[1], 24))
            + _text(start + 4, y + 14, shortened(f"{count_text(edges)} edges \u00b7 {parts}", 31), "small")
            + "</g>"
        )

    def _box(self, branch: Branch, x: float, y: float) -> None:
        nodes, top = self.schema.nodes[branch.node_type], y - _BOX_HEIGHT / 2
        colours = [self._colour(team) for team in branch.teams[:_MAX_STRIPES]] or [_GREY]
        stripe = _BOX_WIDTH / len(colours)
        stripes = "".join(
            f'<rect x="{x + index * stripe:g}" y="{top:g}" width="{stripe:g}" height="{_BOX_HEIGHT}" '
            f'fill="{colour}" opacity=".17"/>'
            for index, colour in enumerate(colours)
        )
        content = f"{nodes.width:,} {'+ learned' if nodes.learn else 'features'}" if nodes.width else "learned"
        self.boxes.append(
            f"<g><title>{escaped(shortened(branch.node_type, 300))}: {nodes.count:,} nodes</title>{stripes}"
            f'<rect x="{x:g}" y="{top:g}" width="{_BOX_WIDTH}" height="{_BOX_HEIGHT}" rx="2" fill="none" '
            f'stroke="{colours[0] if len(colours) == 1 else _GREY}" stroke-width="1.5"/>'
            + _text(x + 9, y - 2, shortened(branch.node_type, 19), "name")
            + _text(x + 9, y + 12, f"{count_text(nodes.count)} nodes \u00b7 {content}", "small")
            + (_text(x + _BOX_WIDTH + 6, y + 2, "\u2026", "name") if branch.repeats else "")
            + "</g>"
        )
        self.right, self.has_repeats = max(self.right, x + _BOX_WIDTH), self.has_repeats or branch.repeats


def _text(x: float, y: float, text: str, look: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" class="{look}">{escaped(text)}</text>'


def _parts_text(numbers: Sequence[int]) -> str:
    """Such as `part 2` or `parts 0-3, 7`."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
    return f"part{'s' * (len(numbers) != 1)} {listed}"
