"""Going on from a model: `--from`, `--resume` on edited data, and a script's own save and load."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import heta_pyg
from heta_pyg import Engine, HetaError
from tests.support import stores
from tests.support.graphs import academic, losses, result, with_amounts
from tests.support.oracle import SMALL
from tests.support.processes import run_heta, run_ranks
from tests.training.test_later_data import answers, assert_same_answers, tomorrow, trained


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("run"))


def more_labelled_users(folder):
    users, orders = stores.tables()
    new = users[:60].assign(id=lambda rows: "new " + rows.id, plan="z")
    orders = pd.concat([orders, pd.DataFrame({"user": new.id, "item": "fresh"})])
    return stores.write(folder, pd.concat([new, users[::-1]]), orders)


@pytest.mark.parametrize("model", ["rgcn", "sehgnn"])
def test_a_run_from_another_starts_at_its_answers_for_later_data(heta, tmp_path, model):
    run, later = trained(tmp_path, model=model), tomorrow(tmp_path / "later")
    heta("train", later, "--from", run, "--out", tmp_path / "next", "--lr", 1e-12, "--epochs", 1)
    assert_same_answers(answers(tmp_path / "next"), answers(run, later))
    options = json.loads((tmp_path / "next" / "run.json").read_text())["options"]
    assert (options["hidden"], options["lr"], result(tmp_path / "next")["steps"]) == (16, 1e-12, 1)


def test_amounts_keep_their_scale(tmp_path):
    data = with_amounts(academic())
    heta_pyg.train(data, tmp_path / "first", epochs=3, quiet=True)
    data["paper"].y *= 3
    heta_pyg.train(data, tmp_path / "next", start_from=tmp_path / "first", lr=1e-12, epochs=1, quiet=True)
    np.testing.assert_allclose(*(heta_pyg.predict(tmp_path / name).values for name in ("first", "next")), rtol=1e-5)


def test_a_drawn_split_keeps_earlier_rows_where_they_were_and_it_resumes_on_any_ranks(heta, run, tmp_path):
    later = more_labelled_users(tmp_path / "later")
    command = "train", later, "--from", run, "--batch-size", 64, "--resume"
    heta(*command, "--out", tmp_path / "whole", "--epochs", 3)
    before, after = answers(run, details=True).split, answers(tmp_path / "whole", details=True).split
    assert after[before.index].equals(before) and after[:60].value_counts().to_dict() == {
        "train": 48,
        "val": 6,
        "test": 6,
    }
    assert "too good" not in result(tmp_path / "whole")["verdict"]
    run_ranks(3, run_heta, *command, "--out", tmp_path / "broken", "--max-steps", 4, "--layout", "source")
    heta("train", later, "--out", tmp_path / "broken", "--resume", "--epochs", 3)
    assert losses(tmp_path / "broken") == pytest.approx(losses(tmp_path / "whole"), rel=1e-9)


def test_held_out_nodes_that_trained_the_earlier_model_are_named(unbroken, tmp_path):
    data = academic()
    data["paper"].train_mask, data["paper"].test_mask = data["paper"].test_mask, data["paper"].train_mask
    found = heta_pyg.train(data, tmp_path, start_from=unbroken, epochs=1, quiet=True)
    assert "24 of the 24 test nodes of 'paper' trained the model that this run starts from" in found["verdict"]


def test_what_the_weights_cannot_serve_is_refused(heta, run, tmp_path):
    users, orders = stores.tables()
    command = "train", stores.write(tmp_path, users, orders), "--from", run, "--out"
    assert "has --hidden 16" in heta(*command, tmp_path / "next", "--hidden", 8, code=1).err
    assert "has --fanout [25, 20]" in heta(*command, tmp_path / "next", "--fanout", "5,5,5", code=1).err
    assert "would replace the run" in heta(*command, run, "--overwrite", code=1).err
    stores.write(tmp_path, users.assign(left=users.left.mask(users.age > 70, "maybe")), orders)
    assert "3 classes, such as 'maybe'" in heta(*command, tmp_path / "next", code=1).err
    assert not (tmp_path / "next").exists()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda u, o: (u.assign(age=u.age + (u.id == "u77")), o), "The features of 'user' have changed"),
        (lambda u, o: (u.assign(age=2 * u.age), o), "The features of 'user' have changed"),
        (lambda u, o: (u.assign(left=u.left.mask(u.id == "u3", "")), o), "The labels of 'user' have changed"),
        (lambda u, o: (u[::-1], o), "The rows of 'user' are in another order"),
        (lambda u, o: (u, o.assign(item=o.item.replace("99", "99x").replace("98", "98x"))), "'item' has"),
        (lambda u, o: (u, o.assign(user=o.user.replace("u1", "u2"))), "The edges of 'user:bought:item' have changed"),
        (lambda u, o: (u, o, stores.YAML.replace("age,", "age, noise,")), "the columns 'noise' of 'user'"),
    ],
)
def test_a_resume_says_what_changed(heta, run, tmp_path, edit, message):
    later = stores.write(tmp_path, *edit(*stores.tables()))
    error = heta("train", later, "--out", run, "--resume", "--epochs", 20, code=1).err
    assert message in error and "--from" in error and len(losses(run)) == 15


def test_a_resume_notices_one_value_among_many_rows(tmp_path):
    data = academic(scale=100)
    heta_pyg.train(data, tmp_path, max_steps=1, no_eval=True, quiet=True)
    data["paper"].x[1, 0] += 1e-3
    with pytest.raises(HetaError, match="The features of 'paper' have changed"):
        heta_pyg.train(data, tmp_path, max_steps=2, resume=True, quiet=True)


def own_loop(folder, epochs, options):
    """The losses of some epochs, which go on from what is saved, if anything is."""
    found = []
    with Engine(academic(), **SMALL | options) as engine:
        weights = list(engine.model.parameters())
        optimizer = torch.optim.AdamW([{"params": weights[3:]}, {"params": weights[:3], "lr": 0.1}])
        if epochs.start:
            engine.load(folder, optimizer)
        for batch in (batch for epoch in epochs for batch in engine.batches(epoch)):
            optimizer.zero_grad()
            found.append(engine.backward(engine.loss(engine.model(batch), batch)))
            optimizer.step()
            engine.update_tables(batch)
        engine.save(folder, optimizer)
    return found


def test_an_engine_goes_on_from_its_save_on_any_number_of_ranks(tmp_path):
    folder = tmp_path / "broken"
    found = run_ranks(3, own_loop, folder, range(1), {"layout": "source"})[0]
    found += run_ranks(2, own_loop, folder, range(1, 2), {"parts": 1, "cache_size": 2000})[0]
    found += own_loop(folder, range(2, 3), {})
    assert found == pytest.approx(own_loop(tmp_path / "whole", range(3), {}), rel=1e-9)
    assert len(list((folder / "snapshots").iterdir())) == 1


def test_a_state_dict_alone_does_not_lose_the_rows_in_silence(unbroken):
    with Engine(academic(), **SMALL) as engine:
        with pytest.warns(UserWarning, match="none of the learned rows of 'author'.*Engine.save"):
            engine.model.load_state_dict(engine.model.state_dict())
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            engine.load(unbroken)
        assert engine.scores("test") == pytest.approx(result(unbroken)["test"])


def test_an_engine_neither_overwrites_nor_loads_what_is_not_its_own(run, unbroken, tmp_path):
    with Engine(tomorrow(tmp_path), hidden=16, embed_dim=8) as engine:
        for call, folder, message in [
            (engine.save, run, "holds something else"),
            (engine.save, tmp_path / "users.csv", "holds something else"),
            (engine.load, tmp_path, "holds no saved model"),
            (engine.load, run, "other encodings"),
            (engine.load, unbroken, "other node types"),
        ]:
            with pytest.raises(HetaError, match=message):
                call(folder)
    with (
        Engine(academic(), **SMALL | {"embed_dim": 7}) as engine,
        pytest.raises(HetaError, match="do not fit the model"),
    ):
        engine.load(unbroken)
