"""Running relations in this process, and combining their results as PyG does."""

from collections.abc import Iterable, Mapping

from torch import Tensor
from torch_geometric.nn.conv.hetero_conv import group

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.calls import Call, Calls
from heta_pyg.dropin.segments import with_segments
from heta_pyg.dropin.terms import FusedCall, Piece, add_terms
from heta_pyg.nn.agg_all import AggAll
from heta_pyg.nn.shard import RelationShard

# For these, relations into one type can be added up early.
ADDITIVE = ("sum", "mean")
# Each relation's fused form, or why it has none.
Forms = Mapping[EdgeType, FusedCall | str]
Pieces = Mapping[EdgeType, Piece]


class CallShard(RelationShard):
    """A `RelationShard` whose convs take any arguments. Of a fused one it computes what depends on the neighbors."""

    def __init__(self, calls: Calls, forms: Forms) -> None:
        super().__init__({relation: call.conv for relation, call in calls.items()})
        self.calls, self.forms = calls, forms

    def forward(self) -> Pieces:  # type: ignore[override]
        return run_pieces(self.calls, self.forms)


class GroupAll(AggAll):
    """An `AggAll` with all the aggregations of PyG's `HeteroConv`, for the pieces of all ranks."""

    def __init__(self, forms: Forms, aggr: str | None) -> None:
        super().__init__(forms)
        self.forms, self.kind = forms, aggr

    def forward(self, pieces: Pieces) -> dict[NodeType, Tensor]:  # type: ignore[override]
        return by_type(self.forms, pieces, self.kind)


def run_pieces(calls: Calls, forms: Forms) -> Pieces:
    # In PyG's order, which random draws, lazy weights and shared batch statistics depend on.
    return {relation: _run(call, forms[relation]) for relation, call in calls.items()}


def by_relation(forms: Forms, pieces: Pieces) -> dict[EdgeType, Tensor]:
    return {relation: _finished([relation], forms, pieces) for relation in forms}


def by_type(forms: Forms, pieces: Pieces, aggr: str | None) -> dict[NodeType, Tensor]:
    combined = {}
    for node_type in dict.fromkeys(relation[2] for relation in forms):
        into = [relation for relation in forms if relation[2] == node_type]
        if aggr not in ADDITIVE or all(isinstance(forms[relation], str) for relation in into):
            combined[node_type] = group([_finished([relation], forms, pieces) for relation in into], aggr)
            continue
        first, *others = (_finished(relations, forms, pieces) for relations in _summed_together(into, forms, pieces))
        is_alike = all(isinstance(each, Tensor) and each.shape == first.shape for each in others)
        total = sum(others, first) if is_alike else group([first, *others], "sum")
        combined[node_type] = total / len(into) if aggr == "mean" and len(into) > 1 else total
    return combined


def _run(call: Call, form: FusedCall | str) -> Piece:
    with call.prepared():
        if isinstance(form, str):
            return Piece(None, with_segments(call.conv)(*call.args, **call.kwargs))
        return form.on(call.stand_ins).from_neighbors()


def _summed_together(relations: list[EdgeType], forms: Forms, pieces: Pieces) -> Iterable[list[EdgeType]]:
    sets: dict[object, list[EdgeType]] = {}
    for relation in relations:
        form = forms[relation]
        is_sum = isinstance(form, FusedCall) and form.conv.is_sum
        key = (id(form.x_dst), pieces[relation].values.shape[1]) if isinstance(form, FusedCall) and is_sum else relation
        sets.setdefault(key, []).append(relation)
    return sets.values()


def _finished(relations: list[EdgeType], forms: Forms, pieces: Pieces) -> Tensor:
    fused = [form for relation in relations if isinstance(form := forms[relation], FusedCall)]
    return add_terms(fused, [pieces[relation] for relation in relations]) if fused else pieces[relations[0]].values
