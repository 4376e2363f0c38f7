"""Attention in the other order: project the sources, then weigh those narrow rows. It serves devices and wide inputs.

All heads and any number of relations take the same few operations, and nothing has the inputs' width or a row of
channels for each edge.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.cache.rows import Input
from heta_pyg.devices import autocast_type
from heta_pyg.nn.aggregate import one_each, some_rows
from heta_pyg.nn.linear import linear
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency

# Rows are gathered for a product this many values at a time.
CHUNK_VALUES = 1 << 23
# Some rows of an input, and the weight that projects them.
Projection = tuple[Input, slice | Tensor, Tensor]


class Lists:
    """The lists of several relations in a row, once for each head. Values by edge are flat: all of head 0 come first.

    Args:
        firsts: For each relation, where its sources start in one table of `[sources, heads, channels]`.

    Attributes:
        sizes: The number of each relation's lists.
    """

    def __init__(self, adjacencies: Sequence[Adjacency], firsts: Sequence[int], heads: int) -> None:
        self.heads, self.sizes = heads, [adjacency.num_rows for adjacency in adjacencies]
        *before, edges = accumulate((len(adjacency.indices) for adjacency in adjacencies), initial=0)
        sources = _shifted([adjacency.indices for adjacency in adjacencies], firsts)
        indptr = _shifted([*(adjacency.indptr[:-1] for adjacency in adjacencies[:-1]), adjacencies[-1].indptr], before)
        lists = torch.repeat_interleave(indptr.diff(), output_size=edges)
        head = torch.arange(heads, device=sources.device).unsqueeze(1)
        self.sources = torch.add(head, sources, alpha=heads).flatten()
        self.starts = torch.add(indptr[:-1], head, alpha=edges).flatten()
        self.list_of = torch.add(lists, head, alpha=sum(self.sizes)).flatten()

    def by_list(self, of_relations: Sequence[Tensor]) -> Tensor:
        """Each relation's values, repeated for its lists."""
        return torch.cat([each.expand(size, *each.shape) for each, size in zip(of_relations, self.sizes, strict=True)])

    def by_edge(self, of_lists: Tensor) -> Tensor:
        """From `[lists, heads]`."""
        return of_lists.T.flatten().index_select(0, self.list_of)

    def dots(self, keys: Tensor, queries: Tensor) -> Tensor:
        """For each edge, its source's row of the table `keys` times its list's of `[lists, heads, channels]`."""
        keys = _at_least_float32(keys).flatten(0, 1)
        return _Dots.apply(keys, queries.to(keys.dtype).transpose(0, 1).flatten(0, 1).contiguous(), self)

    def softmax(self, scores: Tensor, values: Tensor, keep: Tensor | None = None) -> Softmax:
        """Of a table of `values`. `keep` is `[edges, heads]`."""
        values = _at_least_float32(values).flatten(0, 1)
        scores = scores.to(values.dtype)
        maximum = scores.new_full(self.starts.shape, torch.finfo(scores.dtype).min)
        maximum.scatter_reduce_(0, self.list_of, scores.detach(), "amax")
        weights = (scores - maximum.index_select(0, self.list_of)).exp()
        denominator = torch.zeros_like(maximum).index_add_(0, self.list_of, weights)
        total = self.weigh(values, weights if keep is None else weights * keep.T.flatten())
        sums = total, denominator.unsqueeze(1), maximum.unsqueeze(1)
        return Softmax(*(each.unflatten(0, (self.heads, sum(self.sizes))).transpose(0, 1) for each in sums))

    def weigh(self, table: Tensor, weights: Tensor) -> Tensor:
        return F.embedding_bag(self.sources, table, self.starts, mode="sum", per_sample_weights=weights)


def project_sources(
    xs: Sequence[Input], adjacencies: Sequence[Adjacency], weights: Sequence[Tensor], heads: int
) -> tuple[Tensor, Lists]:
    """A table in which each relation has a row for each source or for each edge, whichever are fewer."""
    projections, lists, sizes = [], [], []
    for x, adjacency, weight in zip(xs, adjacencies, weights, strict=True):
        by_edge = len(adjacency.indices) < len(x)
        projections.append((x, adjacency.indices if by_edge else slice(0, len(x)), weight))
        lists.append(one_each(adjacency) if by_edge else adjacency)
        sizes.append(min(len(adjacency.indices), len(x)))
    return project(projections).unflatten(1, (heads, -1)), Lists(lists, [0, *accumulate(sizes[:-1])], heads)


def project(projections: Sequence[Projection]) -> Tensor:
    """The products, one below the other. Gathered rows are not kept: the backward pass gathers them again."""
    inputs = {id(x): x for x, _, _ in projections}
    if not all(isinstance(x, Tensor) for x in inputs.values()):
        return torch.cat([linear(some_rows(x, rows), weight) for x, rows, weight in projections])
    which = [(list(inputs).index(id(x)), rows) for x, rows, _ in projections]
    return _Project.apply(which, *(weight for _, _, weight in projections), *inputs.values())


def _shifted(tensors: Sequence[Tensor], amounts: Sequence[int]) -> Tensor:
    return tensors[0] if list(amounts) == [0] else torch.cat(torch._foreach_add(list(tensors), list(amounts)))


def _at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).contiguous()


def _chunks(which: Sequence[tuple[int, Any]], xs: Sequence[Tensor]) -> Iterator[tuple[int, int, Any, slice]]:
    """The number of a projection and of its input, some of its rows, and their place in the result."""
    start = 0
    for number, (source, rows) in enumerate(which):
        step = max(1, CHUNK_VALUES // xs[source].shape[1])
        for some in [rows] if isinstance(rows, slice) else rows.split(step):
            count = some.stop - some.start if isinstance(some, slice) else len(some)
            yield number, source, some, slice(start, start + count)
            start += count


def _taken(x: Tensor, rows: slice | Tensor, dtype: torch.dtype) -> Tensor:
    return (x[rows] if isinstance(rows, slice) else x.index_select(0, rows)).to(dtype)


class _Project(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, which: Sequence[tuple[int, Any]], *tensors: Tensor) -> Tensor:
        weights, xs = tensors[: len(which)], tensors[len(which) :]
        ctx.dtype = dtype = autocast_type(weights[0].device) or weights[0].dtype
        ctx.which, ctx.chunks = which, list(_chunks(which, xs))
        out = weights[0].new_empty(ctx.chunks[-1][3].stop, len(weights[0]), dtype=dtype)
        for number, source, rows, place in ctx.chunks:
            torch.mm(_taken(xs[source], rows, dtype), weights[number].to(dtype).T, out=out[place])
        ctx.save_for_backward(*tensors)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        count, tensors = len(ctx.which), ctx.saved_tensors
        weights, xs = tensors[:count], tensors[count:]
        wanted = zip(xs, ctx.needs_input_grad[1 + count :], strict=True)
        of_inputs = [torch.zeros_like(x) if needed else None for x, needed in wanted]
        of_weights: dict[int, Tensor] = {}
        for number, source, rows, place in ctx.chunks:
            weight, into = weights[number], of_inputs[source]
            term = (grad[place].T @ _taken(xs[source], rows, ctx.dtype)).to(weight.dtype)
            of_weights[number] = of_weights[number].add_(term) if number in of_weights else term
            if into is not None and isinstance(rows, slice):
                into[rows].addmm_(grad[place].to(into.dtype), weight.to(into.dtype))
            elif into is not None:
                into.index_add_(0, rows, (grad[place] @ weight.to(ctx.dtype)).to(into.dtype))
        return None, *of_weights.values(), *of_inputs


class _Dots(torch.autograd.Function):
    """These are the gradient of `Lists.weigh` by its weights, for which torch has a kernel on every device."""

    @staticmethod
    def forward(ctx: Any, keys: Tensor, queries: Tensor, lists: Lists) -> Tensor:
        ctx.lists = lists
        ctx.save_for_backward(keys, queries)
        by_weights = torch.ops.aten._embedding_bag_per_sample_weights_backward
        return by_weights(queries, keys, lists.sources, lists.starts, lists.list_of, 0)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        keys, queries = ctx.saved_tensors
        with torch.enable_grad():
            of_queries = ctx.lists.weigh(keys := keys.detach().requires_grad_(), grad)
        return torch.autograd.grad(of_queries, keys, queries.detach())[0], of_queries.detach(), None
