"""Matching the names in a `graph.yaml` to those in a table."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher, get_close_matches

from heta_pyg.errors import HetaError

MISSING_WORDS = ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "?", ".", "-", "\u2013")


def folded(name: str) -> str:
    """A column's name without letter case, padding, or the difference between a space, `_` and `-`."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def shown(value: str) -> str:
    """A user's value for a message: quoted, on one line and short."""
    return repr(value if len(value) <= 60 else value[:57] + "...")


def some_of(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(map(shown, names[:most])) + ", ..." * (len(names) > most)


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


def find_columns(path: object, header: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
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
            raise HetaError(
                f"{path} has no column {name!r}. {nearest(name, header)}Its header has: {some_of(header, 30)}. "
                f"Correct the name. If the file has no header in its first 50 rows, add a header row or set `columns`."
            )
        positions[name] = matches[0]
    return positions
