"""The public modules, used on their own."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from heta_pyg.models import RGCN
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch_geometric.nn import GATConv, GraphConv, HeteroConv, SAGEConv
from torch_geometric.utils import softmax

from heta_pyg import HGNN, AggAll, Engine, HetaError, ModelSpec, RelationShard, partition
from heta_pyg.cache.rows import Rows
from heta_pyg.kernels.attention import _STREAMED_VALUES
from heta_pyg.nn.attend import Attention
from heta_pyg.nn.fused import fuse
from heta_pyg.nn.softmax import Softmax
from heta_pyg.sampling.blocks import Adjacency
from tests.support import graphs, models
from tests.support.oracle import SMALL, gradients_of
from tests.support.processes import run_ranks

AGGREGATIONS = ["sum", "mean", "max", "min"]


def one_layer():
    torch.manual_seed(0)
    data = graphs.academic(all_features=True)
    x = {node_type: rows.double() for node_type, rows in data.x_dict.items()}
    return data, x, {r: SAGEConv((x[r[0]].shape[1], x[r[2]].shape[1]), 4).double() for r in data.edge_types}


def sharded_layer():
    results = []
    for aggr in AGGREGATIONS:
        data, x, convs = one_layer()
        own = data.edge_types[dist.get_rank() :: 2] if dist.get_rank() < 2 else []  # The third rank has nothing.
        partials = RelationShard({relation: convs[relation] for relation in own})(x, data.edge_index_dict)
        out = AggAll(data.edge_types, aggr)(partials)
        (out["paper"].square().sum() / dist.get_world_size()).backward()
        results.append(({t: rows.detach() for t, rows in out.items()}, {r: gradients_of(convs[r]) for r in own}))
    return results


def test_shards_and_agg_all_equal_heteroconv():
    for results in run_ranks(3, sharded_layer):
        for aggr, (out, gradients) in zip(AGGREGATIONS, results, strict=True):
            data, x, convs = one_layer()
            expected = HeteroConv(convs, aggr)(x, data.edge_index_dict)
            expected["paper"].square().sum().backward()
            assert_close(out, expected)
            assert_close(gradients, {relation: gradients_of(convs[relation]) for relation in gradients})


def test_a_part_is_what_a_shard_needs():
    data, _, convs = one_layer()
    _, parts = partition(data, 2, num_layers=1)
    shard = RelationShard(convs).float()
    partials = {r: out for part in parts for r, out in shard(part.x_dict, part.edge_index_dict).items()}
    expected = HeteroConv(convs)(data.x_dict, data.edge_index_dict)["paper"]
    assert_close(AggAll(data.edge_types)(partials)["paper"], expected)


@pytest.mark.parametrize("kernels", [True, False], ids=["kernels", "torch operations"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: SAGEConv((5, 3), 4),
        lambda: SAGEConv((5, 3), 4, aggr="sum", bias=False),
        lambda: GraphConv((5, 3), 4, aggr="mean"),
        lambda: GATConv((5, 3), 4, heads=3, add_self_loops=False, negative_slope=0.1),
        lambda: GATConv((5, 3), 4, heads=2, add_self_loops=False, concat=False, residual=True),
    ],
)
@pytest.mark.parametrize("empty_rows", [0, 2000])
def test_fused_convs_equal_pygs(make, kernels, empty_rows, monkeypatch):
    if not kernels:
        for module in ("aggregate", "attend"):
            monkeypatch.setattr(f"heta_pyg.nn.{module}.kernels_can_read", lambda x: False)
    torch.manual_seed(0)
    conv, x = make().double(), [torch.randn(size).double().requires_grad_() for size in ((9, 5), (4 + empty_rows, 3))]
    edges = Adjacency(torch.tensor([0, 3, *[3] * empty_rows, 3, 4, 9]), torch.randint(9, (9,)))
    assert (edges.few_filled_rows() is None) == (not empty_rows)
    outs = fuse(conv)(*x, edges), conv(tuple(x), torch.stack([edges.indices, edges.destinations()]))
    assert_close(*outs)
    assert_close(*(torch.autograd.grad(out.sin().sum(), [*x, *conv.parameters()]) for out in outs))


@given(
    heads=st.integers(1, 9),
    width=st.integers(1, 150),
    channels=st.sampled_from([1, 5, 16, 83]),
    count=st.sampled_from([1, 4, 300]),
    depth=st.sampled_from([0, 1, 7, 16]),
    in_pieces=st.booleans(),
    stored_type=st.sampled_from([np.float16, np.float32, np.float64]),
)
def test_the_attention_kernel_equals_torch_for_any_shape(heads, width, channels, count, depth, in_pieces, stored_type):
    torch.manual_seed(width)
    stored, ids = torch.randn(30, width + 3).numpy().astype(stored_type), np.arange(29, 9, -1)
    rows, x = Rows(stored, ids, width, torch.float64, learned=True), torch.tensor(stored[ids, :width]).double()
    indptr = F.pad(torch.randint(7 if count > 4 else 90, (count,)).cumsum(0), (1, 0))
    edges = Adjacency(indptr, torch.randint(20, (indptr[-1],)))
    shapes = (count, heads, depth), (heads, depth, width), (heads, channels, width), (count, heads), (heads, channels)
    query, key, value, offset, bias = inputs = [torch.randn(shape).double().requires_grad_() for shape in shapes]
    keep = torch.randint(3, (indptr[-1], heads)).double()
    attention = Attention(rows, edges, query, key, value, offset, 0.2, bias, keep=keep)
    actual = Softmax.unpack(attention.pack()).result() if in_pieces else attention.result()
    neighbors, owners = x.requires_grad_()[edges.indices], edges.destinations()
    scores = torch.einsum("ew,hdw,ehd->eh", neighbors, key, query[owners]) + offset[owners]
    weights = softmax(F.leaky_relu(scores, 0.2), owners) * keep
    messages = weights.unsqueeze(2) * (torch.einsum("ew,hcw->ehc", neighbors, value) + bias)
    expected = torch.zeros_like(actual).index_add(0, owners, messages)
    actual.sin().sum().backward()
    assert_close(actual, expected)
    found = [rows.gradient().cpu(), *(one.grad for one in inputs)]
    assert_close(found, list(torch.autograd.grad(expected.sin().sum(), [x, *inputs])))


@given(
    heads=st.integers(1, 9),
    channels=st.sampled_from([1, 5, 16, 32, 83]),
    count=st.sampled_from([0, 1, 4, 300]),
    depth=st.sampled_from([0, 1]),
    in_pieces=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_attention_over_projected_rows_equals_torch_for_any_shape(heads, channels, count, depth, in_pieces, dtype):
    torch.manual_seed(heads * channels)
    indptr = F.pad(torch.randint(7 if count > 4 else 90, (count,)).cumsum(0), (1, 0))
    edges = Adjacency(indptr, torch.randint(20, (indptr[-1],)))
    shapes = (23, heads * channels), (heads, depth, channels), (count, heads), (indptr[-1], heads)
    x, key, offset, of_edges = inputs = [(torch.randn(shape, dtype=dtype) / 3).requires_grad_() for shape in shapes]
    keep = torch.randint(3, (indptr[-1], heads), dtype=dtype)
    attention = Attention(x, edges, None, key, None, offset, 0.2, of_edges=of_edges, keep=keep)
    actual = Softmax.unpack(attention.pack()).result() if in_pieces else attention.result()
    values, owners = x.view(23, heads, channels)[edges.indices], edges.destinations()
    scores = torch.einsum("ehc,hdc->eh", values, key) + offset[owners] + of_edges
    weights = softmax(F.leaky_relu(scores, 0.2), owners, num_nodes=count) * keep
    expected = torch.zeros_like(actual).index_add(0, owners, weights.unsqueeze(2) * values)
    close = {"rtol": 1e-4, "atol": 1e-4} if dtype == torch.float32 else {}
    assert_close(actual, expected, **close)
    assert_close(*(torch.autograd.grad(out.sin().sum(), inputs) for out in (actual, expected)), **close)


@pytest.mark.parametrize("heads", [3, 4])
@pytest.mark.parametrize("with_queries", [False, True])
def test_attention_over_more_edges_than_the_cache_holds_equals_torch(heads, with_queries):
    torch.manual_seed(0)
    indptr = F.pad(torch.randint(20, (2000,)).cumsum(0), (1, 0))
    edges, depth = Adjacency(indptr, torch.randint(500, (indptr[-1],))), 2 if with_queries else 1
    assert len(edges.indices) * 128 > _STREAMED_VALUES
    shapes = (500, 128), (heads, depth, 128), (heads, 5, 128), (2000, heads), (2000, heads, depth)
    x, key, value, offset, query = inputs = [(torch.randn(shape).double() / 3).requires_grad_() for shape in shapes]
    query, inputs = (query, inputs) if with_queries else (None, inputs[:-1])
    actual, owners = Attention(x, edges, query, key, value, offset, 0.2).result(), edges.destinations()
    keys, values = (torch.einsum("nw,hcw->nhc", x, weight)[edges.indices] for weight in (key, value))
    scores = (keys * query[owners] if with_queries else keys).sum(2) + offset[owners]
    messages = softmax(F.leaky_relu(scores, 0.2), owners).unsqueeze(2) * values
    expected = torch.zeros_like(actual).index_add(0, owners, messages)
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(out.sin().sum(), inputs) for out in (actual, expected)))


@pytest.mark.parametrize("size", [0.01, 1, 30, 1e4])
def test_float32_attention_is_as_precise_as_float32(size):
    scores = size * torch.randn(2000, 1, generator=torch.Generator().manual_seed(0))
    edges, one = Adjacency(torch.arange(0, 2001, 10), torch.arange(2000)), torch.ones(1, 1, 1)
    found = Softmax.unpack(Attention(scores, edges, torch.ones(200, 1, 1), one, one, torch.zeros(200, 1)).pack())
    rows = scores.view(200, 10).double()
    expected = (rows - rows.amax(1, keepdim=True)).exp().sum(1)
    assert_close(found.denominator.flatten().double(), expected, rtol=5e-7, atol=0)


def test_only_known_and_untouched_convs_are_fused():
    hooked, inner = SAGEConv(2, 2), SAGEConv(2, 2)
    hooked.register_message_forward_hook(lambda *_: None)
    inner.lin_l.register_forward_hook(lambda *_: None)
    others = [models.UnknownSAGEConv(2, 2), SAGEConv(2, 2, aggr="max"), SAGEConv(2, 2, project=True), SAGEConv(-1, 2)]
    others += [GATConv(2, 2, aggr="mean"), GATConv(-1, 2), SAGEConv(2, 2, flow="target_to_source")]
    assert [fuse(conv) for conv in (hooked, inner, *others)] == [None] * 9


@pytest.mark.parametrize("model", ["rgcn", "rgat", "hgt"])
def test_built_in_models_never_call_pygs_message_passing(model, monkeypatch):
    with Engine(graphs.academic(), model=model, **SMALL) as engine:
        for module in engine.model.modules():
            if hasattr(module, "propagate"):
                monkeypatch.setattr(type(module), "forward", None)
        assert engine.model(next(engine.batches(0))).shape == (10, 4)


def test_a_models_own_dropout_still_follows_the_relu():
    seen = []

    class Watched(RGCN):
        def dropout(self, h, block, node_type, rate=None, name=""):
            seen.append(h.min().item())
            return super().dropout(h, block, node_type, rate, name)

    outputs = []
    for model in (Watched, RGCN):
        with Engine(graphs.academic(), model=model, **SMALL) as engine:
            outputs.append(engine.model(next(engine.batches(0))))
    assert min(seen) == 0
    assert_close(*outputs, rtol=0, atol=0)


def test_initial_weights_depend_on_the_seed_and_the_name_alone():
    def weights(relations, seed):
        return models.sage_mean(ModelSpec({"a": 3, "b": 3}, relations, "a", 2, seed=seed)).state_dict()

    one, other = ("a", "x", "a"), ("b", "y", "a")
    state = torch.get_rng_state()
    few, more, reseeded = weights((one,), 0), weights((other, one), 0), weights((one,), 1)
    assert all(torch.equal(few[name], more[name]) and not torch.equal(few[name], reseeded[name]) for name in few)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"conv": lambda _, sizes, width: GATConv(sizes, width)},
            "'author:affiliated_with:institution' adds self-loops",
        ),
        ({"conv": lambda _, sizes, width: SAGEConv(sizes, 3)}, r"returned the shape \[\d+, 3\].*8 channels"),
        ({"conv": lambda _, sizes, width: SAGEConv(sizes, width), "aggr": "summ"}, "Did you mean 'sum'"),
    ],
)
def test_mistakes_in_a_model_are_named(arguments, message):
    with (
        pytest.raises(HetaError, match=message),
        Engine(graphs.academic(), model=lambda s: HGNN(s, **arguments), **SMALL) as engine,
    ):
        engine.model(next(engine.batches(0)))
