"""PyG's `HeteroConv`, faster in one process and sharded under torchrun."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
import torch_geometric.nn
from torch import Tensor, nn

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.calls import bind
from heta_pyg.dropin.relations import GroupAll, by_type
from heta_pyg.dropin.runner import Runner, name_absent_type


class HeteroConv(torch_geometric.nn.HeteroConv):
    """A conv for each relation, combined for each destination type, with the arguments, results and state of PyG's.

    .. code-block:: python

        conv = HeteroConv({relation: SAGEConv((-1, -1), 64) for relation in data.edge_types})
        out_dict = conv(data.x_dict, data.edge_index_dict)

    Under torchrun each relation runs on one rank where that pays, unless the script has made a process group of its
    own. All ranks must then make the same calls with the same batch and weights, and each gets the whole result and
    gradient.

    Args:
        convs: A bipartite conv for each relation.
        aggr: `"sum"`, `"mean"`, `"min"`, `"max"`, `"cat"`, or None to stack the relations along dimension 1.
        group: The ranks to shard over, in a script that makes its own process groups.
    """

    def __init__(
        self, convs: Mapping[EdgeType, nn.Module], aggr: str | None = "sum", *, group: dist.ProcessGroup | None = None
    ) -> None:
        super().__init__(convs, aggr)
        self.runner = Runner(group)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"runner": Runner()} | state)  # A model that release 0.1 pickled has none.

    def forward(self, *args_dict: Any, **kwargs_dict: Any) -> dict[NodeType, Tensor]:
        """Run each relation that some argument has as a key.

        Args:
            *args_dict: Dictionaries by node type or relation, such as `x_dict` and `edge_index_dict`.
            **kwargs_dict: More of them. `edge_attr_dict` reaches the convs as `edge_attr`.

        Returns:
            `[nodes, channels]` for each type that a relation wrote to.
        """
        x_dict, second, *_ = *args_dict, *kwargs_dict.values(), None, None
        edges: Mapping[EdgeType, Any] = second if isinstance(second, Mapping) else {}
        try:
            if self.runner.leaves_to_pyg(edges.values()):
                return super().forward(*args_dict, **kwargs_dict)
            return self._run(args_dict, kwargs_dict)
        except Exception as error:
            name_absent_type(error, filter(self.convs.__contains__, edges), x_dict)
            raise

    @torch.compiler.disable
    def _run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[NodeType, Tensor]:
        forms, pieces = self.runner.run(bind(self.convs.items(), args, kwargs, type(self).__name__))
        return GroupAll(forms, self.aggr)(pieces) if self.runner.was_shared else by_type(forms, pieces, self.aggr)
