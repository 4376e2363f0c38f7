import numpy as np
import pandas as pd
import pytest
from torch_geometric.data import HeteroData
from torch_geometric.datasets import HGBDataset

import heta_pyg
from heta_pyg.data.datasets import read_benchmark
from tests.data.datasets.checks import assert_same_graph, refusal, undirected
from tests.data.reading import digest_of, task_of
from tests.support.layouts import small_freebase, small_hgb, write_freebase, write_hgb


@pytest.fixture
def folder(tmp_path):
    return write_freebase(small_freebase(), tmp_path)


@pytest.mark.parametrize("nodes_in_order", [True, False])
def test_reads_what_pyg_reads(tmp_path, folder, nodes_in_order):
    if not nodes_in_order:
        (folder / "node.dat").write_text("".join((folder / "node.dat").read_text().splitlines(True)[::-1]))
    data = HGBDataset(str(tmp_path), "Freebase")[0]
    dataset = read_benchmark("freebase", tmp_path)

    assert_same_graph(dataset, undirected(data))
    assert len(dataset.graph.edges) == 64 and task_of(dataset).outputs == 7
    assert task_of(dataset).values.tolist() == data["book"].y.tolist()
    train, val, test = (ids.tolist() for ids in task_of(dataset).splits.values())
    assert sorted(train + val) == np.flatnonzero(data["book"].train_mask).tolist()
    assert test == np.flatnonzero(data["book"].test_mask).tolist()
    assert (len(train), len(val)) == (32, 8) and "20%" in dataset.notes[0]


@pytest.mark.parametrize(
    "change",
    [
        lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"no.", "n° é".encode("latin-1")),
        lambda text: text.replace(b"no.", "第\u2028".encode()),
        lambda text: b"\n" + text + b"\n\n",
    ],
)
def test_encodings_and_line_ends_change_nothing(folder, change):
    before = read_benchmark("freebase", folder)
    for path in folder.iterdir():
        path.write_bytes(change(path.read_bytes()))
    after = read_benchmark("freebase", folder)
    assert (digest_of(after), after.notes) == (digest_of(before), before.notes)


def test_a_last_row_without_a_line_break_is_kept_with_a_note(folder):
    digest = digest_of(read_benchmark("freebase", folder))
    (path := folder / "label.dat.test").write_text(path.read_text().rstrip("\n"))
    dataset = read_benchmark("freebase", folder)
    assert digest_of(dataset) == digest and str(path) in dataset.notes[0]


@pytest.mark.parametrize("name, lost", [("node.dat", 1), ("node.dat", 30), ("link.dat", 30), ("info.dat", 5)])
def test_names_a_table_that_lost_whole_lines(folder, name, lost):
    (path := folder / name).write_text("".join(path.read_text().splitlines(True)[:-lost]))
    assert str(path) in refusal("freebase", folder)


def test_names_the_info_file_of_another_hgb_dataset(folder):
    (folder / "info.dat").write_text('{"node.dat": {"node type": {"0": "paper"}}}')
    assert str(folder / "info.dat") in refusal("freebase", folder)


def test_freebase_has_two_names(folder):
    assert digest_of(read_benchmark("hgb:Freebase", folder)) == digest_of(read_benchmark("freebase", folder))


@pytest.mark.parametrize(
    ("name", "spell", "task"),
    [("acm", int, "classification"), ("dblp", str, "classification"), ("imdb", int, "multilabel")],
)
def test_the_sets_with_features_are_what_pyg_reads(tmp_path, name, spell, task):
    write_hgb(small_hgb(sets=task == "multilabel"), tmp_path, name, spell)
    data, dataset = HGBDataset(str(tmp_path), name)[0], read_benchmark(f"hgb:{name}", tmp_path)
    assert_same_graph(dataset, data)
    found = task_of(dataset)
    assert (found.name, found.values.tolist()) == (task, data["paper"].y.tolist())
    train, val, test = (ids.tolist() for ids in found.splits.values())
    assert sorted(train + val) == np.flatnonzero(data["paper"].train_mask).tolist() and len(val) == 8
    assert test == np.flatnonzero(data["paper"].test_mask).tolist()


def test_answers_come_under_the_files_own_ids_whichever_type_is_labelled(tmp_path):
    stores = small_hgb(sets=True).to_dict()
    data = HeteroData.from_dict({"term": stores.pop("term")} | stores)
    write_hgb(data, tmp_path, "imdb")
    heta_pyg.train("hgb:imdb", tmp_path / "run", root=tmp_path, epochs=1, quiet=True)
    heta_pyg.predict(tmp_path / "run", tmp_path / "out.parquet", details=True)
    rows = pd.read_parquet(tmp_path / "out.parquet")
    assert rows.id.tolist() == list(range(7, 57))
    assert rows.label.tolist() == ["|".join(map(str, np.flatnonzero(y))) for y in data["paper"].y]


def test_another_sets_folder_a_mistyped_name_and_unused_weights_are_named(tmp_path):
    folder = write_hgb(small_hgb(), tmp_path)
    assert "holds ACM, not DBLP" in refusal("hgb:dblp", folder)
    assert "Did you mean 'hgb:dblp'" in refusal("hgb:dbpl", folder)
    (folder / "link.dat").write_text((folder / "link.dat").read_text().replace("1.0", "0.5", 1))
    assert "weights in link.dat are not used" in read_benchmark("hgb:acm", folder).notes[-1]
