"""Collectives that overlap with other work."""

import os
import time
import weakref

import torch
import torch.distributed as dist

from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.distributed.routes import ToOwners
from tests.support.processes import run_ranks


def swap_while_working():
    """In each pass rank 1 begins only once rank 0 has done the work beside its exchange, which needs the overlap."""
    ranks, store = Ranks(dist.group.WORLD), dist.group.WORLD.get_group_store()
    exchanges = Exchanges(ranks)
    x = torch.tensor([2.0 + ranks.rank], requires_grad=True)
    store.wait(["forward"] * ranks.rank)
    wait = exchanges.start_route([[None if peer == ranks.rank else 10 * x] for peer in range(2)])
    square = x * x
    square.register_hook(lambda _: store.set("backward", ""))
    store.set("forward", "")
    (theirs,) = wait()[1 - ranks.rank]
    (result,) = exchanges.finish(square * theirs)
    store.wait(["backward"] * ranks.rank)
    result.backward()
    return result.item(), x.grad.item()


def test_both_passes_work_while_their_messages_travel():
    # The whole loss is 10 (a * a * b + b * b * a), at a = 2 and b = 3.
    assert run_ranks(2, swap_while_working) == [(120, 210), (180, 160)]


def use_some_of_what_arrives():
    ranks = Ranks(dist.group.WORLD)
    exchanges = Exchanges(ranks)
    unused, odd = torch.ones(5, requires_grad=True), torch.ones(3, ranks.rank + 1).bfloat16().requires_grad_()
    message = [unused, torch.arange(3), None, odd]
    arrived = exchanges.start_route([[None] * 4 if peer == ranks.rank else message for peer in range(3)])()
    total = sum((ranks.rank + 1) * theirs.sum() for *_, theirs in arrived if theirs is not None)
    exchanges.finish(total)[0].backward()
    return unused.grad, odd.grad.tolist()


def test_gradients_come_back_whatever_their_size_and_none_for_what_nobody_used():
    expected = [(None, [[6 - number] * number] * 3) for number in (1, 2, 3)]
    assert run_ranks(3, use_some_of_what_arrives) == expected


def spread_from_a_late_owner():
    """Rank 1 owns the rows. On one machine it gives their values only once rank 0 has done its spare work."""
    ranks, store = Ranks(dist.group.WORLD), dist.group.WORLD.get_group_store()
    route = ToOwners(Exchanges(ranks), {("a", "to", "b"): [0]}, counts={}, own={})
    values, worked = {"b": torch.arange(3.0)} if ranks.rank else {}, []
    store.wait(["spare work"] * ranks.rank)
    spread = route.spread(values, ["b"], lambda: store.set("spare work", ""))
    os.environ["LOCAL_WORLD_SIZE"] = "1"
    route.spread(values, ["b"], lambda: worked.append("between machines"))
    return {key: rows.tolist() for key, rows in spread.items()}, worked


def test_a_local_rank_works_while_it_waits_for_the_queries():
    assert run_ranks(2, spread_from_a_late_owner) == [({"b": [0, 1, 2]}, []), ({}, [])]


def held_after_their_sums():
    ranks, sizes = Ranks(dist.group.WORLD), (10**6, 10)
    references = [weakref.ref(ranks.sum_(torch.ones(size))) for size in sizes]
    deadline = time.monotonic() + 30
    while references[0]() is not None and time.monotonic() < deadline:
        time.sleep(0.01)
    time.sleep(0.2)
    return [reference() is not None for reference in references]


def test_the_last_small_tensors_are_not_left_for_gloo_to_free_at_exit():
    assert run_ranks(3, held_after_their_sums) == [[False, True]] * 3
