"""A dict that says what a `graph.yaml` would, and may hold tables in place of the names of files."""

import os
from collections.abc import Mapping
from datetime import date
from numbers import Number
from typing import Any

from heta_pyg.data.tables.frame_file import is_frame
from heta_pyg.data.tables.source import Frame
from heta_pyg.data.tables.yaml_file import MAX_YAML_DEPTH, Entry
from heta_pyg.errors import HetaError


def describes_tables(data: object) -> bool:
    """A `HeteroData` as a dict may have a type called `nodes` too, but that holds tensors."""
    nodes = data.get("nodes") if isinstance(data, Mapping) else None
    return isinstance(nodes, Mapping) and any(isinstance(entry, Mapping) for entry in nodes.values())


def as_entry(value: Any, place: str = "data", depth: int = 0) -> Entry:
    if depth > MAX_YAML_DEPTH:
        raise HetaError(f"{place}: the nesting passes the limit of {MAX_YAML_DEPTH} levels. Check the brackets.")
    if isinstance(value, Mapping):
        return Entry({str(key): as_entry(inner, f"{place}[{key!r}]", depth + 1) for key, inner in value.items()}, place)
    if value is None or isinstance(value, str | Number | date | os.PathLike):
        return Entry("" if value is None else str(value), place)
    if is_frame(value):
        return Entry(Frame(place, value, id(value)), place)
    if isinstance(value, list | tuple) or hasattr(value, "tolist"):
        return Entry([as_entry(inner, f"{place}[{index}]", depth + 1) for index, inner in enumerate(value)], place)
    raise HetaError(f"{place} is a {type(value).__name__}. Give text, a list, a dict, or a pandas or Arrow table.")
