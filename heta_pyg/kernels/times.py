"""Neighbor lists that are sorted by time: what a moment sees of them, and how old that is."""

import numpy as np
from numba import prange

from heta_pyg.kernels.hashing import mix
from heta_pyg.kernels.jit import TASKS, balanced_share, frozen, inlined, parallel
from heta_pyg.kernels.memory import prefetch_row

# An age counts towards the two nearest of these knots, which lie round a ring on a logarithmic scale. No unit of time
# is then special, so nothing has to be fitted. The size of the logarithm tells apart ages that are a whole turn apart.
_KNOTS, _DOUBLINGS = 13, 17
_NOW, _SIZE, _COUNT = range(_KNOTS, _KNOTS + 3)
AGE_WIDTH = _KNOTS + 3


def visible(
    starts: np.ndarray, degrees: np.ndarray, times: np.ndarray | None, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How much of each list its moment sees, and a number to draw by that no later edge and no numbering changes."""
    if times is None:
        return degrees, moments.view(np.int64) ^ degrees
    counts, salts = np.empty((2, len(starts)), np.int64)
    _visible(
        counts, salts, *map(frozen, (starts, degrees, times, times.view(np.int64), moments, moments.view(np.int64)))
    )
    return counts, salts


def mean_ages(
    indptr: np.ndarray, places: np.ndarray, starts: np.ndarray, times: np.ndarray, moments: np.ndarray
) -> np.ndarray:
    """`[lists, AGE_WIDTH]`: the mean code of the ages of `times[starts[i] + place]`. One from the future has none."""
    codes = np.zeros((len(starts), AGE_WIDTH), np.float32)
    _mean_ages(codes, *map(frozen, (indptr, places, starts, times, moments)))
    return codes


def with_counts(codes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    codes[:, _COUNT] = np.log1p(counts.astype(np.float32))
    return codes


@parallel
def sort_by_time(indptr: np.ndarray, times: np.ndarray, ties: np.ndarray) -> None:
    """Each list in place, and equal times by `ties`."""
    for task in prange(TASKS):
        first, last = balanced_share(indptr, task, TASKS)
        for row in range(first, last):
            begin, end, gap = indptr[row], indptr[row + 1], 1
            while gap * 3 < end - begin:
                gap = gap * 9 // 4 + 1
            while gap > 0:  # Shell sort.
                for i in range(begin + gap, end):
                    time, tie, hole = times[i], ties[i], i
                    while hole - gap >= begin and (times[hole - gap], ties[hole - gap]) > (time, tie):
                        times[hole], ties[hole] = times[hole - gap], ties[hole - gap]
                        hole -= gap
                    times[hole], ties[hole] = time, tie
                gap = gap * 4 // 9


@parallel
def _visible(
    counts: np.ndarray,
    salts: np.ndarray,
    starts: np.ndarray,
    degrees: np.ndarray,
    times: np.ndarray,
    time_bits: np.ndarray,
    moments: np.ndarray,
    moment_bits: np.ndarray,
) -> None:
    column = times.reshape(len(times), 1)
    for i in prange(len(starts)):
        ahead = min(int(np.int64(i)) + 8, len(starts) - 1)
        prefetch_row(column, starts[ahead] + degrees[ahead] // 2, 1)
        low, high = starts[i], starts[i] + degrees[i]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if times[middle] <= moments[i] else (low, middle)
        counts[i] = low - starts[i]
        latest = time_bits[low - 1] if counts[i] else 0
        salts[i] = np.int64(mix(mix(np.uint64(moment_bits[i]), latest), counts[i]))


@inlined
def _add_age(codes: np.ndarray, row: int, age: float, weight: np.float32) -> None:
    if age == 0:
        codes[row, _NOW] += weight
    elif age > 0:
        # A float's bits are its logarithm, with straight lines between the powers of two.
        doublings = np.float64(np.float64(age).view(np.int64)) * 2.0**-52
        place = doublings * (_KNOTS / _DOUBLINGS)
        knot = np.uint64(place)
        upper = np.float32(place - knot) * weight
        codes[row, knot % np.uint64(_KNOTS)] += weight - upper
        codes[row, (knot + np.uint64(1)) % np.uint64(_KNOTS)] += upper
        codes[row, _SIZE] += np.float32((doublings - 1023) / _DOUBLINGS) * weight


@parallel
def _mean_ages(
    codes: np.ndarray,
    indptr: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    times: np.ndarray,
    moments: np.ndarray,
) -> None:
    column = times.reshape(len(times), 1)
    for i in prange(len(starts)):
        ahead = min(int(np.int64(i)) + 4, len(starts) - 1)
        for slot in range(indptr[ahead], indptr[ahead + 1]):
            prefetch_row(column, starts[ahead] + places[slot], 1)
        weight = np.float32(1 / max(1, indptr[i + 1] - indptr[i]))
        for slot in range(indptr[i], indptr[i + 1]):
            _add_age(codes, i, np.float64(moments[i] - times[starts[i] + places[slot]]), weight)
