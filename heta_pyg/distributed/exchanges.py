"""Collectives that gradients flow back through."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.distributed.ranks import CPU, Message, Ranks


class Exchanges:
    """The differentiable collectives of one forward pass.

    In the backward pass each tensor's gradient is the sum over the ranks that used it, or None if none did. That is
    right when the ranks' losses add up to the whole loss.

    Autograd skips what a rank's loss does not depend on, and a skipped collective would leave the others waiting.
    So a token runs through all the collectives, and `finish` ties it to the result: every rank then visits all of
    them, in the same order.
    """

    def __init__(self, ranks: Ranks, device: torch.device = CPU) -> None:
        self.ranks, self.device = ranks, device
        self._token: Tensor | None = None

    def gather(self, message: Message) -> list[Message]:
        """Every rank's message, by `all_gather`."""
        return self._connect([message] * self.ranks.size, self.ranks.gather(message, self.device))

    def route(self, messages: Sequence[Message]) -> list[Message]:
        """Send `messages[p]` to rank `p`, and return what each rank sent here."""
        return self._connect(messages, self.ranks.route(messages, self.device))

    def finish(self, *results: Tensor) -> list[Tensor]:
        """The same values. A backward pass from any of them runs the backward pass of every collective so far."""
        token, self._token = self._token, None
        return [result if token is None else result + token.to(result.dtype) for result in results]

    def _connect(self, sent: Sequence[Message], received: list[Message]) -> list[Message]:
        if self.ranks.size == 1 or not torch.is_grad_enabled():
            return received
        token = torch.zeros((), device=self.device, requires_grad=True) if self._token is None else self._token
        own = self.ranks.rank
        arrived = [None if p == own else tensor for p, message in enumerate(received) for tensor in message]
        self._token, *connected = _Connect.apply(self, arrived, token, *(t for message in sent for t in message))
        messages = _split(connected, self.ranks.size)
        messages[own] = received[own]
        return messages


class _Connect(torch.autograd.Function):
    """Makes the tensors that arrived depend on those that were sent. Backward hands each gradient to its sender."""

    @staticmethod
    def forward(ctx: Any, exchanges: Exchanges, arrived: Message, token: Tensor, *sent: Tensor | None) -> Any:
        ctx.ranks, ctx.device = exchanges.ranks, exchanges.device
        ctx.set_materialize_grads(False)
        return token.clone(), *arrived

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token_grad: Tensor | None, *grads: Tensor | None) -> Any:
        returned = ctx.ranks.route(_split(grads, ctx.ranks.size), ctx.device)
        wanted = zip((grad for message in returned for grad in message), ctx.needs_input_grad[3:], strict=True)
        return None, None, torch.zeros((), device=ctx.device), *(grad if needed else None for grad, needed in wanted)


def _split(tensors: Message, count: int) -> list[Message]:
    length = len(tensors) // count
    return [tensors[p * length : (p + 1) * length] for p in range(count)]
