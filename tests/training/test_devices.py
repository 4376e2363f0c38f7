"""The accelerator path, on a stand-in device that keeps a GPU's rules, and on CUDA where there is one."""

import re

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

from heta_pyg import HGNN, fusion_report, train
from heta_pyg.dropin import terms
from heta_pyg.nn import projected
from scripts.benchmarks.graphs import mag_shaped, with_wide_features
from scripts.benchmarks.standin_traffic import step_costs
from tests.cache.test_embedding import check_against_sparse_adam
from tests.dropin import twins
from tests.support import graphs, layouts
from tests.support.graphs import QUICK, losses, result
from tests.support.oracle import SMALL, assert_same, trace_engine
from tests.support.processes import heta_outcome, run_heta, run_ranks
from tests.training.test_exactness import expected, trace_cases

CASES = [
    "rgcn, depth 2",
    "rgat, depth 2",
    "hgt, depth 2",
    "hgt, awkward",
    "rgat, one seed",
    "rows beside features",
    "OGB's fanout and dense Adam",
]
SLOW_CASES = ["many links, rgcn", "time, rgcn", "rgat, bags of words", "GATv2 and Transformer"]


def with_standin(function, *args):
    """Registering the device cannot be undone, so it happens only in a rank's own process."""
    from tests.support import standin_device  # noqa: F401

    return function(*args)


@pytest.fixture(params=["standin", "cuda"])
def on_device(request):
    def run(size, function, make_arguments):
        if request.param == "cuda" and torch.cuda.device_count() < size:
            pytest.skip(f"needs {size} CUDA device(s)")
        call = function, *make_arguments(request.param)
        return run_ranks(size, *((with_standin, *call) if request.param == "standin" else call))

    return run


@pytest.mark.parametrize(
    ("size", "spread"),
    [
        (1, {"cache_size": 3000}),
        (2, {"layout": "source", "cache_size": 0}),
        (2, {"layout": "meta"}),
        (2, {"parts": 1, "cache_size": 1500}),
    ],
)
def test_a_device_gives_plain_pygs_results(on_device, size, spread):
    cases = CASES + SLOW_CASES * (size == 1 or spread.get("layout") == "source")
    by_rank = on_device(size, trace_cases, lambda device: (cases, spread | {"device": device}))
    for case, traces in zip(cases, zip(*by_rank, strict=True), strict=True):
        assert_same(expected(case), traces, case)


def test_unknown_convs_run_on_a_device(on_device):
    (traces,) = on_device(1, trace_cases, lambda device: (["mixed convs"], {"device": device}))
    assert_same(expected("mixed convs"), traces, "mixed convs")


def test_each_task_and_sehgnn_run_on_a_device(on_device):
    cases = ["regression", "multi-label, balanced", "classification, balanced", "amounts of edges"]
    cases += ["many links, rgat", "many links, hgt", "links, no layers"]
    (traces,) = on_device(1, trace_cases, lambda device: (cases, {"device": device}))
    for case, trace in zip(cases, traces, strict=True):
        assert_same(expected(case), [trace], case)
    data, options = graphs.academic(), {"model": "sehgnn"}
    traces = on_device(2, trace_engine, lambda device: (data, options | {"device": device}))
    assert_same(trace_engine(data, options), traces, "sehgnn")


def test_shared_batch_statistics_run_on_a_device(on_device):
    data, options = layouts.small_mag240m(width=6), {"recipe": "mag240m-rgat"}
    traces = on_device(2, trace_engine, lambda device: (data, options | {"device": device}))
    assert_same(trace_engine(data, options), traces, "mag240m", tolerance=1e-7)


def test_a_checkpoint_has_the_dirty_cached_rows(on_device, graph, unbroken, tmp_path):
    command = "train", graph, "--out", tmp_path, "--resume", *QUICK
    on_device(2, run_heta, lambda device: (*command, "--max-steps", 4, "--device", device))
    on_device(1, run_heta, lambda device: (*command, "--max-steps", 7, "--device", device, "--cache-size", 2000))
    run_heta(*command, "--epochs", 3)
    assert losses(tmp_path) == pytest.approx(losses(unbroken), rel=1e-9)
    assert result(tmp_path)["test_accuracy"] == result(unbroken)["test_accuracy"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_cached_embeddings_equal_sparse_adam_on_a_device(on_device, ranks):
    on_device(ranks, check_against_sparse_adam, lambda device: (device,))


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.parametrize("model", ["rgcn", "rgat", "hgt"])
def test_bfloat16_on_the_device_path_is_close_to_float32(monkeypatch, tmp_path, model, device):
    """The stand-in has no autocast, so the CPU takes a device's path: plain tensors, and none of our kernels."""
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    for module in ("aggregate", "attend", "attention_convs"):
        monkeypatch.setattr(f"heta_pyg.nn.{module}.kernels_can_read", lambda x: False)
    run_layer = HGNN.run_layer
    monkeypatch.setattr(HGNN, "run_layer", lambda self, h, block: run_layer(self, {t: h[t][:] for t in h}, block))
    options = SMALL | {"model": model, "device": device, "cache_size": 3000, "max_steps": 3, "quiet": True}
    for precision in ("fp32", "bf16"):
        train(graphs.academic(), tmp_path / precision, **options | {"precision": precision})
    assert losses(tmp_path / "bf16") != losses(tmp_path / "fp32")
    assert losses(tmp_path / "bf16") == pytest.approx(losses(tmp_path / "fp32"), rel=0.03)


def costs_of_steps():
    data, half, wide = mag_shaped(0.1), mag_shaped(0.1), with_wide_features(0.1)
    half["paper"].x = half["paper"].x.half()
    costs = {"uncached": step_costs(data, {"cache_size": 0}, 2), "half": step_costs(half, {"cache_size": 0}, 2)}
    for model in ("rgcn", "rgat", "hgt"):
        costs[model] = step_costs(data, {"model": model, "cache_size": "50MB"}, 1)
        costs[model, "wide"] = step_costs(wide, {"model": model, "cache_size": "50MB"}, 2)
    return costs


def test_what_a_step_costs_a_device():
    (costs,) = run_ranks(1, costs_of_steps)
    assert costs["rgcn"]["bytes"] <= 0.6 * costs["uncached"]["bytes"]
    assert costs["half"]["bytes"] < 0.85 * costs["uncached"]["bytes"]
    for model, operations in (("rgcn", 200), ("rgat", 350), ("hgt", 600)):
        assert costs[model]["uploads"] <= 10
        assert 100 < costs[model]["operations"] <= operations
        assert costs[model, "wide"]["peak"] <= 1.5 * costs["rgcn", "wide"]["peak"]


def in_small_chunks(*arguments):
    projected.CHUNK_VALUES = 20
    return trace_cases(*arguments)


def test_rows_are_projected_in_chunks(on_device):
    (traces,) = on_device(1, in_small_chunks, lambda device: (["rgat, depth 2"], {"device": device}))
    assert_same(expected("rgat, depth 2"), traces, "rgat, depth 2")


def drop_in_layers(device, fuses):
    """A device's sums differ between ranks, which must still get the same gradients."""
    if fuses:  # A subclass of Tensor is left to PyG, and a real GPU's tensors are none.
        terms._is_dense = torch.is_tensor
    x, index = twins.batch(edges=60)
    moved, found = [{key: value.to(device) for key, value in each.items()} for each in (x, index)], []
    pairs = (twins.twins_of(kind) for kind in ("sage", "gat", "gatv2", "transformer with a gate", "gin"))
    for theirs, ours in (*pairs, twins.hgt_twins((list(twins.COUNTS), twins.RELATIONS))):
        outcome = tree_map_only(torch.Tensor, lambda t: t.detach().cpu(), twins.outcome(ours.to(device), *moved))
        assert_close(outcome, twins.outcome(theirs, x, index))
        assert twins.is_all_fused(ours) == (fuses and "GIN" not in str(fusion_report(ours)))
        found.append(outcome[2])
    return found


@pytest.mark.parametrize("fuses", [True, False])
def test_the_drop_in_on_a_device(fuses):
    first, second = run_ranks(2, with_standin, drop_in_layers, "standin", fuses, make_group=False)
    assert_close(first, second, rtol=0, atol=0)


def run_out_of_memory(graph, folder):
    from tests.support.standin_device import memory

    memory.capacity = 20_000
    with pytest.raises(torch.OutOfMemoryError) as caught:
        train(graph, folder / "a", device="standin", quiet=True)
    return caught.value.__notes__, heta_outcome("train", graph, "--out", folder / "b", "--device", "standin")


def test_running_out_of_memory_gets_a_remedy(graph, tmp_path):
    ((notes, (code, message)),) = run_ranks(1, run_out_of_memory, graph, tmp_path)
    assert "--batch-size" in notes[0]
    assert code == 1
    assert re.fullmatch(r"Error: Out of memory. standin out of memory.*--batch-size.*\n", message)
