"""Matching the names in a `graph.yaml` to those in a table."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher, get_close_matches
from pathlib import Path

from heta_pyg.errors import HetaError

_NAMES_SHOWN = 30


def folded(name: str) -> str:
    """A column's name without letter case, padding, or the difference between a space, `_` and `-`."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def shown(value: str) -> str:
    """A user's value for a message: quoted, on one line and short."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def nearest(wrong: str, names: Sequence[str]) -> str:
    by_folded = {folded(name): name for name in names}
    matches = get_close_matches(folded(wrong), by_folded, n=1)
    return f"Did you mean {shown(by_folded[matches[0]])}? " if matches else ""


def one_slip_apart(first: str, second: str) -> bool:
    """Whether two names differ by case, or by one letter that is added, moved or, in a long name, changed."""
    first, second = folded(first), folded(second)
    if re.findall(r"\d+", first) != re.findall(r"\d+", second):
        return False
    if len(first) == len(second) < 6 and sorted(first) != sorted(second):
        return False
    common = sum(block.size for block in SequenceMatcher(None, first, second).get_matching_blocks())
    return first == second or common >= max(len(first) - 1, len(second) - 1, 3)


def find_columns(path: Path, header: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """The position of each wanted column. An exact name wins over one in another spelling."""
    spellings: dict[str, list[int]] = {}
    for index, name in enumerate(header):
        spellings.setdefault(folded(name), []).append(index)
    positions = {}
    for name in wanted:
        similar = spellings.get(folded(name), [])
        matches = [index for index in similar if header[index].strip() == name.strip()] or similar
        if len(matches) > 1:
            raise HetaError(
                f"{path}: columns {matches[0] + 1} and {matches[1] + 1} are both called {name!r}. Rename one."
            )
        if not matches:
            listed = ", ".join(map(shown, header[:_NAMES_SHOWN])) + ", ..." * (len(header) > _NAMES_SHOWN)
            raise HetaError(
                f"{path} has no column {name!r}. {nearest(name, header)}Its header has: {listed}. "
                f"Correct the name, or add a header row if there is none."
            )
        positions[name] = matches[0]
    return positions
