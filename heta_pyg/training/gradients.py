"""Summing the gradients of the weights over the ranks."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import compress

import torch
from torch import Tensor, nn

from heta_pyg.distributed.ranks import Ranks


class GradientSums:
    """Gives each rank the sum over its group. A weight with no gradient on any rank of it keeps None, and is not sent.

    So the ranks must first tell each other which weights have one. Once two steps have agreed on that, the gradients
    leave without waiting for the answer. If it then differs they are all sent again, so that the order of the
    additions never depends on earlier steps, and a resumed run stays exact.
    """

    def __init__(self, ranks: Ranks, groups: Sequence[Sequence[int]]) -> None:
        self._ranks, self._groups = ranks, groups
        self._number = next(number for number, group in enumerate(groups) if ranks.rank in group)
        self._last_used: list[bool] = []
        self._is_steady = False

    def start(self, loss: Tensor, parameters: Iterable[nn.Parameter]) -> Callable[[], float]:
        """Call the result to finish, and to get the sum of all ranks' losses."""
        if all(len(group) == 1 for group in self._groups):
            wait_for_loss = self._start_facts(loss, [])
            return lambda: wait_for_loss()[0]
        weights = list(parameters)
        wait_for_facts = cache(self._start_facts(loss, weights))  # A sum may be finished only once.
        expected = self._last_used if self._is_steady else wait_for_facts()[1]
        wait_for_sum = self._start_sum(weights, expected)

        def finish() -> float:
            (whole_loss, used), total = wait_for_facts(), wait_for_sum()
            if used != expected:
                total = self._start_sum(weights, used)()
            _hand_out(total, list(compress(weights, used)))
            # Several groups never guess, as one might have to send again while another does not.
            self._is_steady = used == self._last_used and len(self._groups) == 1
            self._last_used = used
            return whole_loss

        return finish

    def _start_facts(self, loss: Tensor, weights: Sequence[nn.Parameter]) -> Callable[[], tuple[float, list[bool]]]:
        """The whole loss, and which weights have a gradient in this group. One message has a row for each group."""
        own = [loss.item(), *(weight.grad is not None for weight in weights)]
        facts = torch.zeros(len(self._groups), len(own), dtype=torch.float64)
        facts[self._number] = torch.tensor(own, dtype=torch.float64)
        wait = self._ranks.start_sum(facts)

        def finish() -> tuple[float, list[bool]]:
            wait()
            return facts[:, 0].sum().item(), facts[self._number, 1:].bool().tolist()

        return finish

    def _start_sum(self, weights: Sequence[nn.Parameter], used: Sequence[bool]) -> Callable[[], Tensor]:
        grads = [torch.zeros_like(w) if w.grad is None else w.grad.to_dense() for w in compress(weights, used)]
        own = torch.cat([weights[0].new_zeros(0), *(grad.flatten() for grad in grads)])
        if len(self._groups) == 1:
            return self._ranks.start_sum(own)
        group = self._groups[self._number]
        messages = self._ranks.route([[own if peer in group else None] for peer in range(self._ranks.size)], own.device)
        return lambda: torch.stack([sent for (sent,) in messages if sent is not None]).sum(0)


def _hand_out(total: Tensor, weights: Sequence[nn.Parameter]) -> None:
    for weight, grad in zip(weights, total.split([weight.numel() for weight in weights]), strict=True):
        weight.grad = grad.view_as(weight).to(weight.dtype)
