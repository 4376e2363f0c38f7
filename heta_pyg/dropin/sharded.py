"""One call of a layer, divided between ranks that all have the whole batch and all the weights."""

import time
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.distributed.ranks import CPU
from heta_pyg.dropin.agreement import check_agreement
from heta_pyg.dropin.balance import assign, tensors_of, work_of
from heta_pyg.dropin.boundary import bypasses_entries, enter, leave
from heta_pyg.dropin.buffers import Buffers
from heta_pyg.dropin.calls import Calls
from heta_pyg.dropin.draws import PrivateDraws
from heta_pyg.dropin.peers import Peers
from heta_pyg.dropin.relations import CallShard, Forms, Pieces
from heta_pyg.dropin.terms import Piece
from heta_pyg.dropin.worth import Worth
from heta_pyg.errors import HetaError


def check_same_call(peers: Peers, calls: Calls) -> None:
    values: dict[str, Any] = {
        "relations": repr(list(calls)),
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


def settle_sizes(peers: Peers, calls: Calls) -> None:
    """Every rank runs everything once, and so draws the lazy weights that one process would. Nothing else changes."""
    with peers.watched():
        check_same_call(peers, calls)
    buffers, modules = Buffers(calls), [module for call in calls.values() for module in call.conv.modules()]
    counting = [m for m in modules if m.training and any(map(nn.parameter.is_lazy, m.buffers(recurse=False)))]
    for module in counting:
        module.training = False
    try:
        with torch.no_grad():
            for call in calls.values():
                call.conv(*call.args, **call.kwargs)
    finally:
        for module in counting:
            module.training = True
    buffers.restore()


def run_sharded(peers: Peers, calls: Calls, forms: Forms, worth: Worth) -> Pieces | None:
    """All pieces on every rank, or None on every rank if the convs turn out not to be divisible."""
    with peers.watched():
        started = time.perf_counter()
        check_same_call(peers, calls)
        checking = time.perf_counter() - started
        owners, buffers = assign(calls, forms, peers.size), Buffers(calls)
        tensors = (tensor for call in calls.values() for tensor in tensors_of(call))
        device = next((tensor.device for tensor in tensors if tensor.device != CPU), CPU)
        tokens, entered = _enter_by_destination(peers, calls, forms)
        shard = CallShard({relation: entered[relation] for relation in calls if owners[relation] == peers.rank}, forms)
        own, told = _run_own(peers, shard, tokens.values(), buffers, device, checking)
        if obstacle := next(filter(None, (each["obstacle"] for each in told)), None):
            buffers.restore()
            warnings.warn(f"Every rank runs this layer whole, since {obstacle}", stacklevel=1)
            return None
        if any(each["drew"] for each in told):
            PrivateDraws.advance()
        buffers.share(peers, [each["changed"] for each in told], device)
        work = sum(work_of(call, forms[relation]) for relation, call in calls.items())
        seconds, sent = (sum(each[name] for each in told) for name in ("seconds", "bytes"))
        worth.record(max(1, work), seconds, sent, min(each["checking"] for each in told))
        pieces = _gather(peers, own, owners, device)
    # Every rank takes the same loss, so each has its own pieces' whole gradient with no exchange.
    return {
        r: replace(p, values=leave(peers, tokens[r[2]], p.values)) if r[2] in tokens else p for r, p in pieces.items()
    }


def _run_own(
    peers: Peers, shard: CallShard, tokens: Collection[Tensor], buffers: Buffers, device: torch.device, checking: float
) -> tuple[Pieces, list[dict[str, Any]]]:
    """With what each rank has to tell of its own."""
    stage, started = "the end of the convs", time.perf_counter()
    try:
        with PrivateDraws(peers.rank, device) as draws:
            own = shard()
    except Exception as error:
        peers.tell(stage, {"failure": f"{type(error).__name__}: {error}"})
        raise
    facts = {"seconds": time.perf_counter() - started, "obstacle": _obstacle(own, tokens), "drew": draws.used}
    facts["bytes"] = 0 if facts["obstacle"] else sum(piece.values.nbytes for piece in own.values())
    told = peers.tell(stage, facts | {"changed": buffers.changed(), "checking": checking})
    for rank, theirs in enumerate(told):
        if "failure" in theirs:
            raise HetaError(f"A conv failed on rank {rank} with {theirs['failure']}")
    return own, told


def _gather(peers: Peers, own: Pieces, owners: Mapping[EdgeType, int], device: torch.device) -> Pieces:
    slots = [(own[r].rows, own[r].values) if r in own else (None, None) for r in owners]
    messages = peers.route([[tensor for slot in slots for tensor in slot]] * peers.size, device)
    return {r: Piece(*messages[owner][2 * place : 2 * place + 2]) for place, (r, owner) in enumerate(owners.items())}


def _settled_weights(conv: nn.Module) -> Iterator[tuple[str, Tensor]]:
    for prefix, module in conv.named_modules():
        weights = dict(module.named_parameters(prefix, recurse=False))
        # The bias beside a lazy weight holds whatever was in its memory.
        lazy = {name: weight for name, weight in weights.items() if nn.parameter.is_lazy(weight)}
        yield from (lazy or weights).items()


def _enter_by_destination(peers: Peers, calls: Calls, forms: Forms) -> tuple[dict[NodeType, Tensor], Calls]:
    """An entry for each type, so that an output which the loss does not use leaves its weights with no gradient."""
    tokens, entered = {}, dict(calls)
    for node_type in dict.fromkeys(relation[2] for relation in calls) if torch.is_grad_enabled() else ():
        into = {relation: call for relation, call in calls.items() if relation[2] == node_type}
        variables = {
            id(tensor): tensor for call in into.values() for tensor in tensors_of(call) if tensor.requires_grad
        }
        if variables:
            all_fused = not any(isinstance(forms[relation], str) for relation in into)
            tokens[node_type], stand_ins = enter(peers, list(variables.values()), own_gradients=all_fused)
            by_id = dict(zip(variables, stand_ins, strict=True))
            entered.update({relation: call.with_stand_ins(by_id) for relation, call in into.items()})
    return tokens, entered


def _obstacle(pieces: Pieces, tokens: Collection[Tensor]) -> str | None:
    """Why these results cannot be shared, if they cannot."""
    for relation, piece in pieces.items():
        out = piece.values
        conv = f"the conv of relation {relation_name(relation)!r}"
        if not isinstance(out, Tensor) or out.layout != torch.strided:
            return f"{conv} returns a {type(out).__name__}. To have it sharded, return one dense tensor."
        if bypasses_entries(out, tokens):
            return (
                f"{conv} reads a tensor that needs a gradient and is neither its parameter nor a dense argument. "
                f"To have it sharded, make it one of those."
            )
    return None
