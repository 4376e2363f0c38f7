"""The names under which users know their nodes. A type without any goes by its nodes' numbers."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.schema import NodeType, Schema
from heta_pyg.data.text_index import TextIndex, bytes_and_offsets, hashes
from heta_pyg.files import damaged, map_array

# Text, as `large_string`, or whole numbers.
UserIds = Mapping[NodeType, pa.Array]
# Between the parts of a key of several columns.
KEY_JOINT = "|"


def as_keys(text: pa.Array) -> pa.Array:
    """Ids as they are compared: without padding, and with one spelling for each accented letter."""
    text = pc.utf8_trim_whitespace(text)
    return text if pc.all(pc.string_is_ascii(text)).as_py() else pc.utf8_normalize(text, "NFD")


def without_point_zero(keys: pa.Array) -> pa.Array:
    """`12.0` as `12`, also as a part of a key. pandas writes whole numbers so once one of them is missing."""
    if not pc.any(pc.match_substring(keys, ".0")).as_py():
        return keys
    for _ in range(2):  # Neighboring parts share the joint between them.
        keys = pc.replace_substring_regex(keys, r"(^|\|)(-?\d+)\.0+(\||$)", r"\1\2\3")
    return keys


class IdIndex:
    """Finds nodes by their ids."""

    def __init__(self, ids: pa.Array | None, count: int) -> None:
        self._count = count
        self._index = None if ids is None else TextIndex(_keys_of(ids))

    def find(self, wanted: pa.Array) -> np.ndarray:
        """Each id's node, or -1. An id that is not there as written may have gained or lost a `.0`."""
        keys = _keys_of(wanted)
        numbers = self._find(keys, self._index)
        if len(unknown := np.flatnonzero(numbers < 0)):
            numbers[unknown] = self._find(without_point_zero(keys.take(unknown)), self._whole_numbers)
        return numbers

    @cached_property
    def _whole_numbers(self) -> TextIndex | None:
        return self._index and TextIndex(without_point_zero(self._index.texts))

    def _find(self, keys: pa.Array, index: TextIndex | None) -> np.ndarray:
        if index is not None:
            return index.find(keys).astype(np.int64)
        digits = pc.if_else(pc.match_substring_regex(keys, r"^[0-9]{1,18}$"), keys, "-1")
        numbers = digits.cast(pa.int64()).to_numpy()
        return np.where(numbers < self._count, numbers, -1)


def earlier_numbers(ids: pa.Array | None, count: int, earlier: pa.Array | None, earlier_count: int) -> np.ndarray:
    """For each node, its number among the earlier nodes, or -1."""
    if ids is None or earlier is None or ids.equals(earlier):
        numbers = np.arange(count)
        numbers[earlier_count:] = -1
        return numbers
    return TextIndex(_keys_of(earlier)).find(_keys_of(ids)).astype(np.int64)


def order_by_id(ids: pa.Array | None, count: int) -> np.ndarray:
    """The nodes in an order that sorting a table does not change."""
    return np.arange(count) if ids is None else pc.sort_indices(_keys_of(ids)).to_numpy().astype(np.int64)


def places_by_id(ids: pa.Array | None, count: int) -> np.ndarray:
    """Each node's place in that order."""
    places = np.empty(count, np.int64)
    places[order_by_id(ids, count)] = np.arange(count)
    return places


def id_hashes(ids: pa.Array | None, count: int) -> np.ndarray:
    """A number for each node that follows its id, and not its place."""
    return np.arange(count, dtype=np.uint64) if ids is None else hashes(_keys_of(ids))


def _keys_of(ids: pa.Array) -> pa.Array:
    return as_keys(ids.cast(pa.large_string()))


def id_arrays(ids: UserIds, schema: Schema) -> dict[str, np.ndarray]:
    """By the stem of their file."""
    arrays = {}
    for number, node_type in enumerate(schema.nodes):
        if node_type in ids and pa.types.is_integer(ids[node_type].type):
            arrays[f"ids-{number}.numbers"] = ids[node_type].to_numpy()
        elif node_type in ids:
            arrays[f"ids-{number}.bytes"], arrays[f"ids-{number}.offsets"] = bytes_and_offsets(ids[node_type])
    return arrays


def read_ids(files: Mapping[str, Path], schema: Schema) -> UserIds:
    """The reverse of `id_arrays`."""
    ids = {}
    for number, (node_type, nodes) in enumerate(schema.nodes.items()):
        if path := files.get(f"ids-{number}.numbers"):
            ids[node_type] = pa.array(map_array(path, (nodes.count,)))
        elif path := files.get(f"ids-{number}.offsets"):
            ids[node_type] = read_text_ids(path, files[f"ids-{number}.bytes"], nodes.count)
    return ids


def read_text_ids(offsets: Path, text: Path, count: int) -> pa.Array:
    buffers: Iterable[pa.Buffer] = map(pa.py_buffer, (map_array(offsets, (count + 1,)), map_array(text)))
    try:
        ids = pa.LargeStringArray.from_buffers(count, *buffers)
        ids.validate(full=True)
    except pa.ArrowException as error:
        raise damaged(offsets, error) from error
    return ids
