import os

import numpy as np
import pytest
import torch

from heta_pyg.data.datasets import igb, read_benchmark
from tests.data.datasets.checks import assert_same_graph, is_mapped, refusal, undirected
from tests.data.reading import digest_of, task_of
from tests.support.layouts import small_igb, write_igb


@pytest.mark.parametrize("size", ["tiny", "small", "medium", "large", "full"])
def test_reads_every_size_and_both_label_sets(tmp_path, size):
    write_igb(data := small_igb(venues=size != "medium"), tmp_path, size)
    dataset = read_benchmark("igb-het", tmp_path)
    assert_same_graph(dataset, undirected(data))
    assert len(dataset.graph.edges) == (7 if size == "medium" else 11)
    assert all(map(is_mapped, dataset.graph.features.values()))
    assert all(is_mapped(ids) for edges in dataset.graph.edges.values() for piece in edges.pieces for ids in piece)
    assert (task_of(dataset).values.tolist(), task_of(dataset).outputs) == (data["paper"].y.tolist(), 19)
    assert (dataset.about["benchmark"], dataset.about["size"]) == ("igb-het", size)
    for name in ("igb-het:2983", f"igb-het:{size}:2983"):
        dataset = read_benchmark(name, tmp_path)
        assert (task_of(dataset).values.tolist(), task_of(dataset).outputs) == (data["paper"].y_2k.tolist(), 2983)


def test_the_seeded_split_is_announced_and_ignores_the_global_generator(tmp_path):
    write_igb(small_igb(), tmp_path)
    state = torch.get_rng_state()
    dataset = read_benchmark("igb-het", tmp_path)
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    assert digest_of(read_benchmark("igb-het", tmp_path)) == digest_of(dataset)
    assert [len(ids) for ids in task_of(dataset).splits.values()] == [240, 80, 80] and "60/20/20" in dataset.notes[0]
    assert sorted(np.concatenate(list(task_of(dataset).splits.values()))) == list(range(400))


def test_only_the_first_papers_of_full_are_labelled(tmp_path, monkeypatch):
    monkeypatch.setitem(igb._LABELLED_IN_FULL, "19", 300)
    write_igb(data := small_igb(), tmp_path, "full")
    dataset = read_benchmark("igb-het", tmp_path)
    assert task_of(dataset).values.tolist() == data["paper"].y[:300].tolist() + [-1] * 100
    assert sorted(np.concatenate(list(task_of(dataset).splits.values()))) == list(range(300))


def test_a_saved_split_is_used_and_must_be_whole(tmp_path):
    folder = write_igb(small_igb(), tmp_path)
    torch.save(torch.tensor([9, 3]), folder / "train_idx.pt")
    assert str(folder / "val_idx.pt") in refusal("igb-het", tmp_path)
    torch.save(torch.tensor([5]), folder / "val_idx.pt")
    dataset = read_benchmark("igb-het", tmp_path)
    assert [ids.tolist() for ids in task_of(dataset).splits.values()] == [[3, 9], [5], []] and not dataset.notes


def test_choosing_a_size(tmp_path, monkeypatch):
    write_igb(small_igb(), tmp_path, "tiny")
    write_igb(small_igb(venues=False), tmp_path, "large")
    assert "igb-het:tiny, igb-het:large" in refusal("igb-het", tmp_path)
    assert len(read_benchmark("igb-het:large", tmp_path).graph.edges) == 7
    assert "only tiny, large" in refusal("igb-het:small", tmp_path)
    assert "only tiny" in refusal("igb-het:large", tmp_path / "tiny")
    assert "Did you mean 'large'" in refusal("igb-het:larg", tmp_path)
    assert "at most one size" in refusal("igb-het:tiny:large", tmp_path)
    monkeypatch.chdir(tmp_path / "large")
    for root in (".", "processed", "processed/paper/.."):
        assert read_benchmark("igb-het", root).about["size"] == "large"


def test_a_folder_arranged_by_hand_needs_its_size_named(tmp_path):
    folder = write_igb(small_igb(), tmp_path, "large").rename(tmp_path / "igbh")
    assert "which size" in refusal("igb-het", folder)
    assert read_benchmark("igb-het:large", folder).graph.schema.nodes["paper"].count == 400


@pytest.mark.parametrize("name", ["paper/node_feat.npy", "author/node_feat.npy", "paper/node_label_19.npy"])
@pytest.mark.parametrize("whole_rows", [True, False])
def test_names_a_headerless_file_that_is_cut_short(tmp_path, name, whole_rows):
    path = write_igb(small_igb(), tmp_path, "full") / name
    row = 4 if "label" in name else 4096
    os.truncate(path, path.stat().st_size - (row if whole_rows else 3))
    assert refusal("igb-het", tmp_path).startswith(str(path))
