import json
import os
import shutil

import numpy as np
import pytest
import torch

from heta_pyg import load_part, partition
from tests.support import stores
from tests.support.graphs import QUICK, awkward, losses, result
from tests.support.processes import run_heta, run_ranks

SHAPE = ["--hidden", 8, "--embed-dim", 6, "--heads", 2, "--batch-size", 10, "--fanout", "3,2"]


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_stored_parts_equal_those_in_memory(tmp_path):
    data = awkward()
    _, parts = partition(data, 3, out=tmp_path / "parts")
    for number, part in enumerate(parts):
        stored = load_part(tmp_path / "parts", number)
        assert stored.num_nodes_dict == part.num_nodes_dict
        assert set(stored.edge_types) == set(part.edge_types)
        for relation in part.edge_types:
            assert sorted(stored[relation].edge_index.T.tolist()) == sorted(data[relation].edge_index.T.tolist())
        if "a.b" in part.node_types:
            torch.testing.assert_close(stored["a.b"].x, data["a.b"].x)
    for path in (tmp_path / "parts").glob("part-*/*"):
        assert np.load(path, mmap_mode="r").dtype == np.int32 or "indices" not in path.name


@pytest.mark.parametrize(("layout", "parts"), [("meta", 1), ("meta", 4), ("source", 2), ("source", 5)])
def test_one_rank_trains_on_any_partition_with_the_options_it_remembers(heta, graph, unbroken, tmp_path, layout, parts):
    heta("partition", graph, "--parts", parts, "--layout", layout, "--out", tmp_path / "parts", *SHAPE)
    before = contents(tmp_path / "parts")
    heta(
        "train",
        tmp_path / "parts",
        "--out",
        tmp_path / "run",
        "--epochs",
        3,
        "--precision",
        "fp64",
        "--cache-size",
        999,
    )
    assert losses(tmp_path / "run") == pytest.approx(losses(unbroken), rel=1e-9)
    assert contents(tmp_path / "parts") == before


def train_on_own_machine(folder, *options):
    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    machine = folder / f"machine-{os.environ['RANK']}"
    run_heta("train", machine / "parts", "--out", machine / "run", "--epochs", 3, *QUICK, *options)


@pytest.mark.parametrize(("layout", "count"), [("meta", 2), ("source", 4)])
def test_a_machine_needs_only_the_manifest_and_one_part(heta, graph, unbroken, tmp_path, layout, count):
    heta("partition", graph, "--parts", count, "--layout", layout, "--out", tmp_path / "parts", *SHAPE)
    for rank in range(count):
        part, parts = f"part-{count - 1 - rank}", tmp_path / f"machine-{rank}" / "parts"
        shutil.copytree(tmp_path / "parts" / part, parts / part)
        shutil.copy(tmp_path / "parts" / "manifest.json", parts)
    run_ranks(count, train_on_own_machine, tmp_path)
    run = tmp_path / "machine-0" / "run"
    assert losses(run) == pytest.approx(losses(unbroken), rel=1e-9)
    assert (result(run)["layout"], result(run)["test_accuracy"]) == (layout, result(unbroken)["test_accuracy"])


def test_a_partition_is_replaced_only_when_asked(heta, graph, tmp_path):
    command = "partition", graph, "--out", tmp_path / "parts"
    heta(*command, "--parts", 2)
    before = contents(tmp_path)
    assert "--overwrite" in heta(*command, "--parts", 3, code=1).err
    assert "holds a partition" in heta("train", graph, "--out", tmp_path / "parts", "--overwrite", code=1).err
    assert "is not a partition" in heta("partition", graph, "--out", tmp_path, "--parts", 2, "--overwrite", code=1).err
    assert contents(tmp_path) == before
    heta(*command, "--parts", 1, "--overwrite")
    assert sorted(path.name for path in tmp_path.glob("**/*") if path.is_dir()) == ["part-0", "parts"]


def test_a_failed_write_leaves_the_old_partition(heta, graph, tmp_path, monkeypatch):
    heta("partition", graph, "--out", tmp_path / "parts", "--parts", 2)
    before = contents(tmp_path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space" in heta("partition", graph, "--out", tmp_path / "parts", "--parts", 3, "--overwrite", code=1).err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("part-0/relation-2.indices.npy", lambda path: path.unlink(), "relation-2.indices.npy is missing"),
        ("part-0/type-0.features.npy", lambda path: os.truncate(path, 300), "features.npy is damaged or cut short"),
        ("part-0/relation-2.indices.npy", lambda path: np.save(path, np.load(path) + 999), "ids out of range"),
        ("part-0/relation-2.indptr.npy", lambda path: np.save(path, np.load(path)[::-1]), "offsets do not rise"),
        ("manifest.json", lambda path: os.truncate(path, 50), "manifest.json is damaged"),
        ("manifest.json", lambda p: p.write_text(json.dumps(json.loads(p.read_text()) | {"version": 99})), "Upgrade"),
    ],
)
def test_damage_is_named(heta, graph, tmp_path, name, damage, message):
    heta("partition", graph, "--out", tmp_path / "parts", "--parts", 1)
    damage(tmp_path / "parts" / name)
    assert message in heta("train", tmp_path / "parts", "--out", tmp_path / "run", code=1).err


def test_a_deeper_model_than_the_partition_holds_is_refused(heta, graph, tmp_path):
    heta("partition", graph, "--out", tmp_path / "parts", "--parts", 1, "--fanout", 5)
    outcome = heta("train", tmp_path / "parts", "--out", tmp_path / "run", "--fanout", "5,5", code=1)
    assert "Partition the graph again" in outcome.err


def test_damaged_ids_are_named(heta, tmp_path):
    heta("partition", stores.write(tmp_path, *stores.tables()), "--out", tmp_path / "parts", "--parts", 1)
    np.save(path := tmp_path / "parts/part-0/ids-0.offsets.npy", np.load(path) * 9)
    assert "ids-0.offsets.npy is damaged" in heta("train", tmp_path / "parts", "--out", tmp_path / "run", code=1).err
