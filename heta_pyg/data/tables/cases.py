"""The ids that a caller asks about."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.names import shown
from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.source import Source
from heta_pyg.data.tables.table import Table, as_text
from heta_pyg.data.user_ids import IdIndex
from heta_pyg.errors import HetaError


def read_cases(path: str | os.PathLike[str], node_type: NodeType, index: IdIndex) -> np.ndarray:
    """The nodes that the column `id` of a table names, in its order."""
    column = Table(Source((Path(path),)), ["id"], []).read()["id"]
    numbers = index.find(column.text())
    # A file of predictions has an apostrophe before each id that a spreadsheet would run.
    unknown = np.flatnonzero(numbers < 0)
    numbers[unknown] = index.find(pc.replace_substring_regex(column.text().take(unknown), r"^'('*\s*[-=+@])", r"\1"))
    column.refuse(numbers < 0, f"which {_unknown(node_type, numbers)}")
    return numbers


def find_ids(ids: Any, node_type: NodeType, index: IdIndex) -> np.ndarray:
    """The nodes with these ids: one, a sequence of them, or a table with the column `id`."""
    if isinstance(ids, dict | pa.Table) or hasattr(ids, "columns"):
        try:
            ids = ids["id"]
        except KeyError:
            raise HetaError("The table of cases has no column 'id'. Rename the column, or give it alone.") from None
    listed = ids.to_pylist() if hasattr(ids, "to_pylist") else ids.tolist() if hasattr(ids, "tolist") else ids
    listed = [listed] if isinstance(listed, str | int | float) else list(listed)
    if any(isinstance(each, bool) for each in listed):
        raise HetaError("The cases are a mask. Give the ids that it marks, such as mask.nonzero().flatten().")
    try:
        cells = pa.array(listed)
    except (pa.ArrowException, OverflowError):  # Numbers and text together, or objects such as UUIDs.
        cells = pa.array(map(str, listed))
    text = as_text(cells, "id", "The cases")
    numbers = index.find(text)
    if (numbers < 0).any():
        raise HetaError(f"{shown(text[int(numbers.argmin())].as_py())} {_unknown(node_type, numbers)}")
    return numbers


def _unknown(node_type: NodeType, numbers: np.ndarray) -> str:
    return (
        f"is no id of {node_type!r} ({np.count_nonzero(numbers < 0):,} of the {len(numbers):,} cases are unknown). "
        f"Correct it, or give data that has it."
    )
