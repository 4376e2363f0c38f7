"""Users' text and figures, made safe and short for HTML and SVG."""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from heta_pyg.files import written_aside

FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
# XML forbids most of these even when escaped, and the others would turn the text around them right to left.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def escaped(value: object) -> str:
    return html.escape(_UNPRINTABLE.sub("\ufffd", str(value)))


def text_width(text: str) -> int:
    """In Latin letters. East Asian ones are twice as wide."""
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def shortened(text: str, width: int) -> str:
    if text_width(text[: width + 1]) <= width:
        return text
    text = text[:width]
    while text_width(text) >= width:
        text = text[:-1]
    return text + "\u2026"


def count_text(value: float) -> str:
    return _scaled(value, ("", "k", "M", "G", "T"))


def bytes_text(value: float) -> str:
    return _scaled(value, (" B", " kB", " MB", " GB", " TB", " PB"))


def seconds_text(value: float) -> str:
    if value >= 120:
        return f"{value / 3600:.1f} h" if value >= 7200 else f"{value / 60:.1f} min"
    return f"{value * 1000:.3g} ms" if 0 < value < 0.9995 else f"{value:.3g} s"


def percent_text(value: float | None) -> str:
    return "\u2013" if value is None else f"{value:.1%}"


def _scaled(value: float, units: Sequence[str]) -> str:
    power = 0
    while abs(value) >= 999.5 and power < len(units) - 1:
        value, power = value / 1000, power + 1
    return f"{value:.3g}{units[power]}"


def card(title: str, note: str, content: str, wide: bool = False) -> str:
    """Takes markup. Without content there is no card."""
    opening = f'<section class="card{" wide" * wide}"><h3>{title}</h3><p class="note">{note}</p>'
    return f"{opening}{content}</section>" if content else ""


def named(name: object, width: int = 28) -> str:
    return f'<span title="{escaped(shortened(str(name), 300))}">{escaped(shortened(str(name), width))}</span>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Takes markup, so the caller escapes names."""
    head = "".join(f"<th>{cell}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def document(title: str, style: str, body: str) -> str:
    """A page that needs no other file, and that the browser lets neither run a script nor fetch anything."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{escaped(title)}</title><style>{style}</style></head>\n<body>{body}</body></html>\n"
    )


def write_text(path: Path, text: str) -> None:
    with written_aside(path) as aside:
        aside.write_text(text, encoding="utf-8")
