"""What a caller asks about: nodes, nodes at times or pairs of nodes, by the caller's own ids."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import shown, some_of
from heta_pyg.data.pairs import DESTINATION, RELATION, SOURCE, Pairs, named_by, short_names
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.clock import Clock
from heta_pyg.data.tables.source import Frame, Source
from heta_pyg.data.tables.table import Column, Table, as_mask, as_text
from heta_pyg.data.times import Moments
from heta_pyg.data.user_ids import IdIndex
from heta_pyg.errors import HetaError

_ENDS = {"src": SOURCE, "dst": DESTINATION}
_BY_LENGTH = {1: ("src",), 2: ("src", "dst"), 3: ("src", "relation", "dst")}


def find_nodes(cases: Any, node_type: NodeType, index: IdIndex) -> np.ndarray:
    """The nodes with these ids: one, a sequence of them, a table with the column `id`, or the `Path` of one."""
    if isinstance(cases, os.PathLike):
        return _find(Table(Source((Path(cases),)), ["id"], []).read()["id"], node_type, index)
    if _is_table(cases):
        try:
            cases = cases["id"]
        except KeyError:
            raise HetaError("The table of cases has no column 'id'. Rename the column, or give it alone.") from None
    text = as_text(_as_array(cases), "id", "The cases")
    numbers = index.find(text)
    if (numbers < 0).any():
        raise HetaError(f"{shown(text[int(numbers.argmin())].as_py())} {_unknown(node_type, numbers)}")
    return numbers


def find_moments(cases: Any, node_type: NodeType, index: IdIndex, like: Moments) -> Moments:
    """From a table of `id` and `time`, its `Path`, or such rows. The times are of the kind that `like` has."""
    source = Source((Path(cases) if isinstance(cases, os.PathLike) else _as_frame(cases, {2: ("id", "time")}),))
    columns = Table(source, ["id", "time"], []).read()
    column = columns["time"]
    times = Clock(like.are_dates).read(column)
    column.refuse(np.isnan(times), "and each case needs the time at which it is asked. Fill it in.")
    if like.times.dtype.kind == "i":  # Digit for digit, as a float would round nanoseconds.
        column.refuse(np.abs(times) >= 2.0**63, "which is past the limit of 64 bits. Give it in the graph's unit.")
        is_whole = pc.all(pc.match_substring_regex(column.text(), r"^-?\d+$")).as_py()
        times = column.text().cast(pa.int64()).to_numpy() if is_whole else np.floor(times).astype(np.int64)
    return Moments(_find(columns["id"], node_type, index), times, like.are_dates)


def find_pairs(
    cases: Any, relations: Sequence[EdgeType], index_of: Callable[[NodeType], IdIndex], with_one_end: bool
) -> Pairs:
    """From a table of `src`, `relation` and `dst`, its `Path`, or such rows. An end that is to be found is -1."""
    source = Source((Path(cases) if isinstance(cases, os.PathLike) else _as_frame(cases, _BY_LENGTH),))
    wanted = [] if with_one_end else list(_ENDS)
    columns = Table(source, wanted, [], optional=[*_ENDS, "relation"]).read()
    if not (ends := [name for name in _ENDS if name in columns]):
        raise HetaError(f"{source.files[0]} has no column 'src' or 'dst'. Name the one whose best links you want.")
    is_given = {name: ~as_mask(pc.equal(columns[name].text(), "")) | (not with_one_end) for name in ends}
    if with_one_end:
        filled = np.sum(list(is_given.values()), axis=0)
        columns[ends[-1]].refuse(filled != 1, "and --top takes `src` or `dst` in each row. Fill in just one of them.")
    triples = np.full((len(columns[ends[0]].cells), 3), -1, np.int64)
    triples[:, RELATION] = _relation_numbers(columns.get("relation"), relations, source)
    pairs = Pairs(tuple(relations), triples)
    for name in ends:
        for node_type, places in pairs.by_type(_ENDS[name]):
            rows = places[is_given[name][places]]
            triples[rows, _ENDS[name]] = _find(columns[name].take(rows), node_type, index_of(node_type))
    return pairs


def _relation_numbers(column: Column | None, relations: Sequence[EdgeType], source: Source) -> np.ndarray | int:
    known = f"Give one of {some_of(short_names(relations))}."
    if column is None:
        if len(relations) > 1:
            raise HetaError(f"{source.files[0]} has no column 'relation', and the model answers for several. {known}")
        return 0
    names, numbers = column.text().dictionary_encode(), []
    for place, name in enumerate(names.dictionary.to_pylist()):
        matches = named_by(name, relations) or named_by(name.removeprefix("'"), relations) if name else relations
        if len(matches) != 1:
            problem = f"which is no relation that the model answers for. {known}"
            if matches:
                problem = f"which is ambiguous. Give one of {some_of(list(map(relation_name, matches)))}."
            column.refuse(names.indices.to_numpy() == place, problem)
        numbers.append(relations.index(matches[0]))
    return np.array(numbers, np.int64)[names.indices.to_numpy()]


def _find(column: Column, node_type: NodeType, index: IdIndex) -> np.ndarray:
    numbers = index.find(column.text())
    # A file of predictions has an apostrophe before each id that a spreadsheet would run.
    unknown = np.flatnonzero(numbers < 0)
    numbers[unknown] = index.find(pc.replace_substring_regex(column.text().take(unknown), r"^'('*\s*[-=+@])", r"\1"))
    column.refuse(numbers < 0, f"which {_unknown(node_type, numbers)}")
    return numbers


def _is_table(cases: Any) -> bool:
    return isinstance(cases, Mapping | pa.Table) or hasattr(cases, "columns")


def _as_list(values: Any) -> list[Any]:
    listed = values.to_pylist() if hasattr(values, "to_pylist") else values
    listed = listed.tolist() if hasattr(listed, "tolist") else listed
    return [listed] if isinstance(listed, str | int | float) else list(listed)


def _as_array(ids: Any) -> pa.Array:
    listed = _as_list(ids)
    if any(isinstance(each, bool) for each in listed):
        raise HetaError("The cases are a mask. Give the ids that it marks, such as mask.nonzero().flatten().")
    try:
        return pa.array(listed)
    except (pa.ArrowException, OverflowError):  # Numbers and text together, or objects such as UUIDs.
        return pa.array(None if each is None else str(each) for each in listed)


def _as_frame(cases: Any, by_length: Mapping[int, Sequence[str]]) -> Frame:
    if not _is_table(cases):
        rows = [row if isinstance(row, tuple | list) else (row,) for row in _as_list(cases)]
        lengths = set(map(len, rows)) or {2}
        if len(lengths) > 1 or not lengths <= by_length.keys():
            forms = " or ".join(f"({', '.join(names)})" for names in by_length.values())
            raise HetaError(f"Each case must be a row, {forms}. Or give a table with those columns.")
        cases = {name: [row[place] for row in rows] for place, name in enumerate(by_length[lengths.pop()])}
    if isinstance(cases, Mapping):
        arrays = {name: _as_array(values) for name, values in cases.items()}
        count = max(map(len, arrays.values()), default=0)
        if any(len(array) not in (1, count) for array in arrays.values()):
            raise HetaError("The columns of the cases differ in length. Give each a value for every case, or just one.")
        cases = pa.table(
            {n: array if len(array) == count else pa.repeat(array[0], count) for n, array in arrays.items()}
        )
    return Frame("The table of cases", cases, id(cases))


def _unknown(node_type: NodeType, numbers: np.ndarray) -> str:
    return (
        f"is no id of {node_type!r} ({np.count_nonzero(numbers < 0):,} of the {len(numbers):,} cases are unknown). "
        f"Correct it, or give data that has it."
    )
