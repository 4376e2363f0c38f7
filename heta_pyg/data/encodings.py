"""How a table's columns become features. A run keeps these, so that later data is encoded as its own was."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from heta_pyg.data.names import folded, shown
from heta_pyg.data.schema import NodeType
from heta_pyg.errors import HetaError

DAY = 86_400
_PERIODS = (365.2425 * DAY, 7 * DAY)


@dataclass(frozen=True)
class Coded:
    """A column of categories or of lists: each value's place in `names`, or -1, and its row."""

    numbers: np.ndarray
    names: Sequence[str]
    rows: np.ndarray


@dataclass(frozen=True)
class Scaled:
    """Numbers, or dates as seconds, with NaN for gaps: standardised, and for dates their place in the year and week.

    Attributes:
        peak: The largest size, in units of which `mean` and `deviation` are, as very large squares would overflow.
        gaps: How many rows had none. If any, one more column marks them.
        style: The decimal mark or the order of day and month, if the cells settled it, and the file's separator.
    """

    column: str
    kind: str
    peak: float
    mean: float
    deviation: float
    gaps: int
    style: Sequence[str | None] = field(default=(None, None), compare=False)

    @classmethod
    def fit(cls, column: str, kind: str, values: np.ndarray, style: Sequence[str | None]) -> Self:
        known = values[~np.isnan(values)]
        peak = float(np.abs(known).max(initial=0)) or 1.0
        mean = float((known / peak).mean()) if len(known) else 0.0
        deviation = float((known / peak).std()) if len(known) and known.min() < known.max() else 0.0
        return cls(column, kind, peak, mean, deviation, len(values) - len(known), style)

    def refit(self, values: np.ndarray, rows: np.ndarray) -> Self:
        """To only the rows that a mask marks."""
        return self.fit(self.column, self.kind, values[rows], self.style)

    @property
    def width(self) -> int:
        return 1 + 2 * len(_PERIODS) * (self.kind == "date") + bool(self.gaps)

    def encode(self, values: np.ndarray, out: np.ndarray) -> None:
        known = ~np.isnan(values)
        if self.deviation:
            out[known, 0] = ((values[known] / self.peak - self.mean) / self.deviation).clip(-1e30, 1e30)
        for number, period in enumerate(_PERIODS if self.kind == "date" else ()):
            angles = values[known] % period * (2 * np.pi / period)
            out[known, 1 + 2 * number], out[known, 2 + 2 * number] = np.sin(angles), np.cos(angles)
        if self.gaps:
            out[:, -1] = ~known

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        values = (encoded[:, 0].astype(np.float64) * self.deviation + self.mean) * self.peak
        return np.where(encoded[:, -1] == 1, np.nan, values) if self.gaps else values


@dataclass(frozen=True)
class Categories:
    """A column for each name. A list may set several, and a gap or a later name sets none."""

    column: str
    names: Sequence[str]
    match_case: bool
    counts: Sequence[int] = field(compare=False)
    kind: str = "category"

    @classmethod
    def fit(cls, column: str, kind: str, values: Coded, match_case: bool) -> Self:
        counts = np.bincount(values.numbers[values.numbers >= 0], minlength=len(values.names))
        return cls(column, list(values.names), match_case, counts.tolist(), kind)

    def refit(self, values: Coded, rows: np.ndarray) -> Self:
        numbers = values.numbers[rows[values.rows]]
        seen, counts = np.unique(numbers[numbers >= 0], return_counts=True)
        return replace(self, names=[values.names[number] for number in seen], counts=counts.tolist())

    @property
    def width(self) -> int:
        return len(self.names)

    def encode(self, values: Coded, out: np.ndarray) -> None:
        places = np.append(match_names(values.names, self.names, self.match_case), -1)[values.numbers]
        known = np.flatnonzero(places >= 0)
        out[values.rows[known], places[known]] = 1

    def decode(self, encoded: np.ndarray) -> Coded:
        rows, places = np.nonzero(encoded)
        return Coded(places, self.names, rows)


@dataclass(frozen=True)
class Vectors:
    """Rows that are taken as they are, from a column or a `.npy` file. A gap is a row of NaN, and becomes zeros."""

    column: str
    kind: str
    length: int
    gaps: int = 0

    def refit(self, values: np.ndarray, rows: np.ndarray) -> Self:
        return replace(self, gaps=int(np.isnan(values[rows, :1]).sum())) if self.gaps else self

    @property
    def width(self) -> int:
        return self.length + bool(self.gaps)

    def encode(self, values: np.ndarray, out: np.ndarray) -> None:
        known = ~np.isnan(values[:, 0]) if values.shape[1] else np.zeros(len(values), bool)
        if known.any():
            np.copyto(out[:, : self.length], values, where=known[:, None])
        if self.gaps:
            out[:, -1] = ~known

    def decode(self, encoded: np.ndarray) -> np.ndarray:
        return np.where(encoded[:, -1:] == 1, np.nan, encoded[:, :-1]) if self.gaps else encoded


Encoding = Scaled | Categories | Vectors
Encodings = Mapping[NodeType, Sequence[Encoding]]
_BY_KIND: dict[str, Any] = {
    "number": Scaled,
    "date": Scaled,
    "category": Categories,
    "list": Categories,
    "vector": Vectors,
    "file": Vectors,
}


def encode(encodings: Sequence[Encoding], columns: Sequence[Any], rows: int) -> np.ndarray:
    """Each column's values, as float32 side by side."""
    matrix = np.zeros((rows, sum(encoding.width for encoding in encodings)), np.float32)
    for encoding, values, out in zip(encodings, columns, pieces_of(matrix, encodings), strict=True):
        encoding.encode(values, out)
    return matrix


def pieces_of(matrix: np.ndarray, encodings: Sequence[Encoding]) -> list[np.ndarray]:
    return np.split(matrix, np.cumsum([encoding.width for encoding in encodings])[:-1], axis=1)


def counterparts(
    node_type: NodeType, columns: Sequence[str], trained: Sequence[Encoding], told: list[str]
) -> list[int]:
    """The place among some later columns of each that a model was trained on. `told` gains those left over."""
    places: list[int] = []
    for encoding in trained:
        similar = [place for place, column in enumerate(columns) if folded(column) == folded(encoding.column)]
        if not similar:
            raise HetaError(
                f"The features of {node_type!r} lack the column {encoding.column!r}, which the model was trained on. "
                f"Add it, where its cells may be empty, or train a new model."
            )
        places.append(min(similar, key=lambda place: (columns[place] != encoding.column, place in places)))
    if unknown := [repr(column) for place, column in enumerate(columns) if place not in places]:
        told.append(f"Left out, as the model does not know them: the columns {', '.join(unknown)} of {node_type!r}.")
    return places


def surprises(node_type: NodeType, trained: Encoding, later: Encoding) -> list[str]:
    """What a later column of the same kind has that the model has never seen."""
    column = f"The column {trained.column!r} of {node_type!r}"
    if isinstance(trained, Categories) and isinstance(later, Categories):
        unseen = np.flatnonzero(match_names(later.names, trained.names, trained.match_case) < 0).tolist()
        rows, examples = sum(later.counts[place] for place in unseen), (later.names[place] for place in unseen[:1])
        return [
            f"{column} has an unseen category in {rows:,} of its rows, such as {shown(name)}, which sets no feature."
            for name in examples
        ]
    assert not isinstance(trained, Categories) and not isinstance(later, Categories)
    if isinstance(trained, Vectors) and isinstance(later, Vectors) and later.length not in (0, trained.length):
        raise HetaError(
            f"{column} has the width {later.length}, and the model was trained on {trained.length}. "
            f"Give vectors as wide as then, or train a new model."
        )
    if later.gaps and not trained.gaps:
        filled = "zeros" if isinstance(trained, Vectors) else "the mean"
        return [f"{column} is empty in {later.gaps:,} of its rows, as it never was in training. They read {filled}."]
    return []


def match_names(names: Sequence[str], known: Sequence[str], match_case: bool = False) -> np.ndarray:
    """Each name's place among the known ones, or -1. Failing an exact match, case and a number's `.0` do not count."""

    def loosely(name: str) -> str:
        name = unicodedata.normalize("NFC", name)
        name = name.removesuffix(".0") if name.removesuffix(".0").lstrip("-").isdigit() else name
        return name if match_case else name.casefold()

    exact = {name: place for place, name in enumerate(known)}
    loose = {loosely(name): place for name, place in reversed(exact.items())}
    return np.array([exact.get(name, loose.get(loosely(name), -1)) for name in names], np.int64)


def encodings_to_json(encodings: Encodings) -> dict[str, Any]:
    return {node_type: list(map(asdict, each)) for node_type, each in encodings.items()}


def encodings_from_json(content: Mapping[str, Any]) -> Encodings:
    return {node_type: [_BY_KIND[entry["kind"]](**entry) for entry in each] for node_type, each in content.items()}
