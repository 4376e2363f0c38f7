"""Each check runs on real ranks that have only torchrun's variables. PyG in the same process is the oracle."""

import copy
import os
import pickle
import time
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
import torch_geometric.nn as pyg
from hypothesis import given, settings
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from heta_pyg import AggAll, HetaError, RelationShard, fusion_report
from heta_pyg.dropin import worth
from tests.dropin.twins import (
    CONVS,
    COUNTS,
    RELATIONS,
    WIDTH,
    Homogeneous,
    assert_same,
    batch,
    cases,
    gradients,
    hgt_twins,
    leaves,
    loss_of,
    outcome,
    penalty_gradients,
    thin_gradients,
    traced_twins,
    twins,
    twins_of,
)
from tests.support.processes import run_ranks


def rank():
    return int(os.environ["RANK"])


def relations_run(conv, *args):
    ran = []
    hooks = [conv.convs[r].register_forward_hook(lambda *_, r=r: ran.append(r)) for r in conv.convs.keys()]  # noqa: SIM118
    conv(*args)
    for hook in hooks:
        hook.remove()
    return ran


def check_cases(drawn):
    warnings.filterwarnings("error", "Every rank runs")
    for case in drawn:
        case.check()


@pytest.mark.parametrize("size", [2, 3])
def test_outputs_and_gradients_equal_pygs(size):
    drawn = []

    # Drawn here, since shrinking on each rank by itself would put them out of step.
    @settings(max_examples=50)
    @given(cases())
    def draw(case):
        drawn.append(case)

    draw()
    assert any(len(case.kinds) < size for case in drawn)
    assert len({case.layer for case in drawn}) == 4
    run_ranks(size, check_cases, drawn, make_group=False)


def placement():
    x, index = batch()
    index[RELATIONS[2]] = index[RELATIONS[2]].repeat(1, 50)
    conv, called = twins_of("sage")[1], []
    with nn.modules.module.register_module_forward_hook(lambda module, *_: called.append(module)):
        conv(x, index)
    assert [sum(isinstance(module, kind) for module in called) for kind in (RelationShard, AggAll)] == [1, 1]
    assert not dist.is_initialized()
    return relations_run(conv, x, index)


def test_each_relation_runs_once_and_work_is_balanced():
    heavy, *others = run_ranks(3, placement, make_group=False)
    assert heavy == [RELATIONS[2]]
    assert sorted(heavy + others[0] + others[1]) == sorted(RELATIONS)
    assert list(map(len, others)) == [2, 2]


class Model(nn.Module):
    def __init__(self, first, second):
        super().__init__()
        torch.manual_seed(2)
        self.table = nn.Embedding(6, WIDTH, dtype=torch.float64)
        self.first, self.second, self.head = first, second, nn.Linear(WIDTH, 3, dtype=torch.float64)

    def forward(self, x, index):
        h = self.first({**x, "b": self.table.weight * 2}, index)
        h = {name: F.dropout(rows.relu_(), 0.3, self.training) for name, rows in h.items()}
        return self.head(self.second(h, index)["b"])


def normed():
    return pyg.GINConv(nn.Sequential(nn.Linear(WIDTH, WIDTH, bias=False), nn.BatchNorm1d(WIDTH)))


def check_training():
    torch.manual_seed(0)
    shared = normed()
    first = twins(dict(zip(RELATIONS, [shared, normed(), CONVS["sage"](-1), shared, CONVS["gat"](-1)], strict=True)))
    first[1].convs[RELATIONS[3]] = first[1].convs[RELATIONS[0]]
    results = []
    for model in map(Model, first, twins_of("graph", "max")):
        torch.manual_seed(3)
        optimizer, history = torch.optim.AdamW(model.parameters(), 0.05, weight_decay=0.1), []
        for step in range(4):
            optimizer.zero_grad()
            for part in range(2):
                model(*batch(edges=5 + step, seed=2 * step + part)).square().mean().backward()
            history.append((nn.utils.clip_grad_norm_(model.parameters(), 0.5), copy.deepcopy(gradients(model))))
            optimizer.step()
        assert any(grad is None for grad in gradients(model).values())
        with torch.no_grad():
            results.append((history, model.eval()(*batch()), torch.rand(3), model.state_dict() if rank() == 1 else {}))
    assert_close(*results)


def check_draws():
    conv = twins(
        {r: pyg.GATConv(WIDTH, WIDTH, dropout=0.5 * (r == RELATIONS[0]), add_self_loops=False) for r in RELATIONS}
    )[1]
    first, second = conv(*batch(edges=30)), conv(*batch(edges=30))
    assert not torch.equal(first["a"], second["a"])
    return first["a"].detach(), torch.rand(3)


def check_lazy_weights():
    torch.manual_seed(0)
    # Without a root weight this conv has a lazy layer that it never calls.
    pair = twins({relation: pyg.TransformerConv(-1, WIDTH, root_weight=False) for relation in RELATIONS})
    for conv in pair:
        conv.convs[RELATIONS[0]].lin_key.bias.data.fill_(rank())  # PyG leaves it uninitialised until the first call.
    for _ in range(2):
        assert_close(*(outcome(conv, *batch())[:2] for conv in pair))
        assert is_sharded(pair[1])  # Also the first call, or a GPU's sums would let the ranks' weights part.
    assert len(relations_run(pair[1], *batch())) < len(RELATIONS)


def check_edge_attributes():
    x, index = batch()
    results = []
    for conv in twins_of("graph"):
        weights = leaves({relation: torch.linspace(1, 2, 7, dtype=torch.float64) for relation in RELATIONS[:4]})
        results.append((outcome(conv, x, index, edge_weight_dict=weights), [w.grad for w in weights.values()]))
    assert_close(*results)


def check_frozen_weights_and_hooks():
    results = []
    for conv in twins_of("sage"):
        conv.convs[RELATIONS[4]].requires_grad_(False)
        for parameter in (*conv.convs[RELATIONS[0]].parameters(), *conv.convs[RELATIONS[3]].parameters()):
            parameter.register_hook(lambda grad: grad.clamp(-0.1, 0.1))
        out = conv(*batch())
        assert not out["c"].requires_grad
        loss_of(out, ["a"]).backward()
        results.append(gradients(conv))
    assert_close(*results)


def check_autograd_features():
    x, index = batch(ordered=True)
    for kind, aggr in (("sage", "mean"), ("gat", "max"), ("transformer", "sum")):
        assert_close(*(penalty_gradients(conv, x, index) for conv in twins_of(kind, aggr)))
    results = []
    for conv in twins_of("sage"):
        rows = leaves(x)
        out = checkpoint(conv, checkpoint(conv, rows, index, use_reentrant=False), index, use_reentrant=False)
        for _ in range(2):
            loss_of(out).backward(retain_graph=True)
        jacobian = torch.func.jacrev(lambda b, conv=conv: conv({**x, "b": b}, index)["a"])(x["b"])
        results.append((gradients(conv), [tensor.grad for tensor in rows.values()], jacobian))
    assert_close(*results)


def check_copies_autocast_and_compile():
    theirs, ours = twins_of("sage", "cat")
    x, index = batch()
    compiled = copy.deepcopy(ours)
    compiled.compile(backend="aot_eager")
    for clone in (compiled, pickle.loads(pickle.dumps(ours))):
        assert_same((theirs, clone), x, index)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(*(conv.float()({t: rows.float() for t, rows in x.items()}, index) for conv in (theirs, ours)))


class Scaled(nn.Module):
    """Reads a tensor that is not its own."""

    def __init__(self):
        super().__init__()
        self.inner, self.outside = normed(), [torch.tensor(2.0, dtype=torch.float64, requires_grad=True)]

    def forward(self, x, edge_index):
        return self.inner(x, edge_index) * self.outside[0]


def check_convs_that_cannot_be_divided():
    x, index = batch()
    few = {relation: index[relation] for relation in RELATIONS[2:]}
    with pytest.warns(UserWarning, match="returns a tuple"):
        assert_close(
            *(conv(x, few, return_attention_weights_dict=dict.fromkeys(few, True)) for conv in twins_of("gat"))
        )
    pair = twins({RELATIONS[0]: Scaled(), RELATIONS[1]: normed()})
    with pytest.warns(UserWarning, match="neither its parameter"):
        assert_same(pair, x, index)
    assert_close(*((conv.convs[RELATIONS[0]].outside[0].grad, conv.state_dict()) for conv in pair))


def check_sparse_gradients_and_recurrent_weights():
    x, index = batch(ordered=True)
    assert_same(twins({relation: pyg.SAGEConv(WIDTH, WIDTH, aggr="lstm") for relation in RELATIONS}), x, index)
    results = []
    for conv in twins({relation: Lookup() for relation in RELATIONS}):
        loss_of(conv(index)).backward()
        results.append({name: grad.coalesce() for name, grad in gradients(conv).items()})
    assert_close(*results)


class Lookup(nn.Embedding):
    def __init__(self):
        super().__init__(9, WIDTH, sparse=True)

    def forward(self, edge_index):
        return super().forward(edge_index[0])


def is_sharded(conv):
    return all("sharded" in how for how in fusion_report(conv).values())


def check_thin_gradients():
    """A loss on a few rows of a large input, whose gradient then travels as those rows."""
    for kind in ("sage", "gatv2", "gin"):
        assert_close(*map(thin_gradients, twins_of(kind)))


def choices_on(latencies, calls, run=assert_same):
    """Whether each call is divided, if the link is found to have these latencies in turn and comparing is free."""
    found, measure, record = iter(latencies), worth._measure, worth.Worth.record
    worth._LINKS.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HETA_SHARD", "auto")
        patch.setattr(worth, "_measure", lambda peers: worth.Link(next(found), 0.0, measure(peers).sums_alike))
        patch.setattr(worth.Worth, "record", lambda self, work, seconds, sent, _: record(self, work, seconds, sent, 0))
        pair, seen = twins_of("gat"), []
        for seed in range(calls):
            run(pair, *batch(seed=seed))
            seen.append(is_sharded(pair[1]))
    return seen


def check_sharding_only_where_it_pays():
    assert choices_on([0.0], 4) == [True] * 4
    assert choices_on([1e9], 4) == [True, True, False, False]
    assert choices_on([1e9, 0.0], 8) == [True, True, False, False, False, False, True, True]
    os.environ["HETA_SHARD"] = "never"
    assert relations_run(twins_of("sage")[1], *batch(seed=rank())) == RELATIONS
    os.environ["HETA_SHARD"] = "always"


def check_checkpointing_while_the_choice_changes():
    def run(pair, x, index):
        for conv in pair:
            loss_of(checkpoint(conv, leaves(x), index, use_reentrant=False)).backward()
        assert_close(*map(gradients, pair))

    for way in ("always", "auto"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HETA_FUSE", way)
            assert choices_on([1e9], 4, run)[-2:] == [False, False]


def check_other_layers_are_sharded():
    metadata = list(COUNTS), RELATIONS
    torch.manual_seed(0)
    for pair in (hgt_twins(metadata), traced_twins(Homogeneous(["gatv2", "gin"]), metadata)):
        assert_same(pair, *batch())
        assert is_sharded(pair[1])


def whole_script():
    warnings.filterwarnings("error", "Every rank runs")
    check_training()
    check_lazy_weights()
    check_edge_attributes()
    check_frozen_weights_and_hooks()
    check_autograd_features()
    check_copies_autocast_and_compile()
    check_convs_that_cannot_be_divided()
    check_sparse_gradients_and_recurrent_weights()
    check_thin_gradients()
    check_sharding_only_where_it_pays()
    check_checkpointing_while_the_choice_changes()
    check_other_layers_are_sharded()
    return check_draws()


@pytest.mark.parametrize("size", [2, 3])
def test_the_rest_of_the_script_does_not_notice(size):
    first, *others = run_ranks(size, whole_script, make_group=False)
    for theirs in others:
        assert_close(theirs, first, rtol=0, atol=0)


def mistakes():
    pair = _, conv = twins_of("sage")
    x, index = batch()
    odd = rank() == 2
    swapped = {**x, "a": x["a"].flip(0)}
    rewired = {**index, RELATIONS[1]: index[RELATIONS[1]].flip(1)}
    for arguments in (batch(seed=1), (swapped, index), (x, rewired), batch(edges=3)):
        with pytest.raises(HetaError, match=r"Ranks 0 and 2 have different batches.*manual_seed"):
            conv(*(arguments if odd else (x, index)))
    with pytest.raises(HetaError, match="different relations"):
        conv(x, {} if odd else index)
    with pytest.raises(HetaError, match="different modes"), torch.set_grad_enabled(odd):
        conv(x, index)
    other = copy.deepcopy(conv)
    other.convs[RELATIONS[3]].lin_r.weight.data[1, 2] += 1e-5 * odd
    with pytest.raises(HetaError, match=r"different weights \(lin_r.weight.*manual_seed"):
        other(x, index)
    lazy = twins_of("sage", width=-1)[1]
    torch.manual_seed(int(odd))
    with pytest.raises(HetaError, match="different weights"):
        lazy(x, index)
    with pytest.raises(HetaError, match="different gradients"):
        (loss_of(conv(x, index)) * (1 + odd)).backward()
    loss = loss_of(conv(x, index))
    with pytest.raises(HetaError, match="same forward and backward calls"):
        conv(x, index) if odd else loss.backward()
    with pytest.raises((IndexError, HetaError), match="indices"):
        conv(x, {**index, RELATIONS[1]: index[RELATIONS[1]] + 100})
    # Rounding and NaN are no disagreement, and the ranks are still in step.
    conv({**x, "a": x["a"] * (1 + 1e-15 * odd), "b": x["b"] * torch.nan}, index)
    assert_same(pair, x, index)


def test_mistakes_stop_all_ranks():
    run_ranks(3, mistakes, make_group=False)


def one_rank_goes_on_alone(folder, leaves_at_once):
    os.environ["HETA_TIMEOUT"] = "60" if leaves_at_once else "4"
    conv, done = twins_of("sage")[1], folder / "done"
    conv(*batch())
    if rank() == 0:
        with pytest.raises(HetaError, match=r"lost contact.*HETA_TIMEOUT"):
            conv(*batch())
        done.touch()
    while not leaves_at_once and not done.exists():
        time.sleep(0.05)


@pytest.mark.parametrize("leaves_at_once", [True, False])
def test_a_rank_left_alone_stops(tmp_path, leaves_at_once):
    run_ranks(2, one_rank_goes_on_alone, tmp_path, leaves_at_once, make_group=False)


def with_own_group():
    assert len(relations_run(twins_of("sage")[1], *batch())) < len(RELATIONS)
    dist.init_process_group("gloo")
    pair = twins_of("sage")
    assert relations_run(pair[1], *batch(seed=rank())) == RELATIONS
    assert_same([nn.parallel.DistributedDataParallel(conv) for conv in pair], *batch(seed=rank()))

    group = dist.new_group([1, 2])
    if rank() > 0:
        theirs, ours = twins_of("sage", group=group)
        assert_same((theirs, ours), *batch())
        assert len(relations_run(copy.deepcopy(ours), *batch())) < len(RELATIONS)
        assert relations_run(pickle.loads(pickle.dumps(ours)), *batch()) == RELATIONS
    dist.barrier()
    dist.destroy_process_group()
    if rank() == 0:
        assert_same(twins_of("sage"), *batch())


def test_a_script_with_its_own_group_shards_only_when_asked():
    run_ranks(3, with_own_group, make_group=False)
