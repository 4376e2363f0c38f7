"""Collectives that overlap with other work."""

import threading

import torch
import torch.distributed as dist

from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Ranks
from tests.support.processes import run_ranks


def swap_while_working():
    """No exchange can end before the work beside it has been done, so without overlap this would never end."""
    ranks, worked = Ranks(dist.group.WORLD), threading.Semaphore(0)
    route = ranks.route

    def after_the_work(*arguments):
        assert worked.acquire(timeout=20)
        return route(*arguments)

    ranks.route, exchanges = after_the_work, Exchanges(ranks)
    x = torch.tensor([2.0 + ranks.rank], requires_grad=True)
    wait = exchanges.start_route([[None if peer == ranks.rank else 10 * x] for peer in range(2)])
    square = x * x
    square.register_hook(lambda _: worked.release())
    worked.release()
    (theirs,) = wait()[1 - ranks.rank]
    (result,) = exchanges.finish(square * theirs)
    result.backward()
    return result.item(), x.grad.item()


def test_both_passes_work_while_their_messages_travel():
    # The whole loss is 10 (a * a * b + b * b * a), at a = 2 and b = 3.
    assert run_ranks(2, swap_while_working) == [(120, 210), (180, 160)]
