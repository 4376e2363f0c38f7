"""Where a rank keeps its features."""

from types import SimpleNamespace

import numpy as np
import pytest

import heta_pyg
from heta_pyg import Engine, files
from tests.support import graphs


@pytest.mark.parametrize("is_partition", [False, True])
@pytest.mark.parametrize(
    ("free", "options", "is_copied"), [(2**40, {}, True), (16, {}, False), (2**40, {"cache_size": "1KB"}, False)]
)
def test_mapped_features_are_read_into_memory_if_small(is_partition, free, options, is_copied, tmp_path, monkeypatch):
    data = graphs.academic()
    heta_pyg.partition(data, 1, out=tmp_path / "parts")
    path = tmp_path / "parts" if is_partition else graphs.saved(data, tmp_path / "graph.pt")
    monkeypatch.setattr(files, "CHUNK_BYTES", 256)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**40, available=free))
    with Engine(path, device="cpu", **options) as engine:
        held = engine.store.tiers["paper"].slow
        assert held.flags.writeable == is_copied
        np.testing.assert_array_equal(held, data["paper"].x)


def test_a_scripts_own_features_are_read_in_place():
    data = graphs.academic()
    with Engine(data, device="cpu") as engine:
        assert np.shares_memory(engine.store.tiers["paper"].slow, data["paper"].x.numpy())


def test_copying_a_map_keeps_its_unsaved_changes(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros((4, 2)))
    mapped, out = np.load(tmp_path / "x.npy", mmap_mode="c"), np.empty((4, 2))
    mapped += 1
    files.copy_and_unmap(out, mapped)
    assert out.min() == mapped.min() == 1
