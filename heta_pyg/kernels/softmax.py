"""The softmax over one destination's edges, in four heads at once, for the kernels of attention.

`by_row` has each list's denominator, kept weight and maximum, and `by_edge` each edge's weight and its derivative.
What has a column for each head is filled up with zeros to a multiple of four.
"""

import numpy as np

from heta_pyg.kernels.jit import frozen, inlined
from heta_pyg.kernels.vectors import exp, four_zeros_for, if_greater, load, splat, store


def for_heads(shape: tuple[int, ...], heads: int, dtype: np.dtype) -> np.ndarray:
    """A new array, with one more dimension for the heads."""
    missing = -heads % 4
    return (np.zeros if missing else np.empty)((*shape, heads + missing), dtype)


def filled_up(of_heads: np.ndarray) -> np.ndarray:
    missing = -of_heads.shape[1] % 4
    return frozen(np.pad(of_heads, [(0, 0), (0, missing)]) if missing else of_heads)


@inlined
def score_list(
    by_row: np.ndarray,
    by_edge: np.ndarray,
    i: int,
    head: int,
    begin: int,
    end: int,
    offset: np.ndarray,
    of_edges: np.ndarray,
    slope: float,
) -> None:
    """Write one list's scores in four heads, their leaky ReLU's derivative, and their maximum."""
    zero = four_zeros_for(by_edge)
    own, maximum = load(offset, i, head, zero), splat(np.finfo(by_edge.dtype).min, zero)
    for edge in range(begin, end):
        score = load(by_edge[0], edge, head, zero) + own
        if len(of_edges):
            score = score + load(of_edges, edge, head, zero)
        derivative = if_greater(score, zero, splat(1, zero), splat(slope, zero))
        score = score * derivative
        maximum = if_greater(score, maximum, score, maximum)
        store(by_edge[0], edge, head, score)
        store(by_edge[1], edge, head, derivative)
    store(by_row[2], i, head, maximum)


@inlined
def weigh_list(
    by_row: np.ndarray, by_edge: np.ndarray, i: int, head: int, begin: int, end: int, keep: np.ndarray, divides: bool
) -> None:
    """Turn those scores into weights, and write their sums."""
    weights, derivatives, zero = by_edge[0], by_edge[1], four_zeros_for(by_edge)
    maximum, denominator, kept = load(by_row[2], i, head, zero), zero, zero
    for edge in range(begin, end):
        weight = exp(load(weights, edge, head, zero) - maximum)
        store(weights, edge, head, weight)
        denominator = denominator + weight
    scale = splat(1, zero) / denominator if divides else splat(1, zero)
    for edge in range(begin, end):
        weight = load(weights, edge, head, zero) * scale
        store(derivatives, edge, head, load(derivatives, edge, head, zero) * weight)
        if len(keep):
            weight = weight * load(keep, edge, head, zero)
        store(weights, edge, head, weight)
        kept = kept + weight
    store(by_row[0], i, head, denominator)
    store(by_row[1], i, head, kept)


@inlined
def score_backward(
    of_scores: np.ndarray,
    of_offset: np.ndarray,
    i: int,
    head: int,
    begin: int,
    end: int,
    of_denominator: np.ndarray,
    of_kept: np.ndarray,
    keep: np.ndarray,
    by_edge: np.ndarray,
    divides: bool,
) -> None:
    """Write the gradients of one list's raw scores in four heads, and their sum."""
    zero = four_zeros_for(of_scores)
    own, mean, total = load(of_kept, i, head, zero), zero, zero
    for edge in range(begin, end):
        grad = load(of_scores, edge, head, zero) + own
        mean = mean + grad * load(by_edge[0], edge, head, zero)
        store(of_scores, edge, head, grad * load(keep, edge, head, zero) if len(keep) else grad)
    common = zero - mean if divides else load(of_denominator, i, head, zero)
    for edge in range(begin, end):
        grad = (load(of_scores, edge, head, zero) + common) * load(by_edge[1], edge, head, zero)
        store(of_scores, edge, head, grad)
        total = total + grad
    store(of_offset, i, head, total)
