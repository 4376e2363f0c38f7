"""The command line, as users meet it."""

import json
import pickle
import warnings
from collections import Counter
from itertools import product

import numpy as np
import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.nn import GATConv

from heta_pyg import HGNN, Engine, train
from tests.data.test_pt_file import RunsCode
from tests.support import graphs
from tests.support.graphs import QUICK, losses, result, saved, steps
from tests.support.oracle import SMALL
from tests.support.processes import heta_outcome, run_heta, run_python, run_ranks, torchrun


def test_a_run_writes_its_steps_and_its_result(unbroken):
    assert [entry["step"] for entry in steps(unbroken)] == list(range(1, 10))
    assert all(entry.keys() == {"step", "loss", "seconds", "bytes_sent", "input_nodes"} for entry in steps(unbroken))
    evaluations = json.loads((unbroken / "checkpoint.json").read_text())["evaluations"]
    best = max(evaluations, key=lambda entry: (entry["scores"]["accuracy"], -entry["scores"]["loss"]))
    assert len(evaluations) == 3
    assert (result(unbroken)["best_step"], result(unbroken)["val"]) == (best["step"], best["scores"])
    # Three tables; then in each layer seven convs and four roots, those that cannot reach the loss among them.
    first, second = (3 * 8 + 4 * 6) * 8 + (8 + 3 * 6 + 4) * 8, 7 * 8 * 4 + 4 * (8 + 1) * 4
    assert result(unbroken)["parameters"] == (50 + 5 + 9) * 6 + first + second
    assert "<svg" in (unbroken / "report.html").read_text()


@pytest.mark.parametrize(
    ("launcher", "options", "environment"),
    [
        pytest.param([], ["--ranks", 3], {"PYTHONHASHSEED": "1"}, id="three local ranks"),
        pytest.param(torchrun(2), ["--layout", "meta"], {"PYTHONHASHSEED": "2", "OMP_NUM_THREADS": "2"}, id="torchrun"),
    ],
)
def test_one_seed_gives_one_loss_curve(graph, unbroken, tmp_path, launcher, options, environment):
    command = "-m", "heta_pyg", "train", graph, "--out", tmp_path, "--epochs", 3, *QUICK, *options
    process = run_python(*launcher, *command, env=environment)
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("Best model") == 1
    assert losses(tmp_path) == pytest.approx(losses(unbroken), rel=1e-9)
    assert all(entry["bytes_sent"] > 0 for entry in steps(tmp_path))
    assert result(tmp_path)["test_accuracy"] == result(unbroken)["test_accuracy"]


def test_another_seed_gives_another_curve(heta, graph, unbroken, tmp_path):
    heta("train", graph, "--out", tmp_path, "--max-steps", 40, "--no-eval", "--seed", 1, *QUICK)
    assert len(losses(tmp_path)) == 40
    assert not np.isclose(losses(tmp_path)[:9], losses(unbroken)).any()
    assert "val_accuracy" not in result(tmp_path)


@pytest.mark.parametrize(
    "options", [["--model", "rgcn"], ["--model", "rgat"], ["--model", "hgt", "--precision", "bf16"]]
)
def test_models_learn_what_only_the_neighbors_know(heta, tmp_path, options):
    data = graphs.academic(scale=10, all_features=True)
    authors = torch.randint(500, (400,), generator=torch.Generator().manual_seed(0))
    data["author", "writes", "paper"].edge_index = torch.stack([authors, torch.arange(400)])
    data["paper"].x = torch.ones(400, 1)
    data["paper"].y = (data["author"].x[authors, 0] > 0).long()
    path = saved(data, tmp_path / "graph.pt")
    heta("train", path, "--out", tmp_path / "run", "--epochs", 40, "--metapath", "writes", "--fanout", 5, *options)
    assert result(tmp_path / "run")["test_accuracy"] > 0.85


def test_awkward_graphs_train(heta, tmp_path):
    out = heta("train", saved(graphs.awkward(), tmp_path / "graph.pt"), "--out", tmp_path / "run", "--epochs", 2).out
    assert "1 of the 15 train nodes of 'type' have no label" in out
    assert np.isfinite(losses(tmp_path / "run")).all()


def test_sampled_evaluation_of_all_neighbors_equals_the_layer_wise_one(heta, graph, tmp_path):
    for kind in ("full", "sampled"):
        heta("train", graph, "--out", tmp_path / kind, "--epochs", 4, "--fanout", "-1,-1", "--eval", kind)
    full, sampled = (
        json.loads((tmp_path / k / "checkpoint.json").read_text())["evaluations"] for k in ("full", "sampled")
    )
    assert [entry["scores"] for entry in full] == [pytest.approx(entry["scores"], rel=1e-5) for entry in sampled]


def _set(key, name, value):
    return lambda data: data[key].__setitem__(name, value(data[key]) if callable(value) else value)


WRITES = ("author", "writes", "paper")


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (
            _set(WRITES, "edge_index", torch.tensor([[50], [0]])),
            [],
            "'author:writes:paper' has the id 50, which is out",
        ),
        (_set(WRITES, "edge_index", torch.tensor([[0], [-1]])), [], "'author:writes:paper' has the negative id -1"),
        (_set(WRITES, "edge_index", torch.ones(5, 2).long()), [], "'author:writes:paper' is int64 of shape [5, 2]"),
        (_set("paper", "x", lambda store: store.x.log()), [], "'paper' hold NaN"),
        (_set("paper", "x", torch.ones(7, 2)), [], "'paper' have shape [7, 2], but it has 40 nodes"),
        (_set("paper", "train_mask", torch.zeros(40, dtype=bool)), [], "'paper' has no training nodes"),
        (_set("paper", "train_mask", torch.arange(9)), [], "train_mask of node type 'paper'"),
        (_set("paper", "y", torch.rand(40)), ["--task", "classification"], "not a class"),
        (_set("paper", "y", torch.full((40, 3), 2)), [], "shape [40, 3]"),
        (_set("paper", "y", torch.full((40,), 10**12)), [], "the limit is 1,000,000 classes"),
        (_set("author", "y", torch.zeros(50)), [], "ambiguous: node types ['paper', 'author']"),
        (lambda data: data["author"].__delitem__("num_nodes"), [], "number of nodes of type 'author' is unknown"),
        (None, ["--target", "Paper"], "Did you mean 'paper'"),
        (None, ["--target", "author"], "'author' has no labels"),
        (None, ["--fanout", "25;20"], "--fanout is '25;20'"),
        (None, ["--batch-size", 0], "--batch-size is 0"),
        (None, ["--weight-decay", -1], "--weight-decay is -1.0"),
        (None, ["--patience", 0], "--patience is 0"),
        (None, ["--dropout", 1], "--dropout is 1.0"),
        (None, ["--model", "rgnc"], "Did you mean 'rgcn'"),
        (None, ["--model", "nowhere:Net"], "No module named 'nowhere'"),
        (None, ["--model", "rgat", "--heads", 5], "cannot be divided between --heads 5"),
        (None, ["--parts", 2], "--ranks 2"),
        (None, ["--untied", "--layout", "source"], "--untied implies the meta layout"),
        (None, ["--cache-size", "lots"], "Give a size such as 4GB"),
        (None, ["--cache-size", "900TB"], "Lower --cache-size"),
        (None, ["--device", "cuda:99"], "--device cuda:99 is not available"),
        (None, ["--device", "abacus"], "not a device"),
        (None, ["--recipe", "ogbn-mag-rgcn"], "lacks the node type 'field_of_study'"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(heta, tmp_path, spoil, options, message):
    data = graphs.academic()
    if spoil:
        spoil(data)
    assert message in heta("train", saved(data, tmp_path / "graph.pt"), "--out", tmp_path / "run", *options, code=1).err
    assert not (tmp_path / "run").exists()


def test_files_that_are_no_graphs_are_refused_and_run_no_code(heta, graph, tmp_path):
    (tmp_path / "short.pt").write_bytes(graph.read_bytes()[:900])
    (tmp_path / "plain.pt").write_bytes(pickle.dumps(RunsCode(tmp_path / "ran")))
    files = {
        saved(RunsCode(tmp_path / "ran"), tmp_path / "code.pt"): "could run code",
        saved(Data(), tmp_path / "data.pt"): "not a HeteroData",
        tmp_path / "short.pt": "cut short",
        tmp_path / "plain.pt": "torch.save",
        tmp_path / "absent.pt": "does not exist",
        "ogbn-mag": "needs --root",
    }
    for path, message in files.items():
        assert message in heta("train", path, "--out", tmp_path / "run", code=1).err
    assert not (tmp_path / "ran").exists()


def test_a_run_is_replaced_only_when_asked(heta, graph, tmp_path):
    command = "train", graph, "--out", tmp_path, *QUICK
    heta(*command, "--max-steps", 4)
    (tmp_path / "notes.txt").write_text("mine")
    assert "already holds a run" in heta(*command, "--max-steps", 2, code=1).err
    assert len(steps(tmp_path)) == 4
    heta(*command, "--max-steps", 2, "--overwrite")
    assert len(steps(tmp_path)) == 2
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_diverging_run_stops_with_a_remedy(heta, graph, tmp_path):
    assert "Lower --lr" in heta("train", graph, "--out", tmp_path, "--lr", 1e30, code=1).err


def test_help_does_not_import_torch():
    process = run_python("-X", "importtime", "-m", "heta_pyg", "train", "--help")
    assert "--fanout" in process.stdout
    assert not any(line.split("|")[-1].strip() in ("torch", "numpy", "numba") for line in process.stderr.splitlines())


def test_a_second_run_compiles_nothing(graph, tmp_path):
    for name in ("first", "second"):
        command = "-m", "heta_pyg", "train", graph, "--out", tmp_path / name, "--max-steps", 2, *QUICK
        process = run_python(*command, env={"NUMBA_DEBUG_CACHE": "1"})
    assert "data loaded from" in process.stdout
    assert "data saved to" not in process.stdout


def test_untied_parts_send_less_and_train_another_model(graph, tmp_path):
    for name, options in {"tied": ["--layout", "meta"], "untied": ["--untied"]}.items():
        run_ranks(2, run_heta, "train", graph, "--out", tmp_path / name, "--max-steps", 6, *QUICK, *options)
    tied, untied = steps(tmp_path / "tied"), steps(tmp_path / "untied")
    assert untied[0]["loss"] == pytest.approx(tied[0]["loss"], rel=1e-12)
    assert untied[-1]["loss"] != pytest.approx(tied[-1]["loss"], rel=1e-6)
    assert untied[0]["bytes_sent"] < tied[0]["bytes_sent"]

    # The ranks of a team share their weights, so the same parts train the same model on more ranks.
    command = "train", graph, "--out", tmp_path / "more", *QUICK, "--untied"
    run_ranks(3, run_heta, *command, "--parts", 2, "--max-steps", 3)
    assert "2 parts need at least as many ranks" in heta_outcome(*command, "--resume")[1]
    run_ranks(2, run_heta, *command, "--resume", "--max-steps", 6)
    assert losses(tmp_path / "more") == pytest.approx(losses(tmp_path / "untied"), rel=1e-9)


def traffic_by_classes():
    sent = {}
    for fanout, classes in product([(3, 2), (3,)], (40, 400)):
        data = graphs.add_task(graphs.academic(), "paper", torch.Generator().manual_seed(0), classes)
        with Engine(data, **SMALL | {"layout": "source", "fanout": fanout}) as engine:
            batch, before = next(engine.batches(0)), engine.ranks.bytes_sent
            engine.model(batch)
            sent[len(fanout), classes] = engine.ranks.bytes_sent - before
    return sent


def test_more_classes_send_no_more_unless_the_sums_would_be_of_features():
    sent = sum(map(Counter, run_ranks(2, traffic_by_classes)), Counter())
    assert sent[2, 400] == sent[2, 40]
    assert sent[1, 400] > 3 * sent[1, 40]


def traffic_by_fanout(path, folder):
    for fanout in ("2,2", "20,20"):
        run_heta("train", path, "--out", folder / fanout, "--max-steps", 2, "--layout", "meta", "--fanout", fanout)


def test_with_features_on_every_type_metas_traffic_does_not_grow_with_the_fanout(tmp_path):
    run_ranks(2, traffic_by_fanout, saved(graphs.academic(scale=5, all_features=True), tmp_path / "graph.pt"), tmp_path)
    few, many = steps(tmp_path / "2,2")[-1], steps(tmp_path / "20,20")[-1]
    assert many["bytes_sent"] == few["bytes_sent"]
    assert many["input_nodes"] > few["input_nodes"]


class Inexact(HGNN):
    def __init__(self, spec):
        super().__init__(
            spec, lambda r, sizes, width: GATConv(sizes, width, add_self_loops=False, dropout=0.5 * (r == WRITES))
        )
        self.norm = torch.nn.BatchNorm1d(spec.classes)

    def classify(self, h, block):
        return self.norm(h)


def warnings_of_training(model, folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(graphs.academic(), folder, model=model, max_steps=1, quiet=True)
    return " ".join(str(warning.message) for warning in caught if "On several ranks" in str(warning.message))


def test_modules_that_break_the_promise_are_named_on_several_ranks(tmp_path):
    text = run_ranks(2, warnings_of_training, Inexact, tmp_path / "inexact")[0]
    assert "norm (BatchNorm1d) keeps batch statistics" in text
    assert text.count("<author:writes:paper> (GATConv) draws from torch's generator") == text.count("draws") == 2
    assert run_ranks(2, warnings_of_training, "rgat", tmp_path / "exact") == ["", ""]
    assert warnings_of_training(Inexact, tmp_path / "alone") == ""
