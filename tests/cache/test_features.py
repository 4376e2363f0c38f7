import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch_geometric.data import HeteroData

from heta_pyg import CachedAdam, CachedEmbedding, FeatureCache, fetch_features
from heta_pyg.cache.shares import divide
from heta_pyg.cache.tiers import Tiers
from tests.support.graphs import QUICK, result


def cached_bytes(cache):
    return {entry["node_type"]: entry["bytes"] for entry in cache.report()}


@given(st.integers(0, 2000), st.lists(st.integers(0, 29), max_size=40), st.sampled_from([torch.float16, torch.float32]))
def test_fetched_rows_are_the_features_whatever_is_cached(size, ids, dtype):
    x, ids = torch.arange(150).view(30, 5).to(dtype), torch.tensor(ids, dtype=torch.int64)
    cache = FeatureCache({"a": x}, [{"a": torch.arange(0, 30, 3)}], size, "cpu")
    torch.testing.assert_close(fetch_features(cache, {"a": ids})["a"], x[ids], rtol=0, atol=0)
    assert cached_bytes(cache)["a"] == min(30, size // x[0].nbytes) * x[0].nbytes


@pytest.mark.parametrize(
    ("policy", "expected"), [("miss-penalty", (240, 360)), ("hotness", (400, 200)), ("none", (0, 0))]
)
def test_shares_follow_visits_times_penalty(policy, expected, monkeypatch):
    monkeypatch.setattr(Tiers, "miss_penalty", lambda tiers: {1: 1.0, 2: 3.0}[tiers.width])
    rows, visits = (
        {"a": torch.zeros(500, 1), "b": torch.zeros(500, 2)},
        {"a": torch.arange(400), "b": torch.arange(200)},
    )
    assert tuple(cached_bytes(FeatureCache(rows, [visits], 600, "cpu", policy)).values()) == expected


@given(st.floats(0, 100), st.lists(st.tuples(st.floats(0.1, 9), st.floats(0, 50)), min_size=1, max_size=5))
def test_what_a_type_cannot_use_is_passed_on(budget, types):
    weights, room = (dict(enumerate(values)) for values in zip(*types, strict=True))
    shares = divide(budget, weights, room)
    assert sum(shares.values()) == pytest.approx(min(budget, sum(room.values())), abs=1e-9)
    rates = [shares[name] / weights[name] for name in shares if shares[name] < room[name] - 1e-9]
    assert all(shares[name] <= room[name] for name in shares)
    assert rates == pytest.approx(rates[:1] * len(rates), abs=1e-9)


def test_a_loaders_batch_gets_features_and_learned_rows():
    batch, x, plain = HeteroData(), torch.randn(50, 4), nn.Embedding(50, 4)
    batch["paper"].n_id, batch["author"].n_id = torch.tensor([7, 3]), torch.tensor([40, 41])
    table = CachedEmbedding(plain, device="cpu")
    cache = FeatureCache({"paper": x, "author": table}, [batch], size=2 * 16 + 2 * 48, device="cpu")
    rows = fetch_features(cache, batch)
    torch.testing.assert_close(rows, {"paper": x[[7, 3]], "author": plain.weight[[40, 41]]})
    assert [(entry["hit_rate"], entry["penalty"] > 0) for entry in cache.report()] == [(1, True), (1, True)]
    rows["author"].sum().backward()
    CachedAdam(table).step()
    assert (table.weight != plain.weight).any(1).nonzero().flatten().tolist() == [40, 41]


def test_a_run_reports_its_cache(heta, graph, tmp_path):
    out = heta("train", graph, "--out", tmp_path, "--epochs", 2, "--cache-size", 3000, *QUICK).out
    cache = result(tmp_path)["cache"]
    assert {entry["node_type"] for entry in cache} == {"paper", "author", "institution", "field"}
    assert 2500 < sum(entry["bytes"] for entry in cache) <= 3000
    assert any(0 < entry["hit_rate"] < 1 for entry in cache)
    assert "hit rate" in out
