"""What an earlier release stored predicts and resumes with that release's numbers."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.releases.record import HERE, RUNS, STOPPED_AT
from tests.support.graphs import QUICK, losses, result
from tests.support.processes import run_heta, run_ranks


@pytest.fixture(params=sorted(HERE.glob("*-runs.tar.gz")), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_predicts(run, expected):
    run_heta("predict", run, "--out", "found.csv", "--overwrite")
    found, wanted = (pd.read_csv(path, dtype={"prediction": str}) for path in ("found.csv", expected))
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-6)


def assert_finished(run, expected):
    assert losses(run) == pytest.approx(losses(expected), rel=1e-9)
    assert result(run).keys() >= result(expected).keys()
    for name in ("parameters", "steps", "best_step", "val_accuracy", "test_accuracy"):
        assert result(run)[name] == result(expected)[name], name
    assert_predicts(run, expected / "finished.csv")


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_predicts_and_goes_on_as_it_would_have(stored, name):
    run, expected = Path("runs", name), Path("expected", name)
    assert len(losses(run)) == STOPPED_AT < len(losses(expected))
    assert_predicts(run, expected / "stopped.csv")
    run_heta("train", RUNS[name], "--out", run, "--resume")
    assert_finished(run, expected)


@pytest.mark.parametrize("name", ["odd-keys", "partition"])
def test_it_keeps_its_rules_once_this_release_has_written_to_it(stored, name):
    command = "train", stored / RUNS[name], "--out", stored / "runs" / name, "--resume"
    run_ranks(2, run_heta, *command, "--max-steps", 13)
    run_heta(*command, "--epochs", 10)
    assert_finished(Path("runs", name), Path("expected", name))


def test_a_run_that_kept_no_encodings_says_so_for_other_data_and_the_remedy_works(heta, stored):
    later = shutil.copytree("no-split", "later")
    pd.read_csv("later/users.csv")[::-1].to_csv("later/users.csv", index=False)
    command = "predict", "runs/no-split", "--data", later, "--out", "later.csv"
    assert "format version 1, or on its partitions, it has no encodings" in heta(*command, code=1).err
    assert "no encodings" in heta("train", later, "--from", "runs/no-split", "--out", "next", code=1).err
    heta("train", RUNS["no-split"], "--from", "runs/no-split", "--out", "next", "--epochs", 1, "--lr", 1e-12)
    assert_predicts("next", "expected/no-split/stopped.csv")
    heta("train", RUNS["no-split"], "--out", "runs/no-split", "--resume")
    heta(*command)
    expected = pd.read_csv("expected/no-split/finished.csv")[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv("later.csv"), expected)


def test_a_new_run_on_an_old_partition_has_that_partitions_split(stored):
    shape = "--hidden", 8, "--embed-dim", 4, "--batch-size", 40, "--precision", "fp64", "--device", "cpu"
    run_heta("train", "parts", "--out", "new", "--epochs", 10, *shape)
    assert losses(Path("new")) == pytest.approx(losses(Path("expected/partition")), rel=1e-9)


@pytest.mark.parametrize("model", ["rgcn", "rgat", "hgt"])
def test_each_models_weights_and_a_partition_with_cuts_still_open(heta, tmp_path, model):
    shutil.unpack_archive(HERE / "0.1.0-models.tar.gz", tmp_path, filter="data")
    heta("train", tmp_path / "parts", "--out", tmp_path / model, "--resume", "--epochs", 3)
    heta("train", tmp_path / "parts", "--out", tmp_path / "fresh", "--epochs", 3, "--model", model, *QUICK)
    assert losses(tmp_path / model) == pytest.approx(losses(tmp_path / "fresh"), rel=1e-5)
