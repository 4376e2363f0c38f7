"""How one layer runs its relations: by PyG's code or fused, whole or divided between ranks."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd import forward_ad

from heta_pyg.data.schema import EdgeType, relation_name
from heta_pyg.dropin.balance import edges_in
from heta_pyg.dropin.calls import Calls
from heta_pyg.dropin.peers import Membership, Peers
from heta_pyg.dropin.relations import Forms, Pieces, run_pieces
from heta_pyg.dropin.sharded import run_sharded, settle_sizes
from heta_pyg.dropin.terms import as_fused
from heta_pyg.dropin.worth import Worth
from heta_pyg.errors import HetaError, choices

# With fewer edges in a relation, on average, PyG's few operations take less time than our checks.
SMALL_EDGES = 5000
SMALL = "the call is small, and PyG's code is as quick"
_WAYS = ("auto", "always", "never")


class Runner:
    """Every rank must make the same calls.

    Attributes:
        last: For each relation of the last call, why it did not run fused, or None. Or one reason for them all.
        was_shared: Whether that call was divided between ranks.
    """

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.membership, self.worth = Membership(group), Worth()
        self.last: Mapping[EdgeType, str | None] | str = "it has not been called yet"
        self.was_shared = False
        self._unused_lazy: set[tuple[EdgeType, str]] = set()

    def leaves_to_pyg(self, edges: Iterable[Any]) -> bool:
        """Whether PyG's own code should take a whole call with these edges."""
        # Tracers and transforms can see through PyG's operations, and not through kernels or collectives.
        if torch.compiler.is_compiling():
            return not self.membership.is_shared()
        reason = "a tracer or torch.func is at work" if _is_transformed() else _why_plain(edges)
        if reason is None or (reason is SMALL and self._tries_small_call()):
            return False
        self.last, self.was_shared = reason, False
        return True

    @torch.compiler.disable
    def run(self, calls: Calls) -> tuple[Forms, Pieces]:
        peers = self.membership.peers() if self.may_share() else None
        if peers is not None and not _lazy_weights(calls) <= self._unused_lazy:
            settle_sizes(peers, calls)
            self._unused_lazy |= _lazy_weights(calls)
        forms = {relation: as_fused(call) for relation, call in calls.items()}
        pieces = None
        if peers is not None and self._shares(peers, calls, forms):
            pieces = run_sharded(peers, calls, forms, self.worth)
        self.last = {relation: form if isinstance(form, str) else None for relation, form in forms.items()}
        self.was_shared = pieces is not None
        return forms, run_pieces(calls, forms) if pieces is None else pieces

    def _shares(self, peers: Peers, calls: Calls, forms: Forms) -> bool:
        if way_of("HETA_SHARD") == "always":
            return True
        return self.was_shared if _is_repeat() else self.worth.pays(peers, calls, forms)

    def _tries_small_call(self) -> bool:
        return self.may_share() and (self.last is not SMALL if _is_repeat() else not self.worth.rules_out_small_calls())

    def may_share(self) -> bool:
        return self.membership.is_shared() and way_of("HETA_SHARD") != "never"


def way_of(variable: str) -> str:
    if (way := os.environ.get(variable, "auto").lower()) not in _WAYS:
        raise HetaError(f"{variable} is {way!r}. {choices(way, _WAYS)}")
    return way


def name_absent_type(error: Exception, relations: Iterable[EdgeType], x_dict: Any) -> None:
    """Raise a better error if a type is absent. PyG hands a conv None for it, and the conv's error names nothing."""
    is_by_type = isinstance(x_dict, Mapping) and all(isinstance(key, str) for key in x_dict)
    for relation in relations if is_by_type else ():
        for node_type in (end for end in relation[::2] if x_dict.get(end) is None):
            raise HetaError(
                f"The relation {relation_name(relation)!r} needs the type {node_type!r}, which x_dict lacks. "
                f"A layer returns only the types that some relation leads into: add the reverse relations, as "
                f"T.ToUndirected() does, or carry the others along, as in {{**x_dict, **out}}. ({error})"
            ) from error


def _why_plain(edges: Iterable[Any]) -> str | None:
    if (way := way_of("HETA_FUSE")) != "auto":
        return "HETA_FUSE is never" if way == "never" else None
    sizes = [
        each.shape[-1] if type(each) is Tensor and each.layout == torch.strided else edges_in(each) for each in edges
    ]
    return SMALL if sum(sizes) < SMALL_EDGES * len(sizes) else None


def _lazy_weights(calls: Calls) -> set[tuple[EdgeType, str]]:
    return {
        (relation, name)
        for relation, call in calls.items()
        for name, tensor in (*call.conv.named_parameters(), *call.conv.named_buffers())
        if nn.parameter.is_lazy(tensor)
    }


def _is_repeat() -> bool:
    """Activation checkpointing repeats a call in the backward pass, and needs the same operations again."""
    return torch._C._current_graph_task_id() >= 0


def _is_transformed() -> bool:
    return torch.jit.is_tracing() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
