import runpy
import statistics

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from heta_pyg import Engine, train
from heta_pyg.data.datasets.published import published_counts
from heta_pyg.options import make_options
from heta_pyg.training.models import build_model
from tests.support import layouts
from tests.support.graphs import QUICK, academic, losses, result, saved
from tests.support.oracle import assert_same, plain_dropout, plain_layer, trace_engine, trace_plain
from tests.support.processes import ROOT, heta_outcome, run_python, run_ranks


@pytest.mark.parametrize(
    ("recipe", "dataset", "published"),
    [
        ("ogbn-mag-rgcn", "ogbn-mag", 154_366_772),
        ("mag240m-rgat", "mag240m", 12_255_385),
        ("mag240m-rsage", "mag240m", 12_234_905),
    ],
)
def test_recipes_have_the_published_number_of_parameters(recipe, dataset, published):
    options = make_options({"recipe": recipe})
    counts = published_counts(dataset, options.prepare)
    schema = counts.schema
    rows = sum(nodes.count for nodes in schema.nodes.values() if not nodes.width)
    assert (
        sum(weight.numel() for weight in build_model(schema, counts.roots, counts.outputs, options).parameters())
        + rows * options.embed_dim
        == published
    )


def test_the_ogbn_mag_recipe_steps_as_plain_pyg_with_dense_adam():
    options = {"recipe": "ogbn-mag-rgcn"}
    assert make_options(options).dense_adam
    assert_same(
        trace_plain(layouts.small_ogbn_mag(), options), [trace_engine(layouts.small_ogbn_mag(), options)], "recipe"
    )


def test_the_igbh_recipe_steps_as_plain_pyg():
    options = {"recipe": "igbh-rgat", "fanout": (3, 2, 2), "eval": "full"}
    assert_same(trace_plain(layouts.small_igb(), options), [trace_engine(layouts.small_igb(), options)], "recipe")


def mag240m_baseline(model, x, edges, batch=None):
    """The baseline's layer on all types' nodes as one matrix, with torch's own batch norm."""

    def normalised(norm, rows, counted):
        if not batch:
            return F.batch_norm(rows, norm.running_mean, norm.running_var, norm.weight, norm.bias)
        statistics = norm.running_mean, norm.running_var, norm.weight, norm.bias
        return rows.index_copy(0, counted, F.batch_norm(rows[counted], *statistics, training=True))

    def dropped(rows, *names):
        return plain_dropout(rows, 0.5, batch.blocks[0].key, *names) if batch else rows

    sizes = [len(rows) for rows in x.values()]
    starts = dict(zip(x, np.cumsum([0, *sizes]), strict=False))
    for index, layer in enumerate(model.layers):
        out = model.skips[index](torch.cat(list(x.values())))
        for relation, edge_index in edges[index].items():
            if edge_index.numel():
                merged = edge_index + torch.tensor([[starts[relation[0]]], [starts[relation[2]]]])
                out = out + layer.shard.convs[relation](torch.cat(list(x.values())), merged)
                out = out + model.biases[index][model.spec.relations.index(relation)]
        counted = batch and torch.tensor(
            np.concatenate([ids + starts[t] for t, ids in batch.blocks[index].nodes.items()])
        )
        out = model.activation(normalised(model.norms[index], out, counted))
        x = {node_type: dropped(rows, index, node_type) for node_type, rows in zip(x, out.split(sizes), strict=True)}
    hidden = normalised(model.head_norm, model.before_head(x["paper"]), batch and torch.tensor(batch.seeds)).relu()
    return model.head(dropped(hidden, len(model.layers) - 1, "paper", "head"))


@pytest.mark.parametrize(("recipe", "size"), [("mag240m-rgat", 1), ("mag240m-rgat", 3), ("mag240m-rsage", 2)])
def test_the_mag240m_models_are_exact_with_shared_batch_statistics(recipe, size):
    data, options = layouts.small_mag240m(width=6), {"recipe": recipe, "eval": "full"}
    expected = trace_plain(data, options, mag240m_baseline)
    assert_same(expected, run_ranks(size, trace_engine, data, options), recipe, tolerance=1e-7)


def test_the_mag240m_models_refuse_the_meta_layout_with_the_reason(tmp_path):
    path = saved(layouts.small_mag240m(width=6), tmp_path / "graph.pt")
    command = "train", path, "--out", tmp_path / "run", "--recipe", "mag240m-rsage", "--layout", "meta", *QUICK
    assert all("normalises over all nodes" in error for _, error in run_ranks(2, heta_outcome, *command))


def test_the_mag240m_recipe_writes_its_submission_also_from_a_partition(heta, tmp_path):
    layouts.write_mag240m(layouts.small_mag240m(width=6), tmp_path / "data")
    source = "mag240m", "--root", tmp_path / "data", "--recipe", "mag240m-rgat"
    heta("partition", *source, "--parts", 2, "--out", tmp_path / "parts")
    for name, data in {"direct": source, "stored": [tmp_path / "parts"]}.items():
        heta("train", *data, "--out", tmp_path / name, "--epochs", 2, *QUICK)
    direct, stored = (
        np.load(tmp_path / name / "y_pred_mag240m_test-dev.npz")["y_pred"] for name in ("direct", "stored")
    )
    assert len(direct) > 0
    np.testing.assert_array_equal(direct, stored)
    assert losses(tmp_path / "stored") == losses(tmp_path / "direct")


def test_a_recipe_gives_one_curve_with_or_without_reverse_relations(heta, tmp_path):
    bare = academic()
    for relation in [relation for relation in bare.edge_types if relation[1].startswith("rev_")]:
        del bare[relation]
    for name, data in {"whole": academic(), "bare": bare}.items():
        heta(
            "train",
            saved(data, tmp_path / f"{name}.pt"),
            "--out",
            tmp_path / name,
            "--recipe",
            "heta-paper",
            "--epochs",
            2,
            *QUICK,
        )
    assert losses(tmp_path / "bare") == pytest.approx(losses(tmp_path / "whole"), rel=1e-9)


def test_the_learning_rate_decays_and_a_target_accuracy_ends_the_run(tmp_path):
    options = {"batch_size": 10, "epochs": 3, "quiet": True}
    train(academic(), tmp_path / "plain", **options)
    train(academic(), tmp_path / "decayed", lr_decay=(1, 0.25), **options)
    assert losses(tmp_path / "decayed")[:4] == losses(tmp_path / "plain")[:4]
    assert losses(tmp_path / "decayed")[4] != losses(tmp_path / "plain")[4]
    assert train(academic(), tmp_path / "early", stop_accuracy=1e-9, evals_per_epoch=3, **options)["steps"] == 1


def test_the_leaderboard_script_reports_mean_and_deviation_beside_the_published_figure(tmp_path):
    layouts.write_ogbn_mag(layouts.small_ogbn_mag(), tmp_path / "data")
    process = run_python(
        ROOT / "scripts" / "ogbn_mag_rgcn.py", "--root", tmp_path / "data", "--out", tmp_path / "run", "--runs", 3
    )
    assert process.returncode == 0, process.stderr
    scores = [100 * result(tmp_path / "run" / f"run-{run}")["test_accuracy"] for run in range(3)]
    assert f"{statistics.mean(scores):.2f} ± {statistics.stdev(scores):.2f}   published: 46.78 ± 0.67" in process.stdout
    assert losses(tmp_path / "run" / "run-0") != losses(tmp_path / "run" / "run-1")


@pytest.mark.parametrize("script", ["mag240m_rgat", "mag240m_rsage", "igbh_rgat", "ogbn_mag_sehgnn", "heta_paper"])
def test_the_other_scripts_reach_their_readers(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "sys.argv",
        [script, *["freebase"] * (script == "heta_paper"), "--root", str(tmp_path), "--out", str(tmp_path / "run")],
    )
    with pytest.raises(SystemExit, match="1"):
        runpy.run_path(ROOT / "scripts" / f"{script}.py", run_name="__main__")
    assert str(tmp_path) in capsys.readouterr().err


@pytest.mark.parametrize(
    ("script", "published"), [("hgb_rgcn", "91.41"), ("hgb_hgt", "91.00"), ("hgb_sehgnn", "93.98")]
)
def test_the_hgb_scripts_report_micro_f1_beside_their_sets_figure(script, published, tmp_path, monkeypatch, capsys):
    layouts.write_hgb(layouts.small_hgb(), tmp_path)
    options = "--root", tmp_path, "--out", tmp_path / "run", "--epochs", 1, "--hidden", 8, "--runs", 2
    monkeypatch.setattr("sys.argv", [script, "hgb:acm", *map(str, options)])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(ROOT / "scripts" / f"{script}.py", run_name="__main__")
    whole = result(tmp_path / "run")
    mean, deviation = (100 * whole[key]["micro_f1"] for key in ("test", "test_std"))
    assert f"{mean:.2f} ± {deviation:.2f}   published: {published}" in capsys.readouterr().out


def test_the_sehgnn_recipes_fit_freebase_and_ogbn_mag(tmp_path):
    layouts.write_freebase(layouts.small_freebase(), tmp_path)
    for data, recipe in (("freebase", "hgb-sehgnn"), (layouts.small_ogbn_mag(), "ogbn-mag-sehgnn")):
        with Engine(data, root=tmp_path, recipe=recipe, hidden=8) as engine:
            into = engine.graph.schema.into
            walks = [(first, *more) for first in into(engine.task.target) for more in [(), *zip(into(first[0]))]]
            returning = [walk for walk in walks if walk[-1][0] == engine.task.target]
            assert len(engine.model.spec.paths) == 1 + len(walks) + len(returning)
            assert engine.model(next(engine.batches(0))).isfinite().all()


def normed_hgt(model, x, edges, batch=None):
    x = {node_type: model.inputs[node_type](rows).tanh() for node_type, rows in x.items()}
    for index, layer in enumerate(model.layers):
        x = {t: model.norms[index][t](rows) for t, rows in plain_layer(layer, x, edges[index]).items()}
        if batch:
            x = {t: plain_dropout(rows, 0.5, batch.blocks[0].key, index, t) for t, rows in x.items()}
    return model.head(x["paper"])


def test_the_hgb_hgt_recipe_steps_as_plain_pyg():
    data, options = layouts.small_hgb(sets=True), {"recipe": "hgb-hgt", "layout": "source"}
    assert_same(trace_plain(data, options, normed_hgt), run_ranks(2, trace_engine, data, options), "recipe", 1e-8)
