"""A trained model answers for data that came later."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import heta_pyg
from heta_pyg import HetaError
from tests.support import stores
from tests.support.graphs import QUICK, academic, result, saved, with_amounts, with_sets
from tests.support.oracle import plain_forward, plain_layer
from tests.support.processes import run_heta, run_ranks


@pytest.fixture(scope="module", params=["rgcn", "sehgnn"])
def any_run(request, tmp_path_factory):
    return trained(tmp_path_factory.mktemp("run"), model=request.param)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("run"))


def trained(folder, **options):
    data = stores.write(folder / "data", *stores.tables())
    heta_pyg.train(data, folder / "run", epochs=15, hidden=16, embed_dim=8, precision="fp64", quiet=True, **options)
    return folder / "run"


def answers(run, data=None, **options):
    with heta_pyg.load(run, data) as model:
        return model.predict(**options).set_index("id")


def assert_same_answers(found, expected, tolerance=1e-6):
    pd.testing.assert_frame_equal(found.loc[expected.index], expected, atol=tolerance)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_node_whose_neighborhood_is_untouched_keeps_its_answer(any_run, tmp_path_factory, seed):
    rng, (users, orders) = np.random.default_rng(seed), stores.tables()
    gone, edited = rng.choice(users.id, (2, 2), replace=False)
    new = users.sample(2, random_state=seed).assign(id=["new", "0"], age=[900, None], plan=["unheard of", "a"])
    bought = pd.DataFrame({"user": ["new", "0", "0"], "item": ["never sold", "0 first", rng.choice(orders.item)]})
    dropped = orders.sample(2, random_state=seed)
    changed = pd.concat([bought, dropped, orders[orders.user.isin([*gone, *edited])]])
    touched = {*gone, *edited, *changed.user, *orders.user[orders.item.isin(changed.item)]}

    users.loc[users.id.isin(edited), "age"] += 5
    users = pd.concat([new, users[~users.id.isin(gone)]]).sample(frac=1, random_state=seed)
    orders = pd.concat([bought, orders[~orders.user.isin(gone)].drop(dropped.index, errors="ignore")])
    users["left"] = rng.choice(["yes", "no", "maybe", ""], len(users))
    later = stores.write(
        tmp_path_factory.mktemp("later"), users[users.columns[::-1]], orders.sample(frac=1, random_state=seed)
    )

    before, after = answers(any_run), answers(any_run, later)
    assert list(after.index) == list(users.id) and len(touched) < 100
    assert_same_answers(after, before.drop(list(touched), errors="ignore"))
    assert (after.probability[edited] != before.probability[edited]).all()


def test_an_unseen_id_reads_its_tables_mean_and_all_is_plain_pyg(tmp_path):
    data = academic()
    heta_pyg.train(data, tmp_path, epochs=3, precision="fp64", quiet=True)
    with heta_pyg.Engine(data, precision="fp64") as engine:
        engine.load(tmp_path)
        x = {node_type: torch.tensor(table.state()[:, :128]) for node_type, table in engine.store.tables.items()}
    later = data.clone()
    del later["paper"].y, later["paper"].train_mask
    later["author"].num_nodes, later["paper"].num_nodes = 52, 41
    later["paper"].x = torch.cat([data["paper"].x, torch.ones(1, 8)])
    writes = torch.cat([data["writes"].edge_index, torch.tensor([[50, 51, 3], [40, 0, 40]])], 1)
    later["writes"].edge_index, later["rev_writes"].edge_index = writes, writes.flip(0)
    x |= {"paper": later["paper"].x.double(), "author": torch.cat([x["author"], x["author"].mean(0).repeat(2, 1)])}
    expected = plain_forward(engine.model.eval(), x, [later.edge_index_dict] * 2).softmax(1).detach()
    np.testing.assert_allclose(heta_pyg.predict(tmp_path, data=later, details=True).distribution, expected, rtol=1e-5)

    reordered = type(later).from_dict(dict(reversed(later.to_dict().items())))
    reordered["venue"].num_nodes, reordered["field"].x = 3, torch.ones(9, 2)
    with heta_pyg.load(tmp_path, reordered) as model:
        np.testing.assert_allclose(model.predict().probability, expected.max(1).values, rtol=1e-5)
        assert (
            "'author' has 52 nodes: 2 new, and 0 of the earlier gone. Unseen ids read the mean" in model.differences[1]
        )
        assert "the node type 'venue', the features of 'field'" in model.differences[-1]


def tomorrow(folder):
    users, orders = stores.tables()
    new = users[:3].assign(id=["n1", "n2", "n3"], age=[None, 90, 18], plan=["z", "z", "A"], left="")
    bought = pd.DataFrame({"user": ["n1", "n2"], "item": ["fresh", "7"]})
    return stores.write(
        folder, pd.concat([new, users[5:]]), pd.concat([bought, orders[~orders.user.isin(users.id[:5])]])
    )


def test_it_starts_by_saying_what_differs(heta, run, tmp_path):
    out = heta("predict", run, "--out", tmp_path / "out.csv", "--data", tomorrow(tmp_path)).out
    assert out.startswith(
        "The data differs from that of training:\n  'user' has 148 nodes: 3 new, and 5 of the earlier"
    )
    for part in ("1 new", "'user:bought:item' has 292 edges, where it had 300", "'age' of 'user' is empty in 1 of"):
        assert part in out
    assert "'plan' of 'user' has an unseen category in 2 of its rows, such as 'z'" in out
    assert heta("predict", run, "--out", tmp_path / "same.csv").out.startswith("Wrote 150 predictions")


@pytest.mark.parametrize(("size", "layout"), [(2, "meta"), (3, "source")])
def test_a_partition_of_later_tables_gives_their_answers_on_any_ranks(heta, any_run, tmp_path, size, layout):
    later = tomorrow(tmp_path)
    heta("partition", later, "--parts", size, "--layout", layout, "--out", tmp_path / "parts")
    run_ranks(
        size, run_heta, "predict", any_run, "--data", tmp_path / "parts", "--out", tmp_path / "out.parquet", "--details"
    )
    assert_same_answers(
        pd.read_parquet(tmp_path / "out.parquet").set_index("id"), answers(any_run, later, details=True), 1e-5
    )


@pytest.mark.parametrize(
    ("change", "yaml"),
    [
        (lambda users: users.drop(columns="left"), stores.YAML),
        (lambda users: users.assign(left=""), stores.YAML),
        (lambda users: users.assign(left="no"), stores.YAML),
        (lambda users: users.drop(columns="left"), stores.YAML.replace(", label: left", "")),
        (lambda users: users, stores.YAML.replace("label: left", "label: {file: gone.csv, column: left}, split: fold")),
        (lambda users: users.rename(columns=str.upper), stores.YAML.replace("age, plan", "plan, noise, Age")),
        (lambda users: users.assign(joined=pd.to_datetime(users.joined, dayfirst=True)), stores.YAML),
    ],
)
def test_labels_and_the_columns_form_change_no_answer(run, tmp_path, change, yaml):
    users, orders = stores.tables()
    later = stores.write(tmp_path, change(users), orders, yaml)
    assert_same_answers(answers(run, later), answers(run))
    if "gone.csv" not in yaml:
        heta_pyg.partition(later, 2, out=tmp_path / "parts", target="user")
        assert_same_answers(answers(run, tmp_path / "parts", details=True)[["prediction", "probability"]], answers(run))


def test_a_graph_without_labels_is_partitioned_for_answers_only(heta, unbroken, tmp_path):
    data = academic()
    del data["paper"].y
    command = "partition", saved(data, tmp_path / "graph.pt"), "--parts", 2, "--out", tmp_path / "parts"
    assert "name it with --target" in heta(*command, code=1).err
    assert "serves only `heta predict`" in heta(*command, "--target", "paper").out
    assert_same_answers(answers(unbroken, tmp_path / "parts"), answers(unbroken))
    assert "no training nodes with a label" in heta("train", tmp_path / "parts", "--out", tmp_path / "run", code=1).err
    assert heta_pyg.load_part(tmp_path / "parts", 0).edge_types and "layout" in heta("plan", tmp_path / "parts").out


def test_one_row_is_read_as_the_training_rows_settled_it(tmp_path):
    users, orders = stores.tables()
    users["age"] = [f"{1000 + 7.5 * age:,.1f}".translate(str.maketrans(",.", ".,")) for age in users.age]
    users.loc[0, ["age", "joined"]] = "1.300", "01/02/2021"
    heta_pyg.train(stores.write(tmp_path / "all", users, orders[:0]), tmp_path / "run", epochs=5, quiet=True)
    alone = stores.write(tmp_path / "one", users[:1], orders[:0])
    assert_same_answers(answers(tmp_path / "run"), answers(tmp_path / "run", alone))
    assert not len(answers(tmp_path / "run", stores.write(tmp_path / "none", users[:0], orders[:0])))


def test_details_give_the_split_that_a_row_was_trained_in_and_todays_label(run, tmp_path):
    before, after = answers(run, details=True), answers(run, tomorrow(tmp_path), details=True)
    assert after.split[:3].isna().all() and after.label[:3].isna().all()
    assert after[["split", "label"]][3:].equals(before[["split", "label"]][5:])


@pytest.mark.parametrize(
    ("change", "yaml", "message"),
    [
        (lambda users: users.drop(columns="age"), stores.YAML, "has no column 'age'"),
        (lambda users: users, stores.YAML.replace("age, ", ""), "features of 'user' lack the column 'age'"),
        (lambda users: users, stores.YAML.replace("bought", "got"), "lacks the relation 'user:bought:item'"),
        (lambda users: users, stores.YAML.replace("type: item", "type: thing"), "lacks the node type 'item'"),
        (
            lambda users: users.assign(taste="[1, 2, 3]"),
            stores.YAML,
            "'taste' of 'user' has the width 3, and the model was trained on 2",
        ),
        (lambda users: users.assign(age="old"), stores.YAML, "column 'age' has 'old'"),
    ],
)
def test_what_the_model_needs_is_missed_by_name(run, tmp_path, change, yaml, message):
    users, orders = stores.tables()
    with pytest.raises(HetaError, match=message):
        heta_pyg.load(run, stores.write(tmp_path, change(users), orders, yaml))


def test_a_graph_of_another_width_or_form_is_refused(unbroken, run):
    wider = academic()
    wider["paper"].x = torch.ones(40, 9)
    with pytest.raises(HetaError, match="'paper' have the width 9, and the model was trained on 8"):
        heta_pyg.predict(unbroken, data=wider)
    with pytest.raises(HetaError, match="have only numbers"):
        heta_pyg.predict(run, data=wider)


@pytest.mark.parametrize("make", [with_amounts, with_sets])
def test_each_task_answers_without_labels_as_with_them(tmp_path, make):
    heta_pyg.train(make(academic()), tmp_path, epochs=2, quiet=True)
    expected, later = answers(tmp_path), academic()
    later["paper"].y = make(academic())["paper"].y * 0
    assert_same_answers(answers(tmp_path, later), expected)
    del later["paper"].y
    assert_same_answers(answers(tmp_path, later), expected)
    assert answers(tmp_path, later, details=True).label.isna().all()


def test_cases_are_answered_in_their_order(heta, run, tmp_path):
    (tmp_path / "cases.csv").write_bytes("Note;ID\r\nx; u9\r\n\r\ny;u120\r\nz;u9\r\n".encode("utf-16"))
    command = "predict", run, "--cases", tmp_path / "cases.csv", "--overwrite", "--out", tmp_path / "out.parquet"
    run_ranks(2, run_heta, *command, "--embeddings", tmp_path / "vectors.csv")
    wanted = ["u9", "u120", "u9"]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet").set_index("id"), answers(run).loc[wanted])
    with heta_pyg.load(run) as model:
        everyones = model.embeddings().set_index("id")
        for form in (wanted, np.array(wanted), pd.Series(wanted), pd.DataFrame({"id": wanted})):
            assert_same_answers(model.predict(form).set_index("id")[:2], answers(run).loc[wanted[:2]])
        assert model.predict("u9").id.tolist() == ["u9"] and model.predict([]).empty
        with pytest.raises(HetaError, match=r"'nobody' is no id of 'user' \(1 of the 2"):
            model.predict(["u9", "nobody"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "vectors.csv", index_col="id"), everyones.loc[wanted], atol=1e-6)
    (tmp_path / "cases.csv").write_text("id\nu9\nU9\n")
    assert "row 3: column 'id' has 'U9', which is no id of 'user'" in heta(*command, code=1).err


def test_numbers_are_the_ids_of_a_graph_without_any(unbroken):
    with heta_pyg.load(unbroken) as model:
        everyones = model.predict().set_index("id")
        for ids in (torch.tensor([1, 0] * 20), [1.0, "0"] * 20):
            assert model.predict(ids).set_index("id").equals(everyones.loc[[1, 0] * 20])
        for ids, message in (([40], "'40' is no id"), ([-1], "'-1' is no id"), (torch.ones(40, dtype=bool), "a mask")):
            with pytest.raises(HetaError, match=message):
                model.predict(ids)


def test_an_answer_computes_only_what_it_reaches_and_nothing_twice(run, monkeypatch):
    computed, run_layer = [], heta_pyg.HGNN.run_layer

    def counting(model, h, block):
        computed.append(sum(map(len, block.nodes.values())))
        return run_layer(model, h, block)

    monkeypatch.setattr(heta_pyg.HGNN, "run_layer", counting)
    _, orders = stores.tables()
    with heta_pyg.load(run) as model:
        model.predict("u9")
        assert sum(computed) == 2 + orders.item[orders.user == "u9"].nunique()
        computed.clear()
        model.predict("u9")
        assert computed == [1]


def vectors_of_every_type(run, spread):
    with heta_pyg.load(run, **spread) as model:
        return {of: model.embeddings([4, 1], of=of) for of in ("paper", "author", "institution")}


@pytest.mark.parametrize(
    ("size", "spread"), [(1, {}), (3, {"layout": "source"}), (3, {"parts": 2, "layout": "meta", "cache_size": 2000})]
)
def test_any_types_vectors_are_its_last_that_training_shaped(unbroken, size, spread):
    data = academic()
    with heta_pyg.Engine(data, hidden=8, embed_dim=6, precision="fp64") as engine:
        engine.load(unbroken)
        x = {node_type: torch.tensor(table.state()[:, :6]) for node_type, table in engine.store.tables.items()}
        first = plain_layer(engine.model.layers[0], x | {"paper": data["paper"].x.double()}, data.edge_index_dict)
    expected = {"paper": first["paper"].relu(), "author": first["author"].relu(), "institution": x["institution"]}
    for of, found in run_ranks(size, vectors_of_every_type, unbroken, spread)[0].items():
        assert found.id.tolist() == [4, 1]
        np.testing.assert_allclose(found.drop(columns="id"), expected[of][[4, 1]].detach(), atol=1e-6)


def test_vectors_come_under_the_users_ids(heta, run, tmp_path):
    heta("predict", run, "--embeddings", tmp_path / "items.parquet", "--of", "item")
    items = pd.read_parquet(tmp_path / "items.parquet")
    assert sorted(items.id) == sorted(set(stores.tables()[1].item)) and len(items.embedding[0]) == 16
    assert (
        "Did you mean 'item'" in heta("predict", run, "--embeddings", tmp_path / "x.npy", "--of", "items", code=1).err
    )
    assert "nothing to write" in heta("predict", run, code=1).err


def test_a_run_that_moved_needs_only_the_data(tmp_path):
    run = trained(tmp_path / "here")
    expected = answers(run)
    shutil.move(tmp_path / "here", tmp_path / "there")
    assert_same_answers(answers(tmp_path / "there" / "run"), expected)
    shutil.move(tmp_path / "there" / "run", tmp_path / "alone")
    shutil.rmtree(tmp_path / "there")
    assert_same_answers(answers(tmp_path / "alone", stores.write(tmp_path / "again", *stores.tables())), expected)


def test_an_untied_run_keeps_its_teams_when_the_counts_change(graph, tmp_path):
    run_ranks(2, run_heta, "train", graph, "--out", tmp_path / "run", "--epochs", 1, "--untied", *QUICK)
    later = academic()
    later["has_topic"].edge_index = later["has_topic"].edge_index.repeat(1, 9)
    later["rev_has_topic"].edge_index = later["has_topic"].edge_index.flip(0)
    for name, data in {"before": graph, "after": saved(later, tmp_path / "later.pt")}.items():
        run_ranks(2, run_heta, "predict", tmp_path / "run", "--data", data, "--out", tmp_path / f"{name}.csv")
    assert result(tmp_path / "run")["ranks"] == 2
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "after.csv"), pd.read_csv(tmp_path / "before.csv"))


def test_rows_learned_beside_features_follow_their_ids(tmp_path):
    users, orders = stores.tables()
    data = stores.write(tmp_path / "data", users, orders, stores.YAML.replace("label:", "learn: true, label:"))
    options = {"epochs": 3, "hidden": 16, "embed_dim": 8, "precision": "fp64", "quiet": True}
    heta_pyg.train(data, tmp_path / "run", **options)
    plain = stores.write(tmp_path / "plain", users, orders)
    heta_pyg.partition(plain, 2, out=tmp_path / "parts", learn="user")
    heta_pyg.train(tmp_path / "parts", tmp_path / "again", parts=1, **options)
    assert_same_answers(answers(tmp_path / "again"), answers(tmp_path / "run"))
    assert_same_answers(
        answers(tmp_path / "run", stores.write(tmp_path / "later", users[::-1], orders)), answers(tmp_path / "run")
    )
    heta_pyg.train(plain, tmp_path / "without", **options)
    assert result(tmp_path / "run")["parameters"] - result(tmp_path / "without")["parameters"] > 8 * len(users)


def test_tables_in_memory_train_and_are_answered_for(tmp_path):
    def described(users):
        return {"nodes": {"user": {"file": users, "id": "id", "features": ["age", "plan"], "label": "left"}}}

    users, _ = stores.tables()
    assert heta_pyg.train(described(users), tmp_path / "run", quiet=True)["beats_baseline"]
    later = answers(tmp_path / "run", described(users[:5].drop(columns="left")))
    assert_same_answers(answers(tmp_path / "run"), later)
