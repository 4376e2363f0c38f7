"""From the ids in a sample to consecutive rows."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from heta_pyg.data.edges import id_dtype
from heta_pyg.data.schema import NodeType
from heta_pyg.kernels.sample import forget_nodes, number_nodes


class Numbering:
    """Gives the nodes of a sample consecutive rows, in order of first appearance. For one thread at a time."""

    def __init__(self, counts: Mapping[NodeType, int]) -> None:
        # Only the entries in use are ever cleared, so a step's cost follows its sample and not the graph.
        self._rows = {node_type: np.zeros(count, id_dtype(count)) for node_type, count in counts.items()}
        self._found: dict[NodeType, list[np.ndarray]] = {}

    @contextmanager
    def starting_with(self, nodes: Iterable[tuple[NodeType, np.ndarray]]) -> Iterator[dict[NodeType, np.ndarray]]:
        """Number these distinct nodes first. When the block ends, the yielded dict holds all ids by row."""
        numbered: dict[NodeType, np.ndarray] = {}
        try:
            for node_type, ids in nodes:
                self.to_rows(node_type, ids.astype(np.int64))
            yield numbered
        finally:
            for node_type, rows in self._rows.items():
                if node_type in self._found:
                    numbered[node_type] = np.concatenate(self._found.pop(node_type))
                    forget_nodes(numbered[node_type], rows)

    def to_rows(self, node_type: NodeType, ids: np.ndarray) -> np.ndarray:
        """Overwrite int64 ids with their rows, and return them."""
        found = self._found.setdefault(node_type, [])
        found.append(number_nodes(ids, self._rows[node_type], sum(map(len, found))))
        return ids
