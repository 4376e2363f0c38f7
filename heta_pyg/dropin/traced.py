"""PyG's `to_hetero`, with each conv's relations run as one layer of ours."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.fx import GraphModule, Node
from torch_geometric.nn.to_hetero_transformer import ToHeteroTransformer

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.calls import Call
from heta_pyg.dropin.relations import ADDITIVE, by_relation, by_type
from heta_pyg.dropin.runner import Runner, name_absent_type

_Given = tuple[nn.Module, Sequence[Any], Mapping[str, Any]]


def to_hetero(
    module: nn.Module,
    metadata: tuple[list[NodeType], list[EdgeType]],
    aggr: str = "sum",
    input_map: dict[str, str] | None = None,
    debug: bool = False,
    *,
    group: dist.ProcessGroup | None = None,
) -> GraphModule:
    """Turn a homogeneous model into a heterogeneous one, with the arguments, results and state of PyG's function.

    .. code-block:: python

        model = to_hetero(GraphSAGE(-1, 64, num_layers=2), data.metadata())
        out_dict = model(data.x_dict, data.edge_index_dict)

    Under torchrun each conv shards its relations as `HeteroConv` does, and `group` means the same.
    """
    transformer = _Recording(module, metadata, aggr, input_map, debug)
    model = transformer.transform()
    alive = set(model.graph.nodes)
    layers = [layer.within(alive) for layer in transformer.layers]
    for number, layer in enumerate(layer for layer in layers if layer.convs):
        _replace(model, layer, f"relations_of_conv_{number}", Relations(list(layer.convs), aggr, group))
    model.graph.lint()
    model.recompile()
    return model


class Relations(nn.Module):
    """Runs one traced conv for all its relations. The convs stay where PyG put them, and come as arguments."""

    def __init__(self, relations: list[EdgeType], aggr: str, group: dist.ProcessGroup | None) -> None:
        super().__init__()
        self.relations, self.aggr, self.runner = relations, aggr, Runner(group)

    def forward(self, *given: _Given) -> list[Tensor]:
        """For a sum or mean each destination type's result, and otherwise each relation's."""
        edges = [args[1] if len(args) > 1 else named.get("edge_index") for _, args, named in given]
        try:
            return self._plainly(given) if self.runner.leaves_to_pyg(edges) else self._run(given)
        except Exception as error:
            name_absent_type(error, self.relations, self._inputs(given))
            raise

    def extra_repr(self) -> str:
        return f"{len(self.relations)}, aggr={self.aggr!r}"

    @torch.compiler.disable
    def _run(self, given: Sequence[_Given]) -> list[Tensor]:
        calls = [Call(conv, tuple(args), dict(named)) for conv, args, named in given]
        forms, pieces = self.runner.run(dict(zip(self.relations, calls, strict=True)))
        return [*(by_type(forms, pieces, self.aggr) if self.aggr in ADDITIVE else by_relation(forms, pieces)).values()]

    def _inputs(self, given: Sequence[_Given]) -> dict[NodeType, Any]:
        x_dict: dict[NodeType, Any] = {}
        for relation, (_, args, named) in zip(self.relations, given, strict=True):
            x = args[0] if args else named.get("x", ...)
            x_dict |= zip(relation[::2], x if isinstance(x, tuple) else (x, x), strict=False)
        return x_dict

    def _plainly(self, given: Sequence[_Given]) -> list[Tensor]:
        outputs = [conv(*args, **named) for conv, args, named in given]
        if self.aggr not in ADDITIVE:
            return outputs
        into: dict[NodeType, list[Tensor]] = {}
        for relation, out in zip(self.relations, outputs, strict=True):
            into.setdefault(relation[2], []).append(out)
        sums = [(sum(others, first), 1 + len(others)) for first, *others in into.values()]
        return [total / count if self.aggr == "mean" and count > 1 else total for total, count in sums]


@dataclass(frozen=True)
class _Layer:
    """The nodes that PyG made for one call of a conv: one for each relation, and each destination type's result."""

    convs: dict[EdgeType, Node]
    results: dict[NodeType, Node]
    made: list[Node]

    def within(self, alive: set[Node]) -> "_Layer":
        """PyG drops what the output does not need."""
        convs = {relation: node for relation, node in self.convs.items() if node in alive}
        return _Layer(convs, self.results, [node for node in self.made if node in alive])


class _Recording(ToHeteroTransformer):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.layers: list[_Layer] = []

    def call_message_passing_module(self, node: Node, target: Any, name: str) -> None:
        before = set(self.graph.nodes)
        super().call_message_passing_module(node, target, name)
        made = [each for each in self.graph.nodes if each not in before]
        convs = dict(zip(self.metadata[1], made, strict=False))
        self.layers.append(_Layer(convs, {r[2]: self._last_use(own, made) for r, own in convs.items()}, made))

    @staticmethod
    def _last_use(node: Node, made: list[Node]) -> Node:
        while users := [user for user in node.users if user in made]:
            node = users[0]
        return node


def _replace(model: GraphModule, layer: _Layer, name: str, relations: Relations) -> None:
    graph = model.graph
    model.add_submodule(name, relations)
    by_destination = [layer.results[node_type] for node_type in dict.fromkeys(r[2] for r in layer.convs)]
    replaced = by_destination if relations.aggr in ADDITIVE else list(layer.convs.values())
    with graph.inserting_before(layer.made[0]):
        given = tuple((graph.get_attr(str(node.target)), node.args, node.kwargs) for node in layer.convs.values())
        outputs = graph.call_module(name, given)
        for place, node in enumerate(replaced):
            node.replace_all_uses_with(graph.call_function(getitem, (outputs, place)))
    for node in reversed(layer.made):
        if not node.users:
            graph.erase_node(node)
