"""From users' ids to node numbers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.table import Column, as_mask

EMPTY, UNKNOWN = -1, -2


@dataclass
class NodeIds:
    """A type's ids in node order. A type without a table is not `closed`: it gains each id that it meets."""

    node_type: NodeType
    ids: pa.Array
    closed: bool = False

    @classmethod
    def listed_in(cls, node_type: NodeType, column: Column) -> Self:
        ids = column.text()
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
        return cls(node_type, ids, closed=True)

    def __len__(self) -> int:
        return len(self.ids)

    def numbers(self, column: Column) -> np.ndarray:
        """The node of each cell, or `EMPTY` or `UNKNOWN`."""
        text = column.text()
        empty = as_mask(pc.equal(text, ""))
        numbers = pc.index_in(text, self.ids).fill_null(UNKNOWN).to_numpy().copy()
        numbers[empty] = EMPTY
        if not self.closed:
            is_new = numbers == UNKNOWN
            new = text.filter(is_new).dictionary_encode()
            numbers[is_new] = len(self.ids) + new.indices.to_numpy()
            self.ids = pa.concat_arrays([self.ids, new.dictionary])
        return numbers

    def places_when_sorted(self) -> np.ndarray:
        places = np.empty(len(self), np.int32)
        places[pc.sort_indices(self.ids).to_numpy()] = np.arange(len(self))
        return places

    def lookalike(self, unknown: str) -> str | None:
        """An id that a spreadsheet may have turned into `unknown`, or the reverse: by case, zeros or `.0`."""

        def loosely(ids: pa.Array) -> pa.Array:
            return pc.replace_substring_regex(pc.utf8_lower(ids), r"^0+|\.0+$", "")

        index = pc.index(loosely(self.ids), loosely(pa.array([unknown], self.ids.type))[0]).as_py()
        return self.ids[index].as_py() if index >= 0 else None


def packed(text: pa.Array) -> dict[str, np.ndarray]:
    """Text as two plain arrays: id `i` is the UTF-8 in `id_bytes[id_offsets[i]:id_offsets[i + 1]]`."""
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[text.offset : text.offset + len(text) + 1]
    return {"id_bytes": np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]], "id_offsets": offsets - offsets[0]}
