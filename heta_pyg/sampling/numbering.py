"""From the ids in a sample to consecutive rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from heta_pyg.data.edges import id_dtype
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.kernels.numbering import forget_nodes, number_in_order, number_nodes

# A pass over so many of a type's nodes costs about as much as one id does on one thread.
_NODES_FOR_AN_ID = 128
_NONE = np.empty(0, np.int64)


class Numbering:
    """Gives the nodes of a sample consecutive rows, for one thread at a time.

    Args:
        by_appearance: Whether they must be in the order in which they first appear.
    """

    def __init__(self, counts: Mapping[NodeType, int], by_appearance: bool = False) -> None:
        self._by_appearance = by_appearance
        # Only the entries in use are ever cleared, so a step's cost follows its sample and not the graph.
        self._rows = {node_type: np.zeros(count, id_dtype(count)) for node_type, count in counts.items()}

    def number(self, first: NodeIds, found: Sequence[tuple[NodeType, np.ndarray]]) -> NodeIds:
        """Overwrite the found int64 ids with their rows, which follow those of `first`. Returns all ids by row.

        A node that `first` repeats keeps all its rows, and is found at the earliest.
        """
        numbered = {}
        for node_type in self._rows:
            lists = [ids for t, ids in found if t == node_type]
            if lists or node_type in first:
                numbered[node_type] = self._number(node_type, first.get(node_type, _NONE).astype(np.int64), lists)
        return numbered

    def _number(self, node_type: NodeType, first: np.ndarray, lists: Sequence[np.ndarray]) -> np.ndarray:
        rows, entered = self._rows[node_type], [first]
        try:
            rows[first[::-1]] = np.arange(len(first), 0, -1)
            if not self._by_appearance and len(rows) < _NODES_FOR_AN_ID * sum(map(len, lists)):
                return number_in_order(lists, rows, first)
            for ids in lists:
                entered.append(number_nodes(ids, rows, sum(map(len, entered))))
            return np.concatenate(entered)
        finally:
            for ids in entered:
                forget_nodes(ids, rows)

    def number_after(self, first: NodeIds, found: Sequence[tuple[NodeType, np.ndarray]]) -> NodeIds:
        """The same, where `first` shares no row with what is found."""
        later = self.number({}, found)
        for node_type, rows in found:
            rows += len(first.get(node_type, ()))
        both = {t: [each[t] for each in (first, later) if t in each] for t in self._rows}
        return {node_type: np.concatenate(pieces) for node_type, pieces in both.items() if pieces}
