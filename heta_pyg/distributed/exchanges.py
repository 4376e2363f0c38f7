"""Collectives that gradients flow back through."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from heta_pyg.distributed.ranks import CPU, Message, Ranks, room_for_gradients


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
        return self._arrived(self._sent([message] * self.ranks.size), self.ranks.gather(message, self.device))

    def route(self, messages: Sequence[Message]) -> list[Message]:
        """Send `messages[p]` to rank `p`, and return what each rank sent here."""
        return self._arrived(self._sent(messages), self.ranks.route(messages, self.device))

    def start_route(self, messages: Sequence[Message]) -> Callable[[], list[Message]]:
        """The same, once the result is called. What is computed until then overlaps with it, in both passes."""
        trip, wait = self._sent(messages, overlaps=True), self.ranks.start_route(messages, self.device)
        return lambda: self._arrived(trip, wait())

    def finish(self, *results: Tensor) -> list[Tensor]:
        """The same values. A backward pass from any of them runs the backward pass of every collective so far."""
        token, self._token = self._token, None
        return [result if token is None else result + token.to(result.dtype) for result in results]

    def _sent(self, messages: Sequence[Message], overlaps: bool = False) -> "_Trip | None":
        if self.ranks.size == 1 or not torch.is_grad_enabled():
            return None
        token = torch.zeros((), device=self.device, requires_grad=True) if self._token is None else self._token
        trip = _Trip(self.ranks, self.device, overlaps, messages)
        self._token = _Send.apply(trip, token, *(tensor for message in messages for tensor in message))
        return trip

    def _arrived(self, trip: "_Trip | None", received: list[Message]) -> list[Message]:
        if trip is None:
            return received
        trip.answers(received)
        own = self.ranks.rank
        arrived = [None if p == own else tensor for p, message in enumerate(received) for tensor in message]
        self._token, *connected = _Receive.apply(trip, arrived, self._token)
        messages = _split(connected, self.ranks.size)
        messages[own] = received[own]
        return messages


class _Trip:
    """The way back of one collective's gradients."""

    def __init__(self, ranks: Ranks, device: torch.device, overlaps: bool, sent: Sequence[Message]) -> None:
        self._ranks, self._device, self._overlaps = ranks, device, overlaps
        self._room_in, self._room_out = list(map(room_for_gradients, sent)), list[int]()
        self._waits: list[Callable[[], list[Message]]] = []

    def answers(self, received: Sequence[Message]) -> None:
        """The messages whose gradients it will carry."""
        self._room_out = list(map(room_for_gradients, received))

    def start(self, grads: Message) -> None:
        ranks, messages = self._ranks, _split(grads, self._ranks.size)
        if not self._overlaps:
            self._waits.append(partial(ranks.route, messages, self._device))
        elif self._device.type == "cpu":
            self._waits.append(ranks.start_within(messages, self._room_out, self._room_in))
        else:
            self._waits.append(ranks.start_route(messages, self._device))

    def finish(self) -> Message:
        return [grad for message in self._waits.pop()() for grad in message]


class _Send(torch.autograd.Function):
    """Autograd goes from the newest step to the oldest, so it comes here after all that was computed meanwhile."""

    @staticmethod
    def forward(ctx: Any, trip: _Trip, token: Tensor, *sent: Tensor | None) -> Tensor:
        ctx.trip = trip
        return token.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token_grad: Tensor) -> Any:
        wanted = zip(ctx.trip.finish(), ctx.needs_input_grad[2:], strict=True)
        return None, token_grad, *(grad if needed else None for grad, needed in wanted)


class _Receive(torch.autograd.Function):
    """Makes the tensors that arrived depend, through the token, on those that were sent."""

    @staticmethod
    def forward(ctx: Any, trip: _Trip, arrived: Message, token: Tensor) -> Any:
        ctx.trip, ctx.device = trip, token.device
        ctx.set_materialize_grads(False)
        return token.clone(), *arrived

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token_grad: Tensor | None, *grads: Tensor | None) -> Any:
        ctx.trip.start(grads)
        return None, None, torch.zeros((), device=ctx.device)


def _split(tensors: Message, count: int) -> list[Message]:
    length = len(tensors) // count
    return [tensors[p * length : (p + 1) * length] for p in range(count)]
