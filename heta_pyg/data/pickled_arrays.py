"""Stand-ins for NumPy while a file is unpickled.

NumPy trusts a pickle's description of a type, and could be made to take bytes for pointers. These only record what the
file says. Arrays of plain numbers or text are built afterwards, and any other stays an inert `PickledArray`.
"""

import re
from collections.abc import MutableMapping
from typing import Any

import numpy as np
from torch_geometric.data import Data, HeteroData


class _PickledType:
    def __init__(self, code: str, *flags: object) -> None:
        self.code, self.byte_order = code, "="

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.byte_order = state[1]

    def plain(self) -> np.dtype | None:
        return np.dtype(self.byte_order + self.code) if re.fullmatch(r"[biufU][1-9]\d*", self.code) else None


class PickledArray:
    """A NumPy array or scalar as a file describes it."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.shape, self.type, self.by_columns, self.content = state[-4:]

    def built(self) -> Any:
        if (dtype := self.type.plain()) is None:
            return self
        values = np.frombuffer(self.content, dtype).astype(dtype.newbyteorder("="))
        return values.reshape(self.shape, order="F" if self.by_columns else "C")


def _scalar(pickled: _PickledType, content: Any = b"") -> Any:
    dtype = pickled.plain()
    return None if dtype is None else np.frombuffer(content, dtype)[0].item()


def _empty_bytes() -> bytes:
    """How pickle spells the content of an empty array."""
    return b""


# NumPy 1 wrote `core`, and NumPy 2 writes `_core`.
STAND_INS = [
    (_PickledType, "numpy.dtype"),
    (PickledArray, "numpy.ndarray"),
    *((PickledArray, f"numpy.{core}.multiarray._reconstruct") for core in ("core", "_core")),
    *((_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")),
    (_empty_bytes, "builtins.bytes"),
]


def with_arrays(content: Any, seen: set[int]) -> Any:
    """What was unpickled, with real arrays in the place of those that can be built."""
    if isinstance(content, PickledArray):
        return content.built()
    if type(content) is tuple:
        return tuple(with_arrays(item, seen) for item in content)
    if id(content) in seen:
        return content
    if isinstance(content, Data | HeteroData):
        seen.add(id(content))
        with_arrays(vars(content), seen)
    elif isinstance(content, MutableMapping | list):
        seen.add(id(content))
        for key in range(len(content)) if isinstance(content, list) else list(content.keys()):
            content[key] = with_arrays(content[key], seen)
    return content
