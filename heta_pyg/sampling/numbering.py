"""From the ids in a sample to consecutive rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from heta_pyg.data.edges import id_dtype
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.kernels.sample import forget_nodes, number_nodes


class Numbering:
    """Gives the nodes of a sample consecutive rows, in order of first appearance. For one thread at a time."""

    def __init__(self, counts: Mapping[NodeType, int]) -> None:
        # Only the entries in use are ever cleared, so a step's cost follows its sample and not the graph.
        self._rows = {node_type: np.zeros(count, id_dtype(count)) for node_type, count in counts.items()}

    def number(self, first: NodeIds, found: Sequence[tuple[NodeType, np.ndarray]]) -> NodeIds:
        """Overwrite the found int64 ids with their rows, which follow those of `first`. Returns all ids by row.

        A node that `first` repeats keeps all its rows, and is found at the earliest.
        """
        new = {node_type: [ids.astype(np.int64)] for node_type, ids in first.items()}
        try:
            for node_type, ids in first.items():
                self._rows[node_type][ids[::-1]] = np.arange(len(ids), 0, -1)
            for node_type, ids in found:
                pieces = new.setdefault(node_type, [])
                pieces.append(number_nodes(ids, self._rows[node_type], sum(map(len, pieces))))
        finally:
            numbered = {node_type: np.concatenate(new[node_type]) for node_type in self._rows if new.get(node_type)}
            for node_type, ids in numbered.items():
                forget_nodes(ids, self._rows[node_type])
        return numbered

    def number_after(self, first: NodeIds, found: Sequence[tuple[NodeType, np.ndarray]]) -> NodeIds:
        """The same, where `first` shares no row with what is found."""
        later = self.number({}, found)
        for node_type, rows in found:
            rows += len(first.get(node_type, ()))
        both = {t: [each[t] for each in (first, later) if t in each] for t in self._rows}
        return {node_type: np.concatenate(pieces) for node_type, pieces in both.items() if pieces}
