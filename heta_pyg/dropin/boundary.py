"""The two ends of a stretch of work that the ranks divide, in a script that all of them run in full.

Outside the stretch every rank has the whole of each tensor and gradient. Inside, it has the share of the gradient
that comes from its own relations. So the backward pass needs no exchange at the exit, and one sum at the entry.

Autograd skips what a result does not depend on, and a rank that skipped the sum would leave the others waiting.
A token therefore leads from the entry to the exit on every rank, even on one with no relation to run.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from heta_pyg.devices import CPU
from heta_pyg.dropin.agreement import check_agreement
from heta_pyg.dropin.peers import Peers
from heta_pyg.dropin.thin import few_filled_rows
from heta_pyg.nn.aggregate import empty_rows


def enter(peers: Peers, tensors: Sequence[Tensor], own_gradients: bool = False) -> tuple[Tensor, list[Tensor]]:
    """The token, and stand-ins for the tensors. The gradients of the stand-ins are summed over the ranks.

    `own_gradients` says that nothing else refers to those gradients, so that the sums may be written over them.
    """
    token, *stand_ins = _Enter.apply(peers, own_gradients, *tensors)
    return token, stand_ins


def leave(peers: Peers, token: Tensor, result: Tensor) -> Tensor:
    """A copy of `result`, which is equal on all ranks but depends on this rank's work alone."""
    return _Leave.apply(peers, token, result.detach(), result)


def bypasses_entries(result: Tensor, tokens: Iterable[Tensor]) -> bool:
    """Whether a gradient would flow from `result` to some tensor without being summed over the ranks."""
    seen: set[Any] = {None, *(token.grad_fn for token in tokens)}
    pending: list[Any] = [result.grad_fn]
    while pending:
        if (node := pending.pop()) not in seen:
            if hasattr(node, "variable"):
                return True
            seen.add(node)
            pending.extend(following for following, _ in node.next_functions)
    return result.is_leaf and result.requires_grad


class _Enter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, peers: Peers, own_gradients: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.own_gradients = own_gradients
        ctx.peers, ctx.kinds = peers, [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]
        ctx.set_materialize_grads(False)
        return tensors[0].new_zeros(()), *(tensor.detach() for tensor in tensors)

    @staticmethod
    def backward(ctx: Any, token: Tensor | None, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if token is None:
            # Nothing reached the exit. Some operations pass that on as zeros, which an optimizer would act on.
            return None, None, *(None for _ in grads)
        with ctx.peers.watched(), torch.no_grad():
            totals = _sum_over_ranks(ctx.peers, grads, ctx.kinds, ctx.own_gradients and not token.requires_grad)
        if not token.requires_grad:
            return None, None, *totals
        # Under create_graph the backward pass is itself a divided stretch, and this is its exit.
        pairs = zip(totals, grads, strict=True)
        return (
            None,
            None,
            *(None if total is None else _Leave.apply(ctx.peers, token, total, own) for total, own in pairs),
        )


class _Leave(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, peers: Peers, token: Tensor, value: Tensor, own: Tensor | None) -> Tensor:
        ctx.peers = peers
        # Reading this back also makes activation checkpointing rerun the whole layer, on all ranks at once.
        ctx.save_for_backward(token)
        ctx.set_materialize_grads(False)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None, None
        (token,) = ctx.saved_tensors
        with ctx.peers.watched():
            check_agreement(ctx.peers, "the backward pass", {"gradients of the loss": grad})
        # Under create_graph, the token's gradient leads back to both entries.
        token = token.clone()
        if torch.is_grad_enabled() and grad.requires_grad:
            second_token, (grad,) = enter(ctx.peers, [grad])
            token = token + second_token.to(token)
        return None, token, None, grad if ctx.needs_input_grad[3] else None


def _sum_over_ranks(
    peers: Peers, grads: Sequence[Tensor | None], kinds: Sequence[Any], in_place: bool
) -> list[Tensor | None]:
    """Each gradient's sum: None if no rank has one, and sparse if it is so on all that have."""
    filled = [None if grad is None else few_filled_rows(grad) for grad in grads]
    layouts = [None if grad is None else grad.sparse_dim() for grad in grads]
    is_thin = [grad is None or rows is not None for grad, rows in zip(grads, filled, strict=True)]
    by_rank, thin_by_rank = zip(*peers.tell(f"the sum of {len(grads)} gradients", [layouts, is_thin]), strict=True)
    found = [set(column) - {None} for column in zip(*by_rank, strict=True)]
    thin = [place for place, column in enumerate(zip(*thin_by_rank, strict=True)) if found[place] and all(column)]
    buckets: dict[tuple[torch.dtype, torch.device], list[int]] = {}
    for place, (_, dtype, device) in enumerate(kinds):
        if found[place] and place not in thin:
            buckets.setdefault((dtype, device), []).append(place)
    totals: list[Tensor | None] = [None] * len(grads)
    for place in thin:
        totals[place] = _sum_of_rows(peers, grads[place], filled[place], kinds[place], in_place)
    for (dtype, device), places in buckets.items():
        sizes = [kinds[place][0].numel() for place in places]
        flat = torch.zeros(sum(sizes), dtype=dtype, device=device)
        pieces = {place: piece.view(kinds[place][0]) for place, piece in zip(places, flat.split(sizes), strict=True)}
        for place, piece in pieces.items():
            if (grad := grads[place]) is not None:
                piece.add_(grad)
        peers.sum_(flat)
        for place, piece in pieces.items():
            # A copy, or a small weight's gradient would keep the whole bucket alive.
            totals[place] = piece.to_sparse(sparse_dim) if (sparse_dim := min(found[place])) else piece.clone()
    return totals


def _sum_of_rows(peers: Peers, grad: Tensor | None, rows: Tensor | None, kind: Any, in_place: bool) -> Tensor:
    """Added in rank order, so that all ranks get the same bits."""
    shape, dtype, device = kind
    message = [None, None] if grad is None or rows is None else [rows, grad.index_select(0, rows)]
    if in_place and grad is not None and rows is not None and grad.is_contiguous():
        total = grad.index_fill_(0, rows, 0)
    else:
        total = empty_rows(shape, dtype).zero_() if device == CPU else torch.zeros(shape, dtype=dtype, device=device)
    for their_rows, values in peers.route([message] * peers.size, device):
        if their_rows is not None and values is not None:
            total.index_add_(0, their_rows, values)
    return total
