"""Each task's scores are scikit-learn's on the written predictions, and stand beside the trivial answer's."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.dummy import DummyClassifier, DummyRegressor

import heta_pyg
from heta_pyg.data.heterodata import from_heterodata
from heta_pyg.tasks.metrics import standard_error
from tests.data.reading import task_of
from tests.support.graphs import result, saved, shoppers
from tests.support.processes import run_heta, run_ranks


def relabelled(label, users=300):
    data = shoppers(users)
    noise = torch.randn(users, generator=torch.Generator().manual_seed(1))
    data["user"].y = label(data["user"].y, noise)
    return data


def trained(data, folder, **options):
    """The result, and the rows of `heta predict --details` by split."""
    found = heta_pyg.train(data, folder / "run", quiet=True, **{"epochs": 12} | options)
    heta_pyg.predict(folder / "run", folder / "out.parquet", details=True)
    rows = pd.read_parquet(folder / "out.parquet")
    return found, {split: rows[rows.split == split] for split in ("train", "val", "test")}


def classification_scores(true, predicted, chances, classes):
    scores = {
        "accuracy": metrics.accuracy_score(true, predicted),
        "macro_f1": metrics.f1_score(true, predicted, average="macro"),
        "loss": metrics.log_loss(true, chances, labels=classes),
    }
    if len(classes) == 2:
        scores["roc_auc"] = metrics.roc_auc_score(true == classes[1], chances[:, 1])
        scores["average_precision"] = metrics.average_precision_score(true == classes[1], chances[:, 1])
    return scores


@pytest.mark.parametrize(
    ("label", "classes", "metric"),
    [
        (lambda kind, noise: (kind + (noise > 1)) % 3, [0, 1, 2], "accuracy"),
        (lambda kind, noise: (kind + noise > 1.5).long(), [0, 1], "roc_auc"),
        (lambda kind, noise: (kind + noise > 1.5) * 5.0 + 2, [2, 7], "roc_auc"),
        (lambda kind, noise: torch.where(noise > 1.1, kind * 10, 0), [0, 10, 20], "macro_f1"),
    ],
)
def test_classification(tmp_path, label, classes, metric):
    found, rows = trained(relabelled(label), tmp_path)
    columns = [f"p_{number}" for number in classes]
    assert list(rows["test"]) == ["id", "prediction", "probability", "split", "label", *columns]
    assert (found["task"], found["metric"]) == ("classification", metric)
    dummy = DummyClassifier().fit(rows["train"], rows["train"].label)
    for split, baseline in (("val", "val_baseline"), ("test", "baseline")):
        some = rows[split]
        expected = classification_scores(some.label, some.prediction, some[columns].to_numpy(), classes)
        assert found[split] == pytest.approx(expected, rel=1e-5)
        assert found[f"{split}_accuracy"] == found[split]["accuracy"]
        trivial = classification_scores(some.label, dummy.predict(some), dummy.predict_proba(some), classes)
        assert found[baseline] == pytest.approx(trivial)
        assert set(some.prediction) <= set(classes) and (some.probability == some[columns].max(axis=1)).all()


def test_roc_auc_of_several_classes_is_the_mean_of_each_against_the_rest(tmp_path):
    found, rows = trained(relabelled(lambda kind, noise: (kind + (noise > 1)) % 3), tmp_path, metric="ROC-AUC")
    chances = rows["test"][["p_0", "p_1", "p_2"]]
    assert found["test"]["roc_auc"] == pytest.approx(
        metrics.roc_auc_score(rows["test"].label, chances, multi_class="ovr")
    )


@pytest.mark.parametrize("metric", ["rmse", "mae"])
def test_regression_answers_in_the_users_units(tmp_path, metric):
    data = relabelled(lambda kind, noise: -4e6 + 3e6 * kind.double() + 3e5 * noise.exp())
    found, rows = trained(data, tmp_path, metric=metric, epochs=30)
    training, test = rows["train"].label, rows["test"]
    assert list(test) == ["id", "prediction", "split", "label"]
    assert test.label.tolist() == data["user"].y[4::5].tolist()

    def scores(for_squares, for_sizes):
        rmse = metrics.root_mean_squared_error(test.label, for_squares)
        mae, scale = metrics.mean_absolute_error(test.label, for_sizes), training.std(ddof=0)
        loss = mae / scale if metric == "mae" else (rmse / scale) ** 2
        return {"rmse": rmse, "mae": mae, "r2": metrics.r2_score(test.label, for_squares), "loss": loss}

    mean, median = (DummyRegressor(strategy=s).fit(training, training).predict(test) for s in ("mean", "median"))
    assert found["test"] == pytest.approx(scores(test.prediction, test.prediction))
    assert found["baseline"] == pytest.approx(scores(mean, median))
    assert (found["task"], found["metric"], found["test_accuracy"]) == ("regression", metric, None)
    assert found["test"]["r2"] > 0.8 and found["beats_baseline"] and test.prediction.min() < -3e6


def as_matrix(joined):
    return np.array([[str(number) in cell.split("|") for number in range(3)] for cell in joined])


def test_multilabel(tmp_path):
    data = relabelled(lambda kind, noise: torch.stack([kind == 0, kind + noise > 0.5, (kind == 1) & (noise > 0)], 1))
    found, rows = trained(data, tmp_path, metric="average_precision")
    test = rows["test"]
    true, predicted, chances = as_matrix(test.label), as_matrix(test.prediction), test[["p_0", "p_1", "p_2"]].to_numpy()
    assert (true == data["user"].y[4::5].numpy()).all() and (predicted == (chances > 0.5)).all()
    assert found["task"] == "multilabel"
    assert found["test"] == pytest.approx(
        {
            "average_precision": metrics.average_precision_score(true, chances),
            "micro_f1": metrics.f1_score(true, predicted, average="micro"),
            "macro_f1": metrics.f1_score(true, predicted, average="macro", zero_division=0),
            "accuracy": metrics.accuracy_score(true, predicted),
            "loss": metrics.log_loss(true.ravel(), chances.ravel()),
        },
        rel=1e-5,
    )


@given(st.integers(0, 1000), st.sampled_from(["micro_f1", "macro_f1", "accuracy"]))
def test_no_constant_set_of_classes_beats_the_trivial_one_on_the_training_labels(seed, metric):
    data, rng = shoppers(40), np.random.default_rng(seed)
    data["user"].y = rng.random((40, 3)) < rng.random(3)
    task = task_of(from_heterodata(data), task="multilabel")
    true = task.values[task.splits["train"]] == 1

    def score(on):
        constant = np.tile(on, (len(true), 1))
        if metric == "accuracy":
            return metrics.accuracy_score(true, constant)
        return metrics.f1_score(true, constant, average=metric[:5], zero_division=0)

    assert task.baseline("train")[metric] == pytest.approx(max(score(on) for on in np.ndindex(2, 2, 2)))


def test_the_jackknife_gives_a_means_standard_error():
    values = np.random.default_rng(0).normal(size=20)
    assert standard_error(lambda some: values[some].mean(), np.arange(20)) == pytest.approx(
        values.std(ddof=1) / 20**0.5
    )


@pytest.mark.parametrize(
    "label",
    [
        lambda kind, noise: (noise > 1.5).long(),
        lambda kind, noise: noise,
        lambda kind, noise: torch.stack([noise > 0, noise.roll(1) > 0], 1),
    ],
    ids=["classification", "regression", "multilabel"],
)
def test_a_model_of_noise_is_called_no_better_everywhere(heta, tmp_path, label):
    out = heta("train", saved(relabelled(label), tmp_path / "graph.pt"), "--out", tmp_path / "run", "--epochs", 10).out
    assert result(tmp_path / "run")["beats_baseline"] is False
    for text in (out, result(tmp_path / "run")["verdict"], (tmp_path / "run" / "report.html").read_text()):
        assert "The model is no better than the trivial answer" in text


def test_a_model_that_always_says_no_is_named_and_balance_mends_it(heta, tmp_path):
    path = saved(relabelled(lambda kind, noise: ((kind == 2) & (noise > 1)).long(), 1000), tmp_path / "graph.pt")
    plain = heta("train", path, "--out", tmp_path / "plain", "--epochs", 20).out
    assert "It gives all of them the one class '0'" in plain and "--balance" in plain
    assert result(tmp_path / "plain")["test_accuracy"] == result(tmp_path / "plain")["baseline"]["accuracy"] > 0.9
    assert "one class" not in heta("train", path, "--out", tmp_path / "balanced", "--epochs", 20, "--balance").out
    answers = heta_pyg.predict(tmp_path / "balanced").classes
    assert answers[torch.load(path, weights_only=False)["user"].y == 1].mean() > 0.6


@pytest.mark.parametrize(("metric", "sign"), [("accuracy", 1), ("macro_f1", 1), ("loss", -1)])
def test_the_metric_picks_the_best_model_and_the_loss_breaks_ties(tmp_path, metric, sign):
    found = heta_pyg.train(shoppers(), tmp_path, epochs=25, metric=metric, quiet=True)
    evaluations = json.loads((tmp_path / "checkpoint.json").read_text())["evaluations"]
    best = max(evaluations, key=lambda entry: (sign * entry["scores"][metric], -entry["scores"]["loss"]))
    assert (found["best_step"], found["val"]) == (best["step"], best["scores"])
    tied = [entry["step"] for entry in evaluations if entry["scores"][metric] == best["scores"][metric]]
    assert metric == "loss" or tied[0] < best["step"]


def test_a_metric_that_one_class_leaves_undefined_is_null(heta, tmp_path):
    data = relabelled(lambda kind, noise: (kind == 0).long())
    data["user"].val_mask &= data["user"].y == 0
    data["user"].test_mask &= data["user"].y == 0
    out = heta("train", saved(data, tmp_path / "graph.pt"), "--out", tmp_path / "run", "--epochs", 3).out
    assert "too alike for ROC-AUC, so their loss picks the best model" in out
    assert result(tmp_path / "run")["test"]["roc_auc"] is None
    assert "NaN" not in (tmp_path / "run" / "result.json").read_text()


def test_several_runs_give_the_mean_of_any_metric(heta, tmp_path):
    path = saved(relabelled(lambda kind, noise: 100.5 * kind), tmp_path / "graph.pt")
    out = heta("train", path, "--out", tmp_path / "runs", "--epochs", 3, "--runs", 2).out
    whole = result(tmp_path / "runs")
    errors = [run["test"]["rmse"] for run in whole["runs"]]
    assert (whole["test"]["rmse"], whole["test_std"]["rmse"]) == pytest.approx(
        (np.mean(errors), np.std(errors, ddof=1))
    )
    assert f"{np.mean(errors):.4f} ± " in out and f"trivial: {whole['baseline']['rmse']:.4f}" in out


def train_and_predict(path, folder):
    run_heta("train", path, "--out", folder, "--epochs", 4, "--precision", "fp64", "--weight-decay", 0.1)
    run_heta("predict", folder, "--out", folder / "out.csv", "--details")


def test_each_task_gives_the_same_scores_and_answers_from_a_partition_on_two_ranks(heta, tmp_path):
    labels = {
        "amounts": lambda kind, noise: kind + noise,
        "sets": lambda kind, noise: torch.stack([kind > 0, noise > 0], 1),
    }
    for name, label in labels.items():
        data = relabelled(label)
        del data["user"].train_mask, data["user"].val_mask, data["user"].test_mask
        path, one, two = saved(data, tmp_path / f"{name}.pt"), tmp_path / f"{name}-1", tmp_path / f"{name}-2"
        heta("partition", path, "--parts", 2, "--out", tmp_path / name)
        torch.testing.assert_close(
            heta_pyg.load_part(tmp_path / name, 0).to_dict().get("user", {}).get("y").double(), data["user"].y.double()
        )
        train_and_predict(path, one)
        run_ranks(2, train_and_predict, tmp_path / name, two)
        assert result(two)["test"] == pytest.approx(result(one)["test"], rel=1e-9)
        pd.testing.assert_frame_equal(pd.read_csv(two / "out.csv"), pd.read_csv(one / "out.csv"), rtol=1e-6)
