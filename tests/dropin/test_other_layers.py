"""`to_hetero` and `HGTConv` beyond the property test, which covers their results and gradients."""

import copy
import pickle

import pytest
import torch
import torch_geometric.nn as pyg
from torch import nn
from torch.testing import assert_close

from heta_pyg import HetaError, HGTConv, fusion_report, to_hetero
from tests.dropin.twins import (
    COUNTS,
    RELATIONS,
    WIDTH,
    Homogeneous,
    assert_same,
    batch,
    hgt_twins,
    is_all_fused,
    outcome,
    penalty_gradients,
    traced_twins,
)

METADATA = list(COUNTS), RELATIONS
MODELS = {
    "sage": lambda: pyg.GraphSAGE(WIDTH, WIDTH, 2, dropout=0.5, norm="batch_norm", jk="cat"),
    "gat": lambda: pyg.GAT(WIDTH, WIDTH, 2, v2=True, heads=2, add_self_loops=False),
}


@pytest.mark.parametrize("name", MODELS)
def test_pygs_own_models_are_traced_and_fused(name):
    pair = traced_twins(MODELS[name](), METADATA)
    assert_same(pair, *batch())
    assert is_all_fused(pair[1])


class WithAttributes(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = pyg.GATConv(WIDTH, WIDTH, edge_dim=2, add_self_loops=False)

    def forward(self, x, edge_index, edge_attr):
        return self.conv(self.conv(x, edge_index, edge_attr * 2), edge_index, edge_attr=edge_attr)


def test_a_conv_called_twice_with_edge_attributes():
    pair = traced_twins(WithAttributes(), METADATA, "mean")
    assert_same(pair, *batch(), {relation: torch.randn(7, 2, dtype=torch.float64) for relation in RELATIONS})
    assert is_all_fused(pair[1])


@pytest.mark.parametrize("layer", ["traced", "hgt"])
def test_lazy_sizes_are_drawn_as_pygs(layer):
    results = []
    for convert, hgt in ((pyg.to_hetero, pyg.HGTConv), (to_hetero, HGTConv)):
        torch.manual_seed(0)
        model = convert(pyg.GraphSAGE(-1, 3, 2), METADATA) if layer == "traced" else hgt(-1, 6, METADATA, 2)
        results.append([outcome(model.double(), *batch()) for _ in range(2)])
    assert_close(*results)
    assert is_all_fused(model)


@pytest.mark.parametrize("way", ["always", "auto"])
@pytest.mark.parametrize("layer", ["traced", "hgt"])
def test_copies_and_second_derivatives(layer, way, monkeypatch):
    monkeypatch.setenv("HETA_FUSE", way)
    theirs, ours = traced_twins(Homogeneous(["gatv2"]), METADATA, "mean") if layer == "traced" else hgt_twins(METADATA)
    assert_same((theirs, copy.deepcopy(ours)), *batch())
    if layer == "hgt":  # PyG's traced models cannot be unpickled either.
        assert_same((theirs, pickle.loads(pickle.dumps(ours))), *batch())
    for model in (theirs, ours):
        model.zero_grad()
    assert_close(*(penalty_gradients(model, *batch()) for model in (theirs, ours)))


def test_a_traced_model_compiles_as_one_graph():
    theirs, ours = traced_twins(Homogeneous(["sage"]), METADATA)
    assert_close(torch.compile(ours, backend="aot_eager", fullgraph=True)(*batch()), theirs(*batch()))


def test_hgt_with_some_relations_another_width_and_another_order():
    pair = hgt_twins(METADATA, width=6)
    x, index = batch()
    assert_same(pair, x, {relation: index[relation] for relation in RELATIONS[1:4]})
    assert is_all_fused(pair[1])
    assert_same(pair, x, dict(reversed(index.items())))
    assert "in that order" in fusion_report(pair[1])["HGTConv"]


def test_hgt_names_an_absent_type():
    x, index = batch()
    with pytest.raises(HetaError, match="needs the type 'c'"):
        hgt_twins(METADATA)[1]({"a": x["a"], "b": x["b"]}, index)
