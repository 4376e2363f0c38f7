"""The promise: losses, raw gradients, tables and inference equal plain PyG's, however a run is spread."""

import os
from functools import cache

import pytest
import torch

from heta_pyg.training import layer_wise
from tests.support import graphs, models
from tests.support.oracle import assert_same, trace_engine, trace_plain
from tests.support.processes import run_ranks


def featured():
    return graphs.academic(all_features=True)


def one_training_node():
    data = graphs.academic()
    data["paper"].train_mask = torch.arange(40) == 7
    return data


def one_subtree():
    data = graphs.academic()
    del data["paper", "cites", "paper"], data["field", "rev_has_topic", "paper"]
    return data


def nothing_into_the_target():
    data = one_subtree()
    del data["author", "writes", "paper"]
    return data


def many_classes():
    """More than the hidden values of all relations into the target, so that owners project in the source layout."""
    return graphs.add_task(graphs.academic(), "paper", torch.Generator().manual_seed(0), classes=30)


def amounts():
    return graphs.with_amounts(graphs.academic())


def sets():
    return graphs.with_sets(graphs.academic())


def bags_of_words():
    """One type's features are mostly zero, and another's so wide that they are projected first."""
    data, generator = graphs.academic(), torch.Generator().manual_seed(0)
    data["paper"].x = torch.randn(40, 150, generator=generator) * (torch.rand(40, 150, generator=generator) < 0.03)
    data["field"].x = torch.randn(9, 200, generator=generator) / 10
    return data


def sparse_relations():
    return graphs.add_task(graphs.knowledge(), "thing", torch.Generator().manual_seed(0))


def many_classes_of_things():
    return graphs.add_task(graphs.knowledge(), "thing", torch.Generator().manual_seed(0), classes=60)


def on_edges(y):
    data = graphs.with_edge_splits(graphs.academic(), graphs.WRITES)
    data[graphs.WRITES].y = y
    return data


def edge_classes():
    return on_edges(torch.arange(110) % 4)


def edge_amounts():
    return on_edges(torch.arange(110.0).sin())


def edge_sets():
    return on_edges((torch.arange(330.0).sin() > 0).view(110, 3).float())


WRITES, LINKS = (
    {"target": "writes", "negatives": 7, "dropout": 0.3},
    {"task": "links", "negatives": 20, "fanout": (3, 2)},
)
PAIRS = {
    **{f"links, {model}": (graphs.academic, WRITES | {"model": model}) for model in ("rgcn", "rgat", "hgt")},
    **{f"many links, {model}": (graphs.knowledge, LINKS | {"model": model}) for model in ("rgcn", "rgat", "hgt")},
    "links, no layers": (graphs.academic, WRITES | {"fanout": "none", "decoder": "dot", "learn": "paper"}),
    "many links, no layers": (graphs.knowledge, LINKS | {"fanout": "none", "decoder": "distmult"}),
    "links within a type": (graphs.academic, {"target": graphs.CITES, "fanout": (-1,), "model": models.sage_mean}),
    "classes of edges": (edge_classes, {"target": "writes"}),
    "amounts of edges": (edge_amounts, {"target": "writes", "fanout": (2,)}),
    "sets of edges": (edge_sets, {"target": "writes", "fanout": "none"}),
}
TIME = {"time_attr": "time", "eval": "full"}
TIMED = {
    **{f"time, {model}": (graphs.timed, TIME | {"model": model}) for model in ("rgcn", "rgat", "hgt")},
    "time, the last of three layers": (graphs.timed, TIME | {"fanout": (2, 2, 1), "temporal_strategy": "last"}),
    "time, rows beside features": (graphs.timed, TIME | {"fanout": (3,), "learn": "paper", "model": models.graph_max}),
}
FANOUTS = {1: (3,), 2: (3, 2), 3: (2, -1, 2)}
SPLITTABLE = {
    **{
        f"{model}, depth {depth}": (graphs.academic, {"model": model, "fanout": fanout})
        for model in ("rgcn", "rgat", "hgt")
        for depth, fanout in FANOUTS.items()
    },
    **{f"{model}, awkward": (graphs.awkward, {"model": model}) for model in ("rgcn", "rgat", "hgt")},
    **{f"{model}, one seed": (one_training_node, {"model": model}) for model in ("rgcn", "rgat", "hgt")},
    "hgt, gated first layer": (graphs.academic, {"model": "hgt", "embed_dim": 8}),
    "rgat, huge scores": (graphs.academic, {"model": models.rgat_huge_scores}),
    "hgt, huge scores": (graphs.academic, {"model": models.hgt_huge_scores}),
    "many classes": (many_classes, {}),
    "many classes, mean": (many_classes, {"model": models.sage_mean, "fanout": FANOUTS[3]}),
    "many classes, sparse relations": (many_classes_of_things, {"model": models.sage_mean, "hidden": 2}),
    "regression": (amounts, {}),
    "regression on the absolute error": (amounts, {"metric": "mae", "model": "rgat"}),
    "multi-label": (sets, {}),
    "multi-label, balanced": (sets, {"balance": True, "model": "hgt"}),
    "classification, balanced": (graphs.academic, {"balance": True}),
    **{f"{model}, bags of words": (bags_of_words, {"model": model}) for model in ("rgcn", "rgat", "hgt")},
    "GATv2 and Transformer": (bags_of_words, {"model": models.other_attention}),
    "all features": (featured, {}),
    "rows beside features": (featured, {"learn": ["paper", "field"]}),
    "rows beside half floats": (graphs.awkward, {"learn": "a.b", "model": "hgt"}),
    "one sub-metatree": (one_subtree, {}),
    "nothing into the target": (nothing_into_the_target, {}),
    "mean, with bias and root": (graphs.academic, {"model": models.sage_mean}),
    "mean, awkward": (graphs.awkward, {"model": models.sage_mean}),
    "max": (graphs.academic, {"model": models.graph_max}),
    "a function": (graphs.academic, {"model": models.gat_function}),
    "metapaths": (graphs.academic, {"metapaths": ["cites,writes", "rev_has_topic"]}),
    "deep metapaths": (
        graphs.academic,
        {
            "fanout": FANOUTS[3],
            "metapaths": ["writes,rev_writes,cites", "cites,rev_has_topic,has_topic", "cites,cites"],
        },
    ),
    "OGB's fanout and dense Adam": (graphs.academic, {"fanout_across": True, "dense_adam": True}),
    "sparse relations, mean": (sparse_relations, {"model": models.sage_mean}),
    "sparse relations, max": (sparse_relations, {"model": models.graph_max}),
    **PAIRS,
    **TIMED,
}
UNSPLITTABLE = {
    **{
        f"unfused, depth {d}": (graphs.academic, {"model": models.unfused_rgcn, "fanout": f})
        for d, f in FANOUTS.items()
    },
    "unfused, awkward": (graphs.awkward, {"model": models.unfused_rgcn}),
    "normalized, with self-loops": (graphs.academic, {"model": models.fused_but_whole}),
    "unfused, bags of words": (bags_of_words, {"model": models.unfused_rgcn}),
    "mixed convs": (graphs.academic, {"model": models.mixed}),
    "time, unfused": (graphs.timed, TIME | {"model": models.unfused_rgcn}),
    "many links, unfused": (graphs.knowledge, LINKS | {"model": models.unfused_rgcn}),
}
CASES = SPLITTABLE | UNSPLITTABLE
A_FEW = [
    "rgcn, depth 2",
    "rgat, depth 2",
    "hgt, depth 2",
    "rgat, one seed",
    "mean, awkward",
    "many classes, mean",
    "rows beside features",
    "OGB's fanout and dense Adam",
    "many links, rgcn",
    "links, no layers",
    "time, rgcn",
]


@cache
def expected(case):
    make, options = CASES[case]
    return trace_plain(make(), options)


def trace_cases(cases, spread, machines=False):
    if machines:
        os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    layer_wise.CHUNK_VALUES = 2500  # Several chunks for each type.
    return [trace_engine(CASES[case][0](), CASES[case][1] | spread) for case in cases]


def check(size, cases, spread, machines=False):
    by_rank = run_ranks(size, trace_cases, list(cases), spread, machines)
    for case, traces in zip(cases, zip(*by_rank, strict=True), strict=True):
        assert_same(expected(case), traces, case, 1e-6 if "huge" in case else 1e-9)


@pytest.mark.parametrize("case", CASES)
def test_one_process_equals_plain_pyg(case):
    make, options = CASES[case]
    assert_same(expected(case), [trace_engine(make(), options)], case, 1e-6 if "huge" in case else 1e-9)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("layout", ["meta", "source"])
def test_ranks_equal_plain_pyg(layout, size):
    # Pairs and times are slow to answer for, so each runs on two ranks in one layout and on three in the other.
    left_out = [*PAIRS, *TIMED][(size + (layout == "meta")) % 2 :: 2]
    cases = [case for case in (CASES if layout == "meta" else SPLITTABLE) if case not in left_out]
    check(size, cases, {"layout": layout})


@pytest.mark.parametrize(
    ("size", "spread", "machines"),
    [
        pytest.param(4, {"layout": "meta", "parts": 4}, True, id="a copy of the heaviest part"),
        pytest.param(5, {"layout": "meta", "parts": 2}, False, id="uneven teams"),
        pytest.param(4, {"layout": "source"}, True, id="four parts"),
        pytest.param(5, {"layout": "source"}, True, id="more parts than types"),
        pytest.param(5, {"layout": "source", "parts": 2}, False, id="two ranks a part and an idle one"),
        pytest.param(2, {"layout": "source", "parts": 1}, True, id="one part on two machines"),
        pytest.param(1, {"cache_size": 0}, False, id="an empty cache"),
        pytest.param(2, {"layout": "source", "cache_size": 3000}, False, id="a partial cache"),
        pytest.param(3, {"parts": 1, "cache_size": 2000}, False, id="a cache shared by a team"),
        pytest.param(3, {"layout": "meta", "parts": 2, "cache_size": "1MB"}, False, id="a full cache"),
    ],
)
def test_any_spread_equals_plain_pyg(size, spread, machines):
    check(size, A_FEW, spread, machines)
