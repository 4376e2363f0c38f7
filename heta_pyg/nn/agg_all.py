"""Cross-relation aggregation over ranks."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import torch
import torch.distributed as dist
from torch import Tensor, nn

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.devices import narrowed
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import CPU, Ranks
from heta_pyg.distributed.routes import Partials, Route, ToAll, ToOwners, cat
from heta_pyg.errors import HetaError, choices
from heta_pyg.nn.softmax import merge_packed
from heta_pyg.sampling.blocks import Block

Aggregation = str | Callable[[list[Tensor]], Tensor]


def _add(tensors: Sequence[Tensor]) -> Tensor:
    total = reduce(torch.add, tensors[:2])
    for tensor in tensors[2:]:
        fits = (tensor.shape, tensor.dtype) == (total.shape, total.dtype)
        total = total.add_(tensor) if fits else total + tensor
    return total


_NAMED: dict[str, Callable[[Sequence[Tensor]], Tensor]] = {
    "sum": _add,
    "mean": _add,
    "softmax": merge_packed,
    "max": lambda tensors: torch.stack(list(tensors)).max(0).values,
    "min": lambda tensors: torch.stack(list(tensors)).min(0).values,
}
# For these a rank combines its own relations before it sends them.
_COMBINED_FIRST = ("sum", "mean", "softmax")


class AggAll(nn.Module):
    """Combines the partial aggregations of all ranks for each destination type: the paper's AGG_all.

    The partials travel by `all_gather`. In the backward pass each gets the sum of its gradients over the ranks, so
    the ranks' losses must add up to the whole loss: take it on one rank and `0 * out.sum()` on the others, or divide
    it by the number of ranks. Every rank must call the module, and call `backward` through its result.

    Args:
        relations: The relations of all ranks, in the same order on each.
        aggr: `"sum"`, `"mean"`, `"max"`, `"min"`, or a function of a list of `[nodes, channels]` tensors, one for each
            relation into a type, in the order of `relations`. It must treat each node on its own. With `"softmax"`
            the partials are `[nodes, heads, channels + 2]`: a weighted sum, its denominator and its largest score.
        group: The process group. By default that of all ranks, if there is one.
    """

    def __init__(
        self, relations: Iterable[EdgeType], aggr: Aggregation = "sum", group: dist.ProcessGroup | None = None
    ) -> None:
        super().__init__()
        if not callable(aggr) and aggr not in _NAMED:
            raise HetaError(f"aggr={aggr!r} is not known. {choices(str(aggr), _NAMED)} Or pass a function.")
        self.relations, self.aggr, self.group = tuple(relations), aggr, group

    def forward(self, partials: Partials, device: torch.device | None = None) -> dict[NodeType, Tensor]:
        """Combine over relations and ranks.

        Args:
            partials: `[nodes, channels]` for each of this rank's relations, which may be none. Row `i` of a type is
                the same node on every rank, and each relation comes from one rank.
            device: Where the results go. Needed only on an accelerator, by a rank without partials.

        Returns:
            `[nodes, channels]` for each destination type, the same on all ranks.
        """
        if unknown := partials.keys() - set(self.relations):
            raise HetaError(f"AggAll got the relations {sorted(unknown)}. Pass them to its constructor too.")
        ranks = Ranks(self.group or (dist.group.WORLD if dist.is_initialized() else None))
        exchanges = Exchanges(ranks, device or next((tensor.device for tensor in partials.values()), CPU))
        combined = self.over(ToAll(exchanges), partials)
        return dict(zip(combined, exchanges.finish(*combined.values()), strict=True))

    @property
    def adds(self) -> bool:
        """Whether the partials of several relations may be given as their sum, by `as_one`."""
        return self.aggr in ("sum", "mean")

    def as_one(self, relations: Sequence[EdgeType], total: Tensor) -> dict[EdgeType, Tensor]:
        """The sum takes the first relation's place. For the mean the others stay, as markers with no channels."""
        markers = dict.fromkeys(relations[1:] if self.aggr == "mean" else (), total.detach()[..., :0])
        return {relations[0]: total, **markers}

    def on_block(self, block: Block, partials: Partials) -> dict[NodeType, Tensor]:
        """The result for all output rows of a block, for the types that have relations into them."""
        if block.route is None:
            return self.combine([partials])
        if (seeds := block.seeds) is None:
            return self.over(block.route, partials)
        shared, local = {}, {}
        for relation, tensor in partials.items():
            boundary = seeds.counts.get(relation[2], 0) - block.edges.start(relation)
            if relation in seeds.shared:
                shared[relation] = tensor[:boundary]
            if relation in seeds.local:
                local[relation] = tensor[boundary:]
        results = self.over(block.route, shared), self.combine([local])
        return {t: cat(pieces) for t in block.nodes if (pieces := [result[t] for result in results if t in result])}

    def over(self, route: Route, partials: Partials, *terms: Partials) -> dict[NodeType, Tensor]:
        """Send `partials` along a route, and combine what arrives. `terms` are added to their relations first."""
        return self.combine([*route.collect(self._to_send(partials), self.relations), *terms])

    def start(self, route: ToOwners, partials: Partials) -> Callable[..., dict[NodeType, Tensor]]:
        """Begin `over`. The result takes the terms, which can be computed meanwhile, and ends it."""
        wait = route.start(self._to_send(partials), self.relations)
        return lambda *terms: self.combine([*wait(), *terms])

    def combine(self, contributions: Sequence[Partials]) -> dict[NodeType, Tensor]:
        """Combine partials that are already here. Several of one relation, as from each rank of a cut, are added."""
        merge = merge_packed if self.aggr == "softmax" else _add
        by_type: dict[NodeType, list[Tensor]] = {}
        for relation in self.relations:
            if pieces := [partials[relation] for partials in contributions if relation in partials]:
                by_type.setdefault(relation[2], []).append(merge(_without_markers(pieces)))
        return {node_type: self._reduce(tensors) for node_type, tensors in by_type.items()}

    def _reduce(self, tensors: list[Tensor]) -> Tensor:
        if callable(self.aggr):
            return self.aggr(tensors)
        out = _NAMED[self.aggr](_without_markers(tensors))
        return out / len(tensors) if self.aggr == "mean" else out

    def _to_send(self, partials: Partials) -> Partials:
        return {relation: narrowed(partial) for relation, partial in self._combine_own(partials).items()}

    def _combine_own(self, partials: Partials) -> Partials:
        if callable(self.aggr) or self.aggr not in _COMBINED_FIRST:
            return partials
        message: dict[EdgeType, Tensor] = {}
        for node_type in dict.fromkeys(relation[2] for relation in partials):
            own = [relation for relation in partials if relation[2] == node_type]
            message |= self.as_one(own, _NAMED[self.aggr](_without_markers([partials[relation] for relation in own])))
        return message


def _without_markers(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor for tensor in tensors if tensor.shape[-1:] != (0,)] or tensors[:1]
