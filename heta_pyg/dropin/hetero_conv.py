"""PyG's `HeteroConv`, faster in one process and sharded under torchrun."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
import torch_geometric.nn
from torch import Tensor, nn
from torch.autograd import forward_ad

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.dropin.calls import Calls, bind
from heta_pyg.dropin.peers import Membership
from heta_pyg.dropin.relations import run_whole
from heta_pyg.dropin.sharded import check_same_call, run_sharded


class HeteroConv(torch_geometric.nn.HeteroConv):
    """A conv for each relation, combined for each destination type, with the arguments, results and state of PyG's.

    .. code-block:: python

        conv = HeteroConv({relation: SAGEConv((-1, -1), 64) for relation in data.edge_types})
        out_dict = conv(data.x_dict, data.edge_index_dict)

    Under torchrun each relation runs on one rank, unless the script has made a process group of its own. All ranks
    must then make the same calls with the same batch and weights, and each gets the whole result and gradient.

    Args:
        convs: A bipartite conv for each relation.
        aggr: `"sum"`, `"mean"`, `"min"`, `"max"`, `"cat"`, or None to stack the relations along dimension 1.
        group: The ranks to shard over, in a script that makes its own process groups.
    """

    def __init__(
        self, convs: Mapping[EdgeType, nn.Module], aggr: str | None = "sum", *, group: dist.ProcessGroup | None = None
    ) -> None:
        super().__init__(convs, aggr)
        self._membership = Membership(group)
        self._unused_lazy: set[tuple[EdgeType, str]] = set()

    def forward(self, *args_dict: Any, **kwargs_dict: Any) -> dict[NodeType, Tensor]:
        """Run each relation that some argument has as a key.

        Args:
            *args_dict: Dictionaries by node type or relation, such as `x_dict` and `edge_index_dict`.
            **kwargs_dict: More of them. `edge_attr_dict` reaches the convs as `edge_attr`.

        Returns:
            `[nodes, channels]` for each type that a relation wrote to.
        """
        shared = self._membership.is_shared()
        # Tracers and transforms can see through PyG's operations, and not through kernels or collectives.
        if (not shared) if torch.compiler.is_compiling() else _is_transformed():
            return super().forward(*args_dict, **kwargs_dict)
        return self._run(shared, args_dict, kwargs_dict)

    @torch.compiler.disable
    def _run(self, shared: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[NodeType, Tensor]:
        calls = bind(self.convs.items(), args, kwargs, type(self).__name__)
        if not shared:
            return run_whole(calls, self.aggr)
        peers = self._membership.peers()
        with peers.watched():
            check_same_call(peers, calls, self.aggr)
            if _lazy_weights(calls) <= self._unused_lazy:
                out = run_sharded(peers, calls, self.aggr)
                return run_whole(calls, self.aggr) if out is None else out
            # To settle lazy sizes every rank runs everything, and so draws the weights that one process would.
            out = run_whole(calls, self.aggr)
            self._unused_lazy |= _lazy_weights(calls)
            check_same_call(peers, calls, self.aggr)
            return out


def _lazy_weights(calls: Calls) -> set[tuple[EdgeType, str]]:
    return {
        (relation, name)
        for relation, call in calls.items()
        for name, tensor in (*call.conv.named_parameters(), *call.conv.named_buffers())
        if nn.parameter.is_lazy(tensor)
    }


def _is_transformed() -> bool:
    return torch.jit.is_tracing() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
