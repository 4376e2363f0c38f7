"""One `HeteroConv` call, divided between ranks that all have the whole batch and all the weights."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.distributed.ranks import CPU
from heta_pyg.distributed.routes import Partials
from heta_pyg.dropin.agreement import check_agreement
from heta_pyg.dropin.balance import assign
from heta_pyg.dropin.boundary import bypasses_entries, enter, leave
from heta_pyg.dropin.buffers import Buffers
from heta_pyg.dropin.calls import Call, Calls
from heta_pyg.dropin.draws import PrivateDraws
from heta_pyg.dropin.peers import Peers
from heta_pyg.dropin.relations import CallShard, GroupAll, add_by_destination
from heta_pyg.errors import HetaError


def check_same_call(peers: Peers, calls: Calls, aggr: str | None) -> None:
    values: dict[str, Any] = {
        "relations or aggregations": repr((list(calls), aggr)),
        "modes (training, no_grad)": repr((torch.is_grad_enabled(), [call.conv.training for call in calls.values()])),
    }
    seen = set()
    for relation, call in calls.items():
        where = f"of relation {relation_name(relation)!r}"
        named = [
            *((f"batches (input {place} {where})", value) for place, value in enumerate(call.inputs())),
            *((f"weights ({name} {where})", value) for name, value in _settled_weights(call.conv)),
            *((f"buffers ({name} {where})", value) for name, value in call.conv.named_buffers()),
        ]
        for name, value in named:
            # A type's features reach several relations, and are large.
            if not isinstance(value, Tensor) or id(value) not in seen:
                values[name] = value
            seen.add(id(value))
    check_agreement(peers, "the forward pass", values)


def run_sharded(peers: Peers, calls: Calls, aggr: str | None) -> dict[NodeType, Tensor] | None:
    """The result on every rank, or None on every rank if the convs turn out not to be divisible."""
    owners, buffers = assign(calls, peers.size), Buffers(calls)
    tensors = (tensor for call in calls.values() for tensor in _tensors(call))
    device = next((tensor.device for tensor in tensors if tensor.device != CPU), CPU)
    tokens, entered = _enter_by_destination(peers, calls)
    shard = CallShard({relation: entered[relation] for relation in calls if owners[relation] == peers.rank}, aggr)
    with _failing_together(peers), PrivateDraws(peers.rank, device) as draws:
        partials = shard()
        obstacle = _obstacle(partials, tokens.values())
        if obstacle is None:
            partials = add_by_destination(partials, aggr)
    obstacles, drew, changed = zip(*peers.tell("the exchange", [obstacle, draws.used, buffers.changed()]), strict=True)
    if any(obstacles):
        buffers.restore()
        warnings.warn(f"Every rank runs this HeteroConv whole, since {next(filter(None, obstacles))}", stacklevel=1)
        return None
    if any(drew):
        draws.advance()
    buffers.share(peers, changed, device)
    combined = GroupAll(calls, aggr)(partials, _Gather(peers, device))
    return {t: leave(peers, tokens[t], out) if t in tokens else out.clone() for t, out in combined.items()}


@dataclass(frozen=True)
class _Gather:
    """A route with no backward exchange: every rank takes the same loss, so each has its partials' whole gradient."""

    peers: Peers
    device: torch.device

    def collect(self, partials: Partials, relations: Sequence[EdgeType]) -> list[Partials]:
        messages = self.peers.gather([partials.get(relation) for relation in relations], self.device)
        return [{r: out for r, out in zip(relations, sent, strict=True) if out is not None} for sent in messages]


def _settled_weights(conv: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for prefix, module in conv.named_modules():
        weights = dict(module.named_parameters(prefix, recurse=False))
        # The bias beside a lazy weight holds whatever was in its memory.
        lazy = {name: weight for name, weight in weights.items() if nn.parameter.is_lazy(weight)}
        yield from (lazy or weights).items()


def _tensors(call: Call) -> Iterable[Tensor]:
    """The dense inputs and weights."""
    tensors = (value for value in (*call.inputs(), *call.conv.parameters()) if isinstance(value, Tensor))
    return (tensor for tensor in tensors if not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided)


def _enter_by_destination(peers: Peers, calls: Calls) -> tuple[dict[NodeType, Tensor], Calls]:
    """An entry for each type, so that an output which the loss does not use leaves its weights with no gradient."""
    tokens, entered = {}, dict(calls)
    for node_type in dict.fromkeys(relation[2] for relation in calls) if torch.is_grad_enabled() else ():
        into = {relation: call for relation, call in calls.items() if relation[2] == node_type}
        variables = {id(tensor): tensor for call in into.values() for tensor in _tensors(call) if tensor.requires_grad}
        if variables:
            tokens[node_type], stand_ins = enter(peers, list(variables.values()))
            by_id = dict(zip(variables, stand_ins, strict=True))
            entered.update({relation: call.with_stand_ins(by_id) for relation, call in into.items()})
    return tokens, entered


@contextmanager
def _failing_together(peers: Peers) -> Iterator[None]:
    stage = "the end of the convs"
    try:
        yield
    except Exception as error:
        peers.tell(stage, f"{type(error).__name__}: {error}")
        raise
    for rank, message in enumerate(peers.tell(stage, None)):
        if message is not None:
            raise HetaError(f"A conv failed on rank {rank} with {message}")


def _obstacle(partials: Partials, tokens: Collection[Tensor]) -> str | None:
    """Why these results cannot be shared, if they cannot."""
    for relation, out in partials.items():
        conv = f"the conv of relation {relation_name(relation)!r}"
        if not isinstance(out, Tensor) or out.layout != torch.strided:
            return f"{conv} returns a {type(out).__name__}. To have it sharded, return one dense tensor."
        if bypasses_entries(out, tokens):
            return (
                f"{conv} reads a tensor that needs a gradient and is neither its parameter nor a dense argument. "
                f"To have it sharded, make it one of those."
            )
    return None
