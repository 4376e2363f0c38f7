"""From users' ids to node numbers."""

import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import shown
from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.margins import TOTALS
from heta_pyg.data.tables.numbers import without_missing_words
from heta_pyg.data.tables.spec import Key
from heta_pyg.data.tables.table import Column, as_mask
from heta_pyg.data.text_index import TextIndex
from heta_pyg.data.user_ids import KEY_JOINT, as_keys, without_point_zero
from heta_pyg.rules import FIRST_RULES

EMPTY, UNKNOWN = -1, -2


def key_column(columns: Mapping[str, Column], key: Key) -> Column:
    """Several columns as one, joined by a bar. A backslash goes before any bar or backslash of their own."""
    parts = [columns[name] for name in key]
    if len(parts) == 1:
        return parts[0]
    escaped = [pc.replace_substring_regex(part.text(), r"[\\|]", r"\\\0") for part in parts]
    joined = pc.binary_join_element_wise(*escaped, pa.scalar(KEY_JOINT, pa.large_string()))
    has_a_gap = np.logical_or.reduce([as_mask(pc.equal(text, "")) for text in escaped])
    return replace(parts[0], name=", ".join(key), cells=pc.if_else(has_a_gap, "", joined), parts=parts)


@dataclass
class NodeIds:
    """A type's ids in node order. A type without a table is not `closed`: it gains each id that it meets."""

    node_type: NodeType
    ids: pa.Array
    closed: bool = False
    _index: TextIndex | None = None

    @classmethod
    def to_be_met(cls, node_type: NodeType) -> Self:
        return cls(node_type, pa.array([], pa.large_string()))

    @classmethod
    def listed_in(cls, node_type: NodeType, column: Column) -> Self:
        ids = as_keys(column.exact_text())
        column.refuse(as_mask(pc.equal(ids, "")), "and every row needs an id. Fill it in, or remove the row.")
        if repeat := _first_repeat(ids):
            index, earlier, count = repeat
            raise column.error(
                index,
                f"a duplicate of the id in {column.place(earlier)} ({count:,} such row{'s' * (count > 1)} "
                f"in all). Give each {node_type!r} one row, or choose a column whose values are unique, or several.",
            )
        last = (column.parts or [column])[0].take(np.array([len(ids) - 1])).text()[0].as_py() if len(ids) else ""
        if "total" in last.lower() and TOTALS.fullmatch(last) and column.blocks[-1].file.separator:
            raise column.error(
                len(ids) - 1, "which looks like a row of totals. Remove it, or move it up if it is a node."
            )
        return cls(node_type, ids, closed=True)

    def __len__(self) -> int:
        return len(self.ids)

    def is_listed(self, id: str) -> bool:
        return self.closed and self._find(as_keys(pa.array([id], pa.large_string())))[0] >= 0

    def numbers(self, column: Column) -> np.ndarray:
        """The node of each cell, or `EMPTY` or `UNKNOWN`."""
        text = as_keys(column.exact_text())
        numbers = self._find(text)
        numbers[numbers < 0] = UNKNOWN
        numbers[as_mask(pc.equal(text, ""))] = EMPTY
        if column.source.rules > FIRST_RULES:
            self._look_again(column, text, numbers)
        if not self.closed and (is_new := numbers == UNKNOWN).any():
            new = text.filter(is_new).dictionary_encode()
            numbers[is_new] = len(self.ids) + new.indices.to_numpy()
            self.ids, self._index = pa.concat_arrays([self.ids, new.dictionary]), None
        return numbers

    def _find(self, keys: pa.Array) -> np.ndarray:
        self._index = self._index or TextIndex(self.ids)
        return self._index.find(keys)

    def _look_again(self, column: Column, text: pa.Array, numbers: np.ndarray) -> None:
        """A key that no table has as it is written may be a number in another spelling, or stand for none."""
        if self.closed and len(unknown := np.flatnonzero(numbers == UNKNOWN)):
            found = self._whole_numbers.find(without_point_zero(text.take(unknown)))
            numbers[unknown] = np.where(found < 0, UNKNOWN, found)
        # Where no table says which ids exist, `NA` may be one, and only the listed words stand for none.
        doubtful = np.flatnonzero(numbers == UNKNOWN) if self.closed else np.arange(len(numbers))
        for part in (column.parts or [column]) if self.closed or column.source.missing else ():
            words = part.take(doubtful).text()
            listed = pa.array(column.source.missing, words.type)
            is_none = as_mask(pc.is_in(without_point_zero(words), without_point_zero(listed)))
            if self.closed:
                is_none = is_none | as_mask(without_missing_words(words).is_null())
            numbers[doubtful[is_none]] = EMPTY

    @cached_property
    def _whole_numbers(self) -> TextIndex:
        return TextIndex(without_point_zero(self.ids))

    def places_when_sorted(self) -> np.ndarray:
        places = np.empty(len(self), np.int32)
        places[pc.sort_indices(self.ids).to_numpy()] = np.arange(len(self))
        return places

    def sorted_ids(self) -> pa.Array:
        """With accents composed again, as people mostly write them."""
        ids = self.ids.take(pc.sort_indices(self.ids))
        if pc.all(pc.string_is_ascii(ids), min_count=0).as_py():
            return ids
        return pa.array([unicodedata.normalize("NFC", id) for id in ids.to_pylist()], ids.type)

    def lookalike(self, unknown: str) -> str | None:
        """An id that a spreadsheet may have turned into `unknown`, or the reverse."""
        index = pc.index(_loosely(self.ids), _loosely(as_keys(pa.array([unknown], self.ids.type)))[0]).as_py()
        return self.ids[index].as_py() if index >= 0 else None

    def doubts(self, things: str) -> Iterator[str]:
        """For a type without a table: the ids that may not be meant as such `things` of their own."""
        if nulls := self.ids.filter(without_missing_words(self.ids).is_null()).to_pylist():
            listed = ", ".join(f"'{word}'" for word in sorted(nulls))
            yield (
                f"{self.node_type!r} has {listed} among its {things}, like any other. "
                f"If it means none, set `missing: [{listed}]` in the entry of its edges."
            )
        for rounded in self.ids.filter(pc.match_substring_regex(self.ids, r"^\d(\.\d+)?[eE]\+\d+$"))[:1].to_pylist():
            yield (
                f"{self.node_type!r} has {things} such as {shown(rounded)}, as a spreadsheet writes long numbers. "
                f"They match no id that is written out. Export the column as text."
            )
        if repeat := _first_repeat(_loosely(self.ids)):
            second, first, count = repeat
            pair = " and ".join(shown(self.ids[index].as_py()) for index in (first, second))
            yield (
                f"{self.node_type!r} has separate {things} that look alike, such as {pair} "
                f"({count:,} in all). If they are the same, write them alike in the tables."
            )


def _first_repeat(ids: pa.Array) -> tuple[int, int, int] | None:
    """Where an id first comes again, where it stood before, and how many repeats there are in all."""
    # Codes count up by first appearance, so they equal the row's index until an id comes again.
    codes = ids.dictionary_encode().indices.to_numpy()
    if not (repeated := codes != np.arange(len(codes))).any():
        return None
    index = int(repeated.argmax())
    return index, int(codes[index]), len(codes) - int(codes.max()) - 1


def _loosely(ids: pa.Array) -> pa.Array:
    """Without letter case, full-width forms, leading zeros, `.0` or a full stop."""
    plain = ids if pc.all(pc.string_is_ascii(ids)).as_py() else pc.utf8_normalize(ids, "NFKD")
    return pc.utf8_rtrim(pc.utf8_ltrim(without_point_zero(pc.utf8_lower(plain)), "0"), ".")
