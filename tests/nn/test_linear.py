"""Our matrix products against torch's, on any processor."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from heta_pyg.cache.rows import Rows
from heta_pyg.kernels import product
from heta_pyg.nn import linear as module
from heta_pyg.nn.linear import linear, linear_of_neighbors
from heta_pyg.sampling.blocks import Adjacency


@pytest.fixture(scope="module", autouse=True)
def on_the_kernel():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "LARGEST_WEIGHT", 2**18)
        patch.setattr(module, "WIDTH_STEP", 1)
        yield


def whole_numbers(*shape):
    """Their products are exact in float32, in any order."""
    return torch.randint(-3, 4, shape).float().requires_grad_()


def used_kernel(out):
    return isinstance(out.grad_fn, module._Linear._backward_cls)


WIDTHS = st.sampled_from([1, 12, 16, 48, 64, 77, 80, 128, 144])


@given(st.integers(1024, 9000), WIDTHS, WIDTHS, st.booleans(), st.booleans())
def test_values_and_gradients_equal_torch(rows, width, channels, with_bias, strided):
    torch.manual_seed(rows)
    leaves = [whole_numbers(rows, width + strided), whole_numbers(channels, width), whole_numbers(channels)]
    x, leaves = leaves[0][:, :width], leaves[: 2 + with_bias]
    ours, theirs = linear(x, *leaves[1:]), F.linear(x, *leaves[1:])
    grad = whole_numbers(channels, rows).T if strided else whole_numbers(rows, channels)
    assert used_kernel(ours)
    assert_close(ours, theirs, rtol=0, atol=0)
    assert_close(torch.autograd.grad(ours, leaves, grad), torch.autograd.grad(theirs, leaves, grad), rtol=0, atol=0)


def test_gradients_of_gradients_equal_torch():
    torch.manual_seed(0)
    leaves = whole_numbers(1024, 16), whole_numbers(16, 16)

    def second(function):
        first = torch.autograd.grad(function(*leaves).square().sum(), leaves, create_graph=True)
        return torch.autograd.grad(sum(grad.sum() for grad in first), leaves)

    assert_close(second(linear), second(F.linear))


def test_autocast_and_wrong_widths_are_left_to_torch():
    with torch.autocast("cpu", torch.bfloat16):
        assert linear(whole_numbers(1024, 16), whole_numbers(16, 16)).dtype == torch.bfloat16
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        linear(whole_numbers(1024, 32), whole_numbers(16, 16))


@given(st.integers(1024, 3000), WIDTHS, WIDTHS, st.booleans())
def test_sums_that_are_projected_on_the_way_equal_torch(rows, width, channels, in_place):
    torch.manual_seed(rows)
    x, weight, grad = whole_numbers(50_000, width), whole_numbers(channels, width), whole_numbers(rows, channels)
    indptr = F.pad(torch.randint(4, (rows,)).cumsum(0), (1, 0))
    edges = Adjacency(indptr, torch.randint(len(x), (indptr[-1],)))
    stored = Rows(x.detach().numpy(), np.arange(len(x)), width, x.dtype, learned=True)
    ours = linear_of_neighbors(stored if in_place else x, edges, False, weight)
    theirs = torch.zeros(rows, width).index_add(0, edges.destinations(), x[edges.indices]) @ weight.T
    assert used_kernel(ours)
    ours.backward(grad)
    found = ours, stored.gradient().cpu() if in_place else x.grad, weight.grad
    assert_close(found, (theirs, *torch.autograd.grad(theirs, (x, weight), grad)), rtol=0, atol=0)


@pytest.mark.parametrize(("width", "channels"), [(128, 64), (256, 128)])
def test_gradients_that_are_mostly_zero_equal_torch(width, channels, monkeypatch):
    torch.manual_seed(0)
    leaves = whole_numbers(1500, width), whole_numbers(channels, width)
    grad, out = whole_numbers(1500, channels) * (torch.rand(1500, channels) < 0.25), linear(*leaves)
    grad[7, -1], grad[8] = float("nan"), 0
    for dense_kernel in ("_project", "_sum_outer_products"):
        monkeypatch.delattr(product, dense_kernel)
    expected = torch.autograd.grad(F.linear(*leaves), leaves, grad)
    assert_close(torch.autograd.grad(out, leaves, grad), expected, rtol=0, atol=0, equal_nan=True)
