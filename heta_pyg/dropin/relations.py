"""Running relations in this process, and combining their results as PyG does."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from torch import Tensor
from torch_geometric.nn.conv.hetero_conv import group

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.distributed.routes import Partials, Route
from heta_pyg.dropin.calls import Call, Calls
from heta_pyg.dropin.segments import with_segments
from heta_pyg.dropin.terms import Terms, add_terms, fused_terms
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.shard import RelationShard

# For these, relations into one type can be added up early.
_ADDITIVE = ("sum", "mean")


class CallShard(RelationShard):
    """A `RelationShard` whose convs take any arguments."""

    def __init__(self, calls: Calls, aggr: str | None) -> None:
        super().__init__({relation: call.conv for relation, call in calls.items()})
        self.calls, self.aggr = calls, aggr

    def forward(self) -> dict[EdgeType, Tensor]:  # type: ignore[override]
        """The partial aggregations. A sum over several relations stands under the first of them."""
        return _run_relations(self.calls, self.aggr)


class GroupAll(AggAll):
    """An `AggAll` with all the aggregations of PyG's `HeteroConv`, for the partials of `CallShard`."""

    def __init__(self, relations: Iterable[EdgeType], aggr: str | None) -> None:
        super().__init__(relations, partial(_group, aggr=aggr))
        self.kind = aggr

    def forward(self, partials: Partials, route: Route) -> dict[NodeType, Tensor]:  # type: ignore[override]
        """Combine this rank's partials with those that the route brings."""
        return _finish(self.over(route, partials), self.relations, self.kind)


def run_whole(calls: Calls, aggr: str | None) -> dict[NodeType, Tensor]:
    """Run and combine all relations here."""
    partials = _run_relations(calls, aggr)
    combined = {t: _group([partials[r] for r in into], aggr) for t, into in _by_destination(partials).items()}
    return _finish(combined, calls, aggr)


def add_by_destination(partials: Partials, aggr: str | None) -> Partials:
    """Shrink partials to one for each type before they travel, if the aggregation allows it."""
    if aggr not in _ADDITIVE:
        return partials
    return {into[0]: _group([partials[r] for r in into], aggr) for into in _by_destination(partials).values()}


def _run_relations(calls: Calls, aggr: str | None) -> dict[EdgeType, Tensor]:
    # In PyG's order, which random draws, lazy weights and shared batch statistics depend on.
    results = {relation: _run(call) for relation, call in calls.items()}
    partials = {}
    for relations in _mergeable(results) if aggr in _ADDITIVE else ([relation] for relation in results):
        first = results[relations[0]]
        partials[relations[0]] = add_terms([results[r] for r in relations]) if isinstance(first, Terms) else first
    return partials


def _run(call: Call) -> Any:
    with call.prepared():
        return fused_terms(call) or with_segments(call.conv)(*call.args, **call.kwargs)


def _mergeable(results: Mapping[EdgeType, Any]) -> Iterable[list[EdgeType]]:
    sets: dict[tuple[Any, ...], list[EdgeType]] = {}
    for relation, result in results.items():
        key = (relation[2], id(result.x_dst), result.from_neighbors.shape[1]) if isinstance(result, Terms) else relation
        sets.setdefault(key, []).append(relation)
    return sets.values()


def _by_destination(relations: Iterable[EdgeType]) -> dict[NodeType, list[EdgeType]]:
    by_type: dict[NodeType, list[EdgeType]] = {}
    for relation in relations:
        by_type.setdefault(relation[2], []).append(relation)
    return by_type


def _group(tensors: list[Tensor], aggr: str | None) -> Tensor:
    """A tensor may be the sum of several relations, so the mean is left as a sum for `_finish` to divide."""
    return group(tensors, "sum" if aggr in _ADDITIVE else aggr)


def _finish(combined: Mapping[NodeType, Tensor], ran: Iterable[EdgeType], aggr: str | None) -> dict[NodeType, Tensor]:
    return {
        node_type: combined[node_type] / len(into) if aggr == "mean" and len(into) > 1 else combined[node_type]
        for node_type, into in _by_destination(ran).items()
    }
