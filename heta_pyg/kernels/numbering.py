"""Giving the nodes of a sample consecutive rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import prange, types
from numba.extending import intrinsic

from heta_pyg.kernels.jit import TASKS, even_share, frozen, inlined, kernel_threads, parallel, serial
from heta_pyg.kernels.memory import prefetch_row
from heta_pyg.kernels.vectors import lowest_bit

_ONE = np.uint64(1)


@serial
def number_nodes(ids: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Replace `ids` in place by row numbers, giving the next free rows to new ids, which are returned.

    `rows` holds each known id's row plus one and zero elsewhere, and `count` is the number of known ids.
    """
    new = np.empty(len(ids), np.int64)
    found, column = 0, rows.reshape(len(rows), 1)
    for i in range(len(ids)):
        prefetch_row(column, ids[min(i + 32, len(ids) - 1)], 1)
        node = ids[i]
        # No branch: whether a node is new is a coin toss that the processor would mispredict.
        unseen = int(rows[node] == 0)
        row = rows[node] + unseen * (count + found + 1)
        new[found] = node
        found += unseen
        rows[node] = row
        ids[i] = row - 1
    return new[:found]


@serial
def forget_nodes(ids: np.ndarray, rows: np.ndarray) -> None:
    """Undo `number_nodes`."""
    for i in range(len(ids)):
        rows[np.uint64(ids[i])] = 0


def number_in_order(lists: Sequence[np.ndarray], rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`number_nodes` for several lists and on all threads. Returns the known ids and then the new in rising order.

    A bit for each node stays in the processor's cache, where `rows` would not, so that is only read. A new node's row
    follows from the number of bits before its own.
    """
    words = (len(rows) + 63) // 64
    marks, firsts = np.zeros((kernel_threads(), words), np.uint64), np.empty(words + 1, np.int64)
    for ids in lists:
        _mark(marks, ids)
    _count_new(firsts, marks, frozen(known))
    numbered = np.empty(len(known) + firsts[-1], np.int64)
    numbered[: len(known)] = known
    _list_marks(numbered[len(known) :], firsts, marks[0])
    for ids in lists:
        _look_up(ids, firsts, marks[0], rows, len(known))
    return numbered


@intrinsic
def _bits_in(typing_context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@inlined
def _word_and_bit(node: int) -> tuple[np.uint64, np.uint64]:
    return np.uint64(node >> 6), _ONE << np.uint64(node & 63)


@parallel
def _mark(marks: np.ndarray, ids: np.ndarray) -> None:
    for thread in prange(len(marks)):
        first, last = even_share(len(ids), thread, len(marks))
        for i in range(np.uint64(first), np.uint64(last)):
            word, bit = _word_and_bit(ids[i])
            marks[thread, word] |= bit


@serial
def _count_new(firsts: np.ndarray, marks: np.ndarray, known: np.ndarray) -> None:
    """Leave the new nodes in `marks[0]`, and count those before each word."""
    for thread in range(1, len(marks)):
        for place in range(marks.shape[1]):
            marks[0, place] |= marks[thread, place]
    for node in known:
        word, bit = _word_and_bit(node)
        marks[0, word] &= ~bit
    firsts[0] = 0
    for place in range(marks.shape[1]):
        firsts[place + 1] = firsts[place] + _bits_in(marks[0, place])


@parallel
def _list_marks(new: np.ndarray, firsts: np.ndarray, marks: np.ndarray) -> None:
    for task in prange(TASKS):
        first, last = even_share(len(marks), task, TASKS)
        for word in range(first, last):
            left = marks[word]
            for place in range(np.uint64(firsts[word]), np.uint64(firsts[word + 1])):
                new[place] = 64 * word + lowest_bit(left)
                left &= left - _ONE


@parallel
def _look_up(ids: np.ndarray, firsts: np.ndarray, marks: np.ndarray, rows: np.ndarray, count: int) -> None:
    for i in prange(len(ids)):
        word, bit = _word_and_bit(ids[i])
        # With no branch on this, which the processor would mispredict.
        is_known = np.int64(marks[word] & bit == 0)
        if_new = count + firsts[word] + _bits_in(marks[word] & (bit - _ONE))
        ids[i] = if_new + is_known * (rows[np.uint64(is_known * ids[i])] - 1 - if_new)
