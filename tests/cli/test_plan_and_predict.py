import csv
import re
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

from heta_pyg import predict, train
from scripts.benchmarks.graphs import mag_shaped
from tests.support.graphs import QUICK, academic, result, saved, steps
from tests.support.processes import run_heta, run_ranks

_UNITS = {"kB": 1e3, "MB": 1e6}


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_plan_shows_both_layouts_and_writes_only_the_picture(heta, graph, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out = heta("plan", graph, "--parts", 2, "--picture", "plan.svg").out
    assert all(text in out for text in ("meta layout", "source layout", "chosen", "author:writes:paper", "memory"))
    assert [path.name for path in tmp_path.iterdir()] == ["plan.svg"]


@pytest.mark.parametrize("name", ["mag240m", "igb-het:full"])
def test_large_benchmarks_are_planned_without_their_files(heta, name):
    out = heta("plan", name, "--parts", 8).out
    assert "estimates from the published counts" in out
    assert "from ids" in out


@pytest.mark.parametrize(
    ("ranks", "options"),
    [
        (2, ["--layout", "source"]),
        (3, ["--layout", "source", "--model", "hgt"]),
        (2, ["--layout", "meta", "--model", "rgat"]),
        (3, ["--untied"]),
    ],
)
def test_the_plans_traffic_is_close_to_a_runs(heta, tmp_path, ranks, options):
    shape = saved(mag_shaped(0.01), tmp_path / "graph.pt"), "--batch-size", 128, *options
    number, unit = re.search(r"([\d.]+) (\w+) sent a step", heta("plan", *shape, "--ranks", ranks).out).groups()
    run_ranks(ranks, run_heta, "train", *shape, "--out", tmp_path / "run", "--max-steps", 3, "--no-eval")
    sent = np.mean([entry["bytes_sent"] for entry in steps(tmp_path / "run")])
    assert float(number) * _UNITS[unit] == pytest.approx(sent, rel=0.1)


def test_predictions_are_the_best_models_on_any_number_of_ranks(heta, graph, unbroken, tmp_path):
    assert result(unbroken)["best_step"] < result(unbroken)["steps"]
    heta("predict", unbroken, "--out", tmp_path / "one.csv", "--embeddings", tmp_path / "one.npy")
    rows, papers = read_csv(tmp_path / "one.csv"), torch.load(graph, weights_only=False)["paper"]
    right = torch.tensor([int(row["prediction"]) for row in rows]) == papers.y
    assert np.load(tmp_path / "one.npy").shape == (40, 8)
    assert [int(row["id"]) for row in rows] == list(range(40))
    assert right[papers.val_mask].double().mean() == result(unbroken)["val_accuracy"]
    assert right[papers.test_mask].double().mean() == result(unbroken)["test_accuracy"]

    run_ranks(
        3, run_heta, "predict", unbroken, "--out", tmp_path / "three.parquet", "--embeddings", tmp_path / "three.npy"
    )
    probabilities = pq.read_table(tmp_path / "three.parquet")["probability"].to_pylist()
    assert probabilities == pytest.approx([float(row["probability"]) for row in rows], rel=1e-6)
    np.testing.assert_allclose(np.load(tmp_path / "three.npy"), np.load(tmp_path / "one.npy"), rtol=1e-6)
    assert "already exists" in heta("predict", unbroken, "--out", tmp_path / "one.csv", code=1).err


def test_predict_finds_data_that_moved(heta, graph, tmp_path):
    heta("train", shutil.copy(graph, tmp_path / "old.pt"), "--out", tmp_path / "run", "--max-steps", 1, *QUICK)
    (tmp_path / "old.pt").unlink()
    command = "predict", tmp_path / "run", "--out", tmp_path / "out.csv"
    assert "--data" in heta(*command, code=1).err
    heta(*command, "--data", graph)
    assert "holds no run" in heta("predict", tmp_path, "--out", tmp_path / "other.csv", code=1).err


def test_a_small_graph_from_python_is_kept_for_predicting_and_a_large_one_is_asked_for(
    heta, graph, tmp_path, monkeypatch
):
    run, data = tmp_path / "run", academic(seed=1)
    train(data, run, max_steps=2, quiet=True)
    np.testing.assert_array_equal(predict(run).probabilities, predict(run, data=data).probabilities)
    monkeypatch.setattr("heta_pyg.training.run_folder.MAX_COPY_BYTES", 100)
    train(academic(), run, max_steps=2, overwrite=True, quiet=True)
    assert "Pass the same graph as --data" in heta("predict", run, "--out", tmp_path / "out.csv", code=1).err
    heta("predict", run, "--out", tmp_path / "out.csv", "--data", graph)


def test_an_untied_run_predicts_on_its_own_parts(heta, graph, tmp_path):
    run_ranks(2, run_heta, "train", graph, "--out", tmp_path / "run", "--epochs", 3, "--untied", *QUICK)
    heta("predict", tmp_path / "run", "--out", tmp_path / "out.csv")
    papers = torch.load(graph, weights_only=False)["paper"]
    right = torch.tensor([int(row["prediction"]) for row in read_csv(tmp_path / "out.csv")]) == papers.y
    assert right[papers.val_mask].double().mean() == result(tmp_path / "run")["val_accuracy"]


def test_tables_come_back_under_their_own_ids_and_labels_also_through_a_partition(heta, tmp_path):
    users = [(f"{number:03}" if number else "=NA", ["stays", "leaves"][number % 2]) for number in range(60)][::-1]
    (tmp_path / "users.csv").write_text("user,status\n" + "".join(f"{name},{label}\n" for name, label in users))
    (tmp_path / "orders.csv").write_text("user,sku\n" + "".join(f"{name},for-{label}\n" for name, label in users))
    (tmp_path / "graph.yaml").write_text(
        "nodes:\n  user: {file: users.csv, id: user, label: status}\nedges:\n"
        "  - {file: orders.csv, relation: bought, src: {type: user, column: user}, dst: {type: item, column: sku}}\n"
    )
    heta("partition", tmp_path / "graph.yaml", "--parts", 2, "--out", tmp_path / "parts")
    heta("train", tmp_path / "parts", "--out", tmp_path / "run", "--epochs", 20, "--tensorboard")
    heta("predict", tmp_path / "run", "--out", tmp_path / "out.parquet")
    table = pq.read_table(tmp_path / "out.parquet").to_pydict()
    assert list(zip(table["id"], table["prediction"], strict=True)) == users
    assert "ROC-AUC" in (tmp_path / "run" / "report.html").read_text()
    assert list((tmp_path / "run" / "tensorboard").iterdir())
