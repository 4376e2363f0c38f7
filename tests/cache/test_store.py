"""Where a rank keeps its features."""

from types import SimpleNamespace

import numpy as np
import pytest

import heta_pyg
from heta_pyg import Engine, files
from tests.support import graphs


@pytest.mark.parametrize(
    ("free", "options", "stays_mapped"), [(2**40, {}, False), (16, {}, True), (2**40, {"cache_size": "1KB"}, True)]
)
def test_a_partitions_features_are_read_into_memory_if_small(free, options, stays_mapped, tmp_path, monkeypatch):
    data = graphs.academic()
    heta_pyg.partition(data, 1, out=tmp_path / "parts")
    monkeypatch.setattr(files, "CHUNK_BYTES", 256)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**40, available=free))
    with Engine(tmp_path / "parts", device="cpu", **options) as engine:
        held = engine.store.tiers["paper"].slow
        assert files.is_mapped_read_only(held) == stays_mapped
        np.testing.assert_array_equal(held, data["paper"].x)


def test_a_map_that_may_hold_unsaved_changes_is_left_alone(tmp_path):
    np.save(tmp_path / "x.npy", np.zeros((4, 2)))
    assert not files.is_mapped_read_only(np.asarray(np.load(tmp_path / "x.npy", mmap_mode="c")))
