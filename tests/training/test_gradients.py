"""The sums of the weights' gradients, while the weights that have one change from step to step."""

import numpy as np
import pytest
import torch
import torch.distributed as dist

from heta_pyg.distributed.ranks import Ranks
from heta_pyg.training.gradients import GradientSums
from tests.support.processes import run_ranks

SHAPES = (3,), (2, 5), (), (700,)
# By step, rank and weight. Each pattern lasts some steps, so that the ranks come to expect it.
HAS_GRADIENT = np.random.default_rng(0).random((12, 3, len(SHAPES))) < 0.35
HAS_GRADIENT[5] = False
HAS_GRADIENT = HAS_GRADIENT.repeat([3, 1, 2, 4] * 3, axis=0)


def gradient(step, rank, place):
    values = np.random.default_rng([step, rank, place]).normal(size=SHAPES[place])
    return values if HAS_GRADIENT[step, rank, place] else None


def sum_each_step(groups, forgets=False):
    ranks, results = Ranks(dist.group.WORLD), []
    weights = [torch.nn.Parameter(torch.zeros(shape).double()) for shape in SHAPES]
    sums = GradientSums(ranks, groups)
    for step in range(len(HAS_GRADIENT)):
        sums = GradientSums(ranks, groups) if forgets else sums
        for place, weight in enumerate(weights):
            own = gradient(step, ranks.rank, place)
            weight.grad = None if own is None else torch.tensor(own)
        loss = sums.start(torch.tensor(step + ranks.rank / 4), weights)()
        results.append((loss, [None if weight.grad is None else weight.grad.tolist() for weight in weights]))
    return results


def with_and_without_memory(groups):
    return sum_each_step(groups), sum_each_step(groups, forgets=True)


@pytest.mark.parametrize("groups", [[[0, 1]], [[0, 1, 2]], [[0, 2], [1]], [[0], [1]]], ids=str)
def test_each_rank_gets_its_groups_sum_whatever_the_earlier_steps_were(groups):
    size = sum(map(len, groups))
    for rank, (results, as_if_resumed) in enumerate(run_ranks(size, with_and_without_memory, groups)):
        assert results == as_if_resumed
        (group,) = (group for group in groups if rank in group)
        for step, (loss, grads) in enumerate(results):
            assert loss == size * step + sum(range(size)) / 4
            for place, grad in enumerate(grads):
                terms = [term for peer in group if (term := gradient(step, peer, place)) is not None]
                assert (grad is None) == (not terms)
                np.testing.assert_allclose(grad or 0, sum(terms), atol=1e-12)


def start_before_the_other_rank():
    """From the third step on, rank 1 begins only once rank 0 has come back from `start`."""
    ranks, store = Ranks(dist.group.WORLD), dist.group.WORLD.get_group_store()
    weight, sums = torch.nn.Parameter(torch.zeros(1)), GradientSums(ranks, [[0, 1]])
    for step in range(4):
        weight.grad = torch.tensor([1.0 + ranks.rank])
        store.wait([f"started {step}"] if ranks.rank == 1 and step >= 2 else [])
        finish = sums.start(torch.tensor(0.0), [weight])
        store.set(f"started {step}", "")
        finish()
    return weight.grad.item()


def test_a_steady_rank_goes_on_without_waiting_for_the_others():
    assert run_ranks(2, start_before_the_other_rank) == [3, 3]
