import copy
import pickle

import pytest
import torch
import torch_geometric.nn as pyg
from hypothesis import given, settings
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch_geometric import EdgeIndex

from heta_pyg import HetaError, HeteroConv, fusion_report
from tests.dropin.twins import (
    AGGRS,
    CONVS,
    COUNTS,
    EDGE_CONVS,
    RELATIONS,
    WIDTH,
    assert_same,
    batch,
    cases,
    is_all_fused,
    leaves,
    loss_of,
    outcome,
    penalty_gradients,
    thin_gradients,
    twins,
    twins_of,
)

FUSED = [kind for kind in CONVS if kind not in ("sage with max", "sage with projection", "gin")]


@settings(max_examples=150)
@given(cases())
def test_outputs_and_gradients_equal_pygs(case):
    case.check()


@pytest.mark.parametrize("kind", FUSED)
@pytest.mark.parametrize("width", [WIDTH, -1])
def test_known_convs_pass_no_messages(kind, width, monkeypatch):
    pair = twins_of(kind, width=width)
    assert_same(pair, *batch())
    monkeypatch.setattr(type(pair[1].convs[RELATIONS[0]]), "propagate", None)
    assert_close(outcome(pair[1], *batch())[0], pair[1](*batch()))
    with pytest.raises(TypeError):
        pair[0](*batch())


def test_one_root_product_for_each_type_and_none_for_rows_without_edges():
    x, index = batch({name: 100 * count for name, count in COUNTS.items()})
    conv = twins_of("sage")[1]
    with torch.profiler.profile(with_flops=True) as profile:
        conv(x, index)
    flops = sum(event.flops for event in profile.events() if event.name in ("aten::mm", "aten::addmm"))
    rows = sum(map(len, x.values())) + sum(len(ends[1].unique()) for ends in index.values())
    assert flops == 2 * rows * WIDTH * WIDTH


def test_rows_with_no_gradient_take_no_part_in_the_backward_pass():
    theirs, ours = twins_of("sage")
    with torch.profiler.profile(with_flops=True) as profile:
        found = thin_gradients(ours)
    assert_close(found, thin_gradients(theirs))
    flops = sum(event.flops for event in profile.events() if event.name == "aten::mm")
    assert flops < 2 * 2 * 40_000 * WIDTH * WIDTH  # What the root term's two products would take alone.


def test_subclasses_and_hooks_run_as_they_are():
    class Doubled(pyg.SAGEConv):
        def message(self, x_j):
            return 2 * x_j

    convs = {relation: pyg.SAGEConv(WIDTH, WIDTH) for relation in RELATIONS}
    convs[RELATIONS[0]] = Doubled(WIDTH, WIDTH)
    convs[RELATIONS[1]].register_forward_hook(lambda module, args, out: out + 1)
    convs[RELATIONS[2]].lin_r.register_forward_pre_hook(lambda module, args: (3 * args[0],))
    convs[RELATIONS[3]].register_message_forward_hook(lambda module, args, out: -out)
    assert_same(twins(convs), *batch(ordered=True))


def test_arguments_are_shared_out_by_pygs_rules():
    class Recorder(torch.nn.Module):
        def forward(self, *args, **kwargs):
            self.seen = args, kwargs
            return torch.zeros(1)

    pair = twins({relation: Recorder() for relation in RELATIONS})
    for conv in pair:
        out = conv({"a": 1}, {"c": 2, RELATIONS[1]: 3}, tag_dict={RELATIONS[0]: 4, RELATIONS[4]: None, "b": 5})
        assert list(out) == ["a", "c"]
    expected, actual = ([getattr(conv.convs[relation], "seen", None) for relation in RELATIONS] for conv in pair)
    assert actual == expected


def test_keywords_edge_attributes_and_missing_relations():
    x, index = batch()
    weights = {relation: torch.rand(7, dtype=torch.float64) for relation in RELATIONS[:2]}
    assert_same(twins_of("graph"), x, index, weights)
    assert_same(twins_of("graph"), x, edge_index_dict=index, edge_weight_dict=weights)
    assert_same(twins_of("sage", "mean"), x, {relation: index[relation] for relation in RELATIONS[1:4]})
    pair = twins({r: pyg.GATConv(WIDTH, WIDTH, edge_dim=2, add_self_loops=False) for r in RELATIONS})
    assert_same(pair, x, index, edge_attr_dict={r: torch.rand(7, 2, dtype=torch.float64) for r in RELATIONS[:3]})
    assert twins_of("sage")[1](x, {}) == {}


def test_attention_weights_are_returned():
    x, index = batch()
    index = {relation: index[relation] for relation in RELATIONS[2:]}
    asked = dict.fromkeys(index, True)
    assert_close(*(conv(x, index, return_attention_weights_dict=asked) for conv in twins_of("gat", "mean")))


def test_odd_inputs():
    x, index = batch()
    pair = twins_of("sage")
    assert_same(pair, {name: rows.t().contiguous().t() for name, rows in x.items()}, index)
    assert_same(pair, {name: torch.stack([rows, -rows]) for name, rows in x.items()}, index)
    assert_same(pair, x, {relation: ends.t().contiguous().t() for relation, ends in index.items()})
    assert_same(pair, x, {r: EdgeIndex(ends, sparse_size=(COUNTS[r[0]], COUNTS[r[2]])) for r, ends in index.items()})
    assert_same(pair, {"b": x["b"]}, {RELATIONS[4]: index[RELATIONS[4]]})
    with torch.inference_mode():
        assert_close(pair[1](x, index), pair[0](x, index))


@pytest.mark.parametrize("kind", ["sage", "gat", "transformer"])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("wrong", [-(10**9), 9, 10**12])
def test_bad_ids_raise_pygs_error(kind, side, wrong):
    x, index = batch(ordered=True)
    index[RELATIONS[1]][side, 0 if wrong < 0 else -1] = wrong
    assert_same_error(twins_of(kind), x, index)


@pytest.mark.parametrize("kind", ["sage", "gat"])
@pytest.mark.parametrize("width", [WIDTH, -1])
def test_other_mistakes_raise_pygs_error(kind, width):
    x, index = batch()
    pair = twins_of(kind, width=width)
    assert_same(pair, x, index)
    assert_same_error(pair, {**x, "c": x["c"][:, :2]}, index)
    assert_same_error(pair, {**x, "c": x["c"].float()}, index)
    assert_same_error(pair, x, {**index, RELATIONS[0]: index[RELATIONS[0]].double()})
    assert_same_error(pair, x, {**index, RELATIONS[0]: index[RELATIONS[0]].t()})
    assert_same_error(pair, x, edge_index=index)
    assert_same_error(twins_of(kind, "nonsense"), x, index)
    assert_same_error(twins({RELATIONS[0]: pyg.SAGEConv(WIDTH, 1), RELATIONS[1]: CONVS[kind](WIDTH)}), x, index)


def assert_same_error(pair, *args, **kwargs):
    with pytest.raises(Exception) as expected:
        pair[0](*args, **kwargs)
    with pytest.raises(expected.type):
        pair[1](*args, **kwargs)


def test_constructor_refuses_and_warns_as_pygs():
    with pytest.raises(ValueError, match="add_self_loops"):
        HeteroConv({("a", "to", "b"): pyg.GATConv(WIDTH, WIDTH)})
    with pytest.warns(UserWarning, match="do not get updated"):
        HeteroConv({("a", "to", "b"): pyg.SAGEConv(WIDTH, WIDTH)})
    with pytest.raises(ValueError, match="not a process group"):
        HeteroConv({}, group="world")


@pytest.mark.parametrize("width", [WIDTH, -1])
def test_state_goes_both_ways(width):
    pair = theirs, ours = twins_of("sage", width=width)
    assert_same(pair, *batch())
    assert list(ours.state_dict()) == list(theirs.state_dict())
    assert repr(ours) == repr(theirs)
    for seed, (source, target) in enumerate((pair, pair[::-1]), 10):
        torch.manual_seed(seed)
        before = copy.deepcopy(source.state_dict())
        source.reset_parameters()
        assert not any(torch.equal(before[name], value) for name, value in source.state_dict().items())
        target.load_state_dict(source.state_dict())
        assert_same(pair, *batch())
    for clone in (copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert_same((theirs, clone), *batch())


@pytest.mark.parametrize("kind", EDGE_CONVS)
@pytest.mark.parametrize("ordered", [False, True])
def test_dropout_draws_as_pygs_in_one_process(kind, ordered):
    pair = twins({r: EDGE_CONVS[kind](dropout=0.5, add_self_loops=r[0] == r[2], fill_value=0) for r in RELATIONS})
    assert_same(pair, *batch(ordered=ordered))
    assert is_all_fused(pair[1])
    assert_same([conv.eval() for conv in pair], *batch())


@pytest.mark.parametrize("kind", EDGE_CONVS)
def test_edge_attributes_get_their_gradients(kind):
    pair = twins({r: EDGE_CONVS[kind](edge_dim=2, add_self_loops=r[0] == r[2], fill_value="mean") for r in RELATIONS})
    attributes, results = {r: torch.randn(7, 2, dtype=torch.float64) for r in RELATIONS}, []
    for conv in pair:
        own = leaves(attributes)
        results.append((outcome(conv, *batch(), own), [rows.grad for rows in own.values()]))
    assert_close(*results)
    assert is_all_fused(pair[1])


def test_the_report_says_why_a_conv_was_not_fused(monkeypatch):
    kinds = ["sage", "gin", "sage with max", "gat", "graph"]
    model = torch.nn.ModuleDict({"conv": twins({r: CONVS[k](WIDTH) for r, k in zip(RELATIONS, kinds, strict=True)})[1]})
    assert fusion_report(model) == {"conv": "it has not been called yet"}
    model.conv.convs[RELATIONS[3]].register_forward_hook(lambda *_: None)
    model.conv(*batch(), edge_weight_dict={RELATIONS[4]: torch.ones(7, dtype=torch.float64)})
    report = fusion_report(model)
    assert list(report) == [f"conv {':'.join(relation)}" for relation in RELATIONS]
    for how, words in zip(report.values(), ["fused", "GINConv", "aggr='max'", "hook", "edge_weight"], strict=True):
        assert words in how


@pytest.mark.parametrize(
    ("way", "edges", "how"), [("auto", 7, "small"), ("auto", 5000, "fused"), ("never", 7, "never")]
)
def test_small_calls_are_left_to_pyg(way, edges, how, monkeypatch):
    monkeypatch.setenv("HETA_FUSE", way)
    pair = twins_of("sage")
    assert_same(pair, *batch(edges=edges))
    assert all(how in each for each in fusion_report(pair[1]).values())


def test_a_wrong_switch_is_named(monkeypatch):
    monkeypatch.setenv("HETA_FUSE", "allways")
    with pytest.raises(HetaError, match=r"HETA_FUSE.*Did you mean 'always'"):
        twins_of("sage")[1](*batch())


@pytest.mark.parametrize("way", ["always", "never"])
def test_a_type_that_the_last_layer_dropped_is_named(way, monkeypatch):
    monkeypatch.setenv("HETA_FUSE", way)
    x, index = batch()
    with pytest.raises(HetaError, match=r"'b:to:a' needs the type 'b'.*ToUndirected"):
        twins_of("sage")[1]({"a": x["a"], "c": x["c"]}, index)


@pytest.mark.parametrize("aggr", AGGRS)
def test_outputs_may_be_changed_in_place(aggr):
    results = []
    for conv in twins_of("sage", aggr):
        x, index = batch()
        x = leaves(x)
        loss_of({name: rows.relu_() for name, rows in conv(x, index).items()}).backward()
        results.append([rows.grad for rows in x.values()])
    assert_close(*results)


def test_ids_overwritten_after_the_forward_pass_reach_no_kernel():
    theirs, ours = twins_of("sage")
    x, index = batch(ordered=True)
    expected, x = outcome(theirs, x, index)[1], leaves(x)
    loss = loss_of(ours(x, index))
    for ends in index.values():
        ends.fill_(10**12)
    loss.backward()
    assert_close({name: rows.grad for name, rows in x.items()}, expected)


@pytest.mark.parametrize("kind", CONVS)
def test_double_backward(kind):
    assert_close(*(penalty_gradients(conv, *batch(ordered=True)) for conv in twins_of(kind)))


@pytest.mark.parametrize("kind", ["sage", "gat", "transformer"])
def test_autocast(kind):
    x, index = batch(ordered=True)
    x = {name: rows.float() for name, rows in x.items()}
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(*(outcome(conv.float(), x, index) for conv in twins_of(kind)))


@pytest.mark.parametrize("kind", ["sage", "gat", "gin"])
def test_transforms(kind):
    x, index = batch(ordered=True)

    def derivatives(conv):
        def function(rows):
            return conv({**x, "b": rows}, index)["a"]

        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(x["b"], x["b"].cos()))).tangent
        vectorised = torch.autograd.functional.jacobian(function, x["b"], vectorize=True)
        return tangent, vectorised, torch.func.jacrev(function)(x["b"])

    assert_close(*map(derivatives, twins_of(kind)))


def test_compiles_as_one_graph():
    theirs, ours = twins_of("sage")
    ours.compile(backend="aot_eager", fullgraph=True)
    assert_same((theirs, ours), *batch())
