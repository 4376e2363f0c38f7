"""From users' ids to node numbers."""

import unicodedata
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.table import Column, as_mask
from heta_pyg.data.text_index import TextIndex
from heta_pyg.data.user_ids import as_keys

EMPTY, UNKNOWN = -1, -2
_TOTALS = ("total", "totals", "grand total")


@dataclass
class NodeIds:
    """A type's ids in node order. A type without a table is not `closed`: it gains each id that it meets."""

    node_type: NodeType
    ids: pa.Array
    closed: bool = False
    _index: TextIndex | None = None

    @classmethod
    def listed_in(cls, node_type: NodeType, column: Column) -> Self:
        ids = as_keys(column.exact_text())
        column.refuse(as_mask(pc.equal(ids, "")), "and every row needs an id. Fill it in, or remove the row.")
        # Codes count up by first appearance, so they equal the row's index until an id comes again.
        codes = ids.dictionary_encode().indices.to_numpy()
        if (repeated := codes != np.arange(len(codes))).any():
            index, count = int(repeated.argmax()), len(codes) - int(codes.max()) - 1
            raise column.error(
                index,
                f"a duplicate of the id in {column.place(int(codes[index]))} ({count:,} such row{'s' * (count > 1)} "
                f"in all). Give each {node_type!r} one row, or choose a column whose values are unique.",
            )
        if len(ids) and column.blocks[-1].file.separator and ids[-1].as_py().lower().rstrip(":") in _TOTALS:
            raise column.error(
                len(ids) - 1, "which looks like a row of totals. Remove it, or move it up if it is a node."
            )
        return cls(node_type, ids, closed=True)

    def __len__(self) -> int:
        return len(self.ids)

    def numbers(self, column: Column) -> np.ndarray:
        """The node of each cell, or `EMPTY` or `UNKNOWN`."""
        text = as_keys(column.exact_text())
        empty = as_mask(pc.equal(text, ""))
        self._index = self._index or TextIndex(self.ids)
        numbers = self._index.find(text)
        numbers[numbers < 0] = UNKNOWN
        numbers[empty] = EMPTY
        if not self.closed and (is_new := numbers == UNKNOWN).any():
            new = text.filter(is_new).dictionary_encode()
            numbers[is_new] = len(self.ids) + new.indices.to_numpy()
            self.ids, self._index = pa.concat_arrays([self.ids, new.dictionary]), None
        return numbers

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
        """An id that a spreadsheet may have turned into `unknown`, or the reverse: by case, zeros or `.0`."""

        def loosely(ids: pa.Array) -> pa.Array:
            return pc.replace_substring_regex(pc.utf8_lower(ids), r"^0+|\.0+$", "")

        index = pc.index(loosely(self.ids), loosely(pa.array([unknown], self.ids.type))[0]).as_py()
        return self.ids[index].as_py() if index >= 0 else None
