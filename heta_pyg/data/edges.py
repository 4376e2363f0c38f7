"""One relation's edges: as readers find them, and as the sampler needs them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from heta_pyg.files import row_chunks
from heta_pyg.kernels import csc
from heta_pyg.kernels.hashing import sum_of_hashes
from heta_pyg.kernels.jit import frozen
from heta_pyg.kernels.times import sort_by_time

# Edges are read this many at a time, and sorted in passes of at most that many (a longer list gets its own pass).
READ_EDGES = 1 << 22
PASS_EDGES = 1 << 27


def id_dtype(count: int) -> np.dtype:
    """32 bits where they hold every value up to `count`."""
    return np.dtype(np.int32 if count < 2**31 else np.int64)


@dataclass(frozen=True)
class CSC:
    """Neighbor lists: `indices[indptr[v]:indptr[v + 1]]` are the sources of the edges into `v`, in rising order.

    With `times`, which has one for each edge, it is those that rise.
    """

    indptr: np.ndarray
    indices: np.ndarray
    times: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def destinations(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def cut_offsets(self, sources: range) -> tuple[np.ndarray, np.ndarray]:
        """For the edges from a range of sources: their `indptr`, and how many neighbors each node has before them."""
        before, through = np.empty((2, len(self.indptr) - 1), np.int64)
        csc.count_below(before, frozen(self.indptr), frozen(self.indices), sources.start)
        csc.count_below(through, frozen(self.indptr), frozen(self.indices), sources.stop)
        return csc.offsets(through - before), before

    def cut_indices(self, sources: range) -> Iterator[np.ndarray]:
        return (chunk[(chunk >= sources.start) & (chunk < sources.stop)] for chunk in row_chunks(self.indices))


def by_time(
    sources: np.ndarray, destinations: np.ndarray, times: np.ndarray, counts: tuple[int, int], ties: np.ndarray | None
) -> CSC:
    """`counts` are the nodes at each end. `ties` has a place for each source node, which orders equal times."""
    lists = EdgeList.of(np.arange(len(sources)), destinations).to_csc(len(sources), counts[1])
    indices, times = sources[lists.indices].astype(id_dtype(counts[0])), times[lists.indices]
    places = indices if ties is None else ties[indices].astype(indices.dtype)
    sort_by_time(lists.indptr, times, places)
    return CSC(lists.indptr, places if ties is None else np.argsort(ties).astype(indices.dtype)[places], times)


@dataclass(frozen=True)
class Cut:
    """The edges of a relation that come from one range of sources, and what places them in the whole lists.

    Attributes:
        whole: The `indptr` of the whole relation.
        skipped: For each destination, the number of its neighbors before the range.
    """

    lists: CSC
    whole: np.ndarray
    skipped: np.ndarray


@dataclass(frozen=True)
class EdgeList:
    """Edges in any order, as `(sources, destinations)` pieces that may be strided views of mapped files.

    With `distinct`, an edge that is listed several times counts once, and `len` is an upper bound.
    """

    pieces: tuple[tuple[np.ndarray, np.ndarray], ...]
    distinct: bool = False

    @classmethod
    def of(cls, sources: np.ndarray, destinations: np.ndarray) -> Self:
        return cls(((sources, destinations),))

    def __len__(self) -> int:
        return sum(len(sources) for sources, _ in self.pieces)

    def reversed(self) -> "EdgeList":
        return EdgeList(tuple((destinations, sources) for sources, destinations in self.pieces), self.distinct)

    def undirected(self) -> "EdgeList":
        """Both directions of each edge, once each, as PyG's `to_undirected` gives them."""
        return EdgeList(self.pieces + self.reversed().pieces, distinct=True)

    def chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`(sources, destinations)` as contiguous int64 arrays of bounded size."""
        for piece in self.pieces:
            for start in range(0, len(piece[0]), READ_EDGES):
                sources, destinations = (np.asarray(ids[start : start + READ_EDGES], np.int64) for ids in piece)
                yield frozen(sources), frozen(destinations)

    def checksum(self) -> int:
        """The same in any order of the edges."""
        return sum(int(sum_of_hashes(*chunk)) for chunk in self.chunks()) % 2**64

    def count_degrees(self, degrees: np.ndarray) -> None:
        for _, destinations in self.chunks():
            csc.count_into(degrees, destinations)

    def sorted_lists(self, num_sources: int, degrees: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the `indices` of the CSC form in consecutive chunks, filling in `degrees`, which starts as zeros."""
        self.count_degrees(degrees)
        indptr = csc.offsets(degrees)
        first = 0
        while first < len(degrees):
            last = max(first + 1, int(np.searchsorted(indptr, indptr[first] + PASS_EDGES, side="right")) - 1)
            bounds = indptr[first : last + 1] - indptr[first]
            indices, cursors = np.empty(bounds[-1], id_dtype(num_sources)), bounds[:-1].copy()
            for sources, destinations in self.chunks():
                csc.place_sources(indices, cursors, first, sources, destinations)
            csc.sort_lists(bounds, indices)
            yield indices[: csc.drop_repeats(bounds, indices, degrees[first:last])] if self.distinct else indices
            first = last

    def to_csc(self, num_sources: int, num_destinations: int) -> CSC:
        degrees = np.zeros(num_destinations, np.int64)
        indices = np.concatenate([np.empty(0, id_dtype(num_sources)), *self.sorted_lists(num_sources, degrees)])
        return CSC(csc.offsets(degrees), indices)
