"""The accelerator path, on a stand-in device that keeps a GPU's rules, and on CUDA where there is one."""

import pytest
import torch

from heta_pyg import HGNN, Engine, train
from scripts.benchmarks.graphs import mag_shaped
from tests.cache.test_embedding import check_against_sparse_adam
from tests.support import graphs, layouts
from tests.support.graphs import QUICK, losses, result
from tests.support.oracle import SMALL, assert_same, trace_engine
from tests.support.processes import run_heta, run_ranks
from tests.training.test_exactness import expected, trace_cases

CASES = [
    "rgcn, depth 2",
    "rgat, depth 2",
    "hgt, depth 2",
    "hgt, awkward",
    "rgat, one seed",
    "rows beside features",
    "OGB's fanout and dense Adam",
    "many links, rgcn",
    "time, rgcn",
]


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
    by_rank = on_device(size, trace_cases, lambda device: (CASES, spread | {"device": device}))
    for case, traces in zip(CASES, zip(*by_rank, strict=True), strict=True):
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
    for module in ("aggregate", "attend"):
        monkeypatch.setattr(f"heta_pyg.nn.{module}.kernels_can_read", lambda x: False)
    run_layer = HGNN.run_layer
    monkeypatch.setattr(HGNN, "run_layer", lambda self, h, block: run_layer(self, {t: h[t][:] for t in h}, block))
    options = SMALL | {"model": model, "device": device, "cache_size": 3000, "max_steps": 3, "quiet": True}
    for precision in ("fp32", "bf16"):
        train(graphs.academic(), tmp_path / precision, **options | {"precision": precision})
    assert losses(tmp_path / "bf16") != losses(tmp_path / "fp32")
    assert losses(tmp_path / "bf16") == pytest.approx(losses(tmp_path / "fp32"), rel=0.03)


def bytes_across(half):
    from tests.support.standin_device import copied

    data, counts = mag_shaped(0.1), []
    data["paper"].x = data["paper"].x.half() if half else data["paper"].x
    for size in (0,) if half else (0, "50MB"):
        with Engine(data, device="standin", batch_size=256, cache_size=size) as engine:
            copied.clear()
            for _, batch in zip(range(3), engine.batches(0), strict=False):
                engine.backward(engine.model(batch).sum())
                engine.update_tables(batch)
            counts.append(copied.total())
    return counts


def test_a_cache_and_half_precision_features_spare_host_device_traffic():
    ((uncached, cached),), ((half,),) = (run_ranks(1, bytes_across, half) for half in (False, True))
    assert cached <= 0.6 * uncached
    assert half < 0.85 * uncached
