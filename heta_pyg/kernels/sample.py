"""Neighbor sampling in two moves: draw places in each node's list, then read the neighbors at those places."""

import numpy as np
from numba import prange

from heta_pyg.kernels.csc import offsets
from heta_pyg.kernels.hashing import mix, uniform
from heta_pyg.kernels.jit import frozen, parallel, serial
from heta_pyg.kernels.memory import prefetch_row


def draw_places(
    nodes: np.ndarray, degrees: np.ndarray, fanout: int, key: np.uint64 | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw up to `fanout` distinct places below each degree, uniformly; -1 takes all.

    A node's draw depends on the key, which may be its own, on its id and its degree alone. Returns `(indptr, places)`.
    """
    indptr = offsets(degrees if fanout < 0 else np.minimum(degrees, fanout))
    places = np.empty(indptr[-1], np.int64)
    _draw(places, indptr, frozen(nodes), frozen(degrees), frozen(np.atleast_1d(key)))
    return indptr, places


def list_bounds(indptr: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each node's list starts, and its length."""
    starts, lengths = np.empty((2, len(nodes)), np.int64)
    _list_bounds(starts, lengths, frozen(indptr), frozen(nodes))
    return starts, lengths


def draw_weighted(
    nodes: np.ndarray,
    starts: np.ndarray,
    degrees: np.ndarray,
    weights: np.ndarray,
    fanout: int,
    replace: bool,
    key: np.uint64,
) -> tuple[np.ndarray, np.ndarray]:
    """The same, in proportion to `weights[start + place]`. A weight of 0 is taken only with all the others."""
    return _draw_weighted(*map(frozen, (nodes, starts, degrees, weights)), fanout, replace, key)


def keep_window(
    indptr: np.ndarray, places: np.ndarray, skipped: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep the places that fall in one stretch of each node's list, counted from the start of that stretch.

    This is how one relation gets its share of a draw from several relations' lists joined.
    """
    return _keep_window(indptr, places, frozen(skipped), frozen(lengths))


def read_places(indptr: np.ndarray, places: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values[starts[i] + place]` for each place of each node `i`."""
    out = np.empty(len(places), np.int64)
    _read(out, indptr, places, frozen(starts), frozen(values))
    return out


@serial
def drop_listed(
    indptr: np.ndarray, values: np.ndarray, names: np.ndarray, listed_names: np.ndarray, listed_values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lists without the values that are listed under their names. The listing is sorted by name, then value."""
    kept_indptr, kept = np.zeros(len(indptr), np.int64), np.empty(len(values), np.int64)
    count = 0
    for i in range(len(names)):
        first = last = np.searchsorted(listed_names, names[i])
        if first < len(listed_names) and listed_names[first] == names[i]:
            last = np.searchsorted(listed_names, names[i], side="right")
        for slot in range(indptr[i], indptr[i + 1]):
            place = first + np.searchsorted(listed_values[first:last], values[slot]) if first < last else last
            kept[count] = values[slot]
            count += int(place == last or listed_values[place] != values[slot])
        kept_indptr[i + 1] = count
    return kept_indptr, kept[:count]


@parallel
def _list_bounds(starts: np.ndarray, lengths: np.ndarray, indptr: np.ndarray, nodes: np.ndarray) -> None:
    for i in prange(len(nodes)):
        starts[i] = indptr[nodes[i]]
        lengths[i] = indptr[nodes[i] + 1] - starts[i]


@parallel
def _draw(places: np.ndarray, indptr: np.ndarray, nodes: np.ndarray, degrees: np.ndarray, keys: np.ndarray) -> None:
    for i in prange(len(nodes)):
        begin, degree = indptr[i], degrees[i]
        count = indptr[i + 1] - begin
        if count == degree:
            for k in range(count):
                places[begin + k] = k
            continue
        # Floyd's algorithm: one draw for each neighbor, however long the list is.
        node_key = mix(keys[min(int(np.int64(i)), len(keys) - 1)], nodes[i])
        for k in range(count):
            top = degree - count + k
            place = np.int64(uniform(node_key, k) * (top + 1))
            taken = False
            for earlier in range(k):
                taken |= places[np.uint64(begin + earlier)] == place
            places[begin + k] = top if taken else place


@serial
def _draw_weighted(
    nodes: np.ndarray,
    starts: np.ndarray,
    degrees: np.ndarray,
    weights: np.ndarray,
    fanout: int,
    replace: bool,
    key: np.uint64,
) -> tuple[np.ndarray, np.ndarray]:
    indptr = np.zeros(len(nodes) + 1, np.int64)
    places = np.empty(fanout * len(nodes) if replace else np.minimum(degrees, fanout).sum(), np.int64)
    for i in range(len(nodes)):
        own, node_key, count = weights[starts[i] : starts[i] + degrees[i]], mix(key, nodes[i]), 0
        if replace and own.sum() > 0:
            so_far, count = np.cumsum(own), fanout
            for k in range(count):
                places[indptr[i] + k] = np.searchsorted(so_far, (1 - uniform(node_key, k)) * so_far[-1])
        elif not replace:
            # Each edge waits for an exponential time at the rate of its weight, and the first to finish are taken.
            waits = np.empty(len(own))
            for k in range(len(own)):
                waits[k] = -np.log1p(-uniform(node_key, k)) / own[k] if own[k] > 0 else np.inf
            count = len(own) if len(own) <= fanout else min(fanout, int((own > 0).sum()))
            first = np.argsort(waits)
            for k in range(count):
                places[indptr[i] + k] = first[k]
        indptr[i + 1] = indptr[i] + count
    return indptr, places[: indptr[-1]]


@serial
def _keep_window(
    indptr: np.ndarray, places: np.ndarray, skipped: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    kept_indptr, kept = np.zeros(len(indptr), np.int64), np.empty(len(places), np.int64)
    count = 0
    for i in range(len(lengths)):
        for slot in range(indptr[i], indptr[i + 1]):
            kept[count] = places[slot] - skipped[i]
            count += int(0 <= kept[count] < lengths[i])
        kept_indptr[i + 1] = count
    return kept_indptr, kept[:count]


@parallel
def _read(out: np.ndarray, indptr: np.ndarray, places: np.ndarray, starts: np.ndarray, values: np.ndarray) -> None:
    column = values.reshape(len(values), 1)
    for i in prange(len(starts)):
        ahead = min(int(np.int64(i)) + 8, len(starts) - 1)
        for slot in range(indptr[ahead], indptr[ahead + 1]):
            prefetch_row(column, starts[ahead] + places[slot], 1)
        for slot in range(indptr[i], indptr[i + 1]):
            out[slot] = values[starts[i] + places[slot]]
