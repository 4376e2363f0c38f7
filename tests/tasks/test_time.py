"""Questions as of a time: nothing later reaches an answer, and what is earlier does."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import heta_pyg
from heta_pyg import Engine, HetaError
from tests.support import graphs
from tests.support.graphs import QUICK, losses
from tests.support.oracle import SMALL, age_codes
from tests.support.processes import run_heta, run_ranks

START, DAY = pd.Timestamp("2024-01-01"), pd.Timedelta(days=1)


def shop(seed=0, lag=1, users=40):
    """A user churns if the visit `lag` days before the question was angry. Other visits are older, and calm."""
    random = np.random.default_rng(seed)

    def days(count, last=100):
        return START + random.integers(last, size=count) * DAY

    def some(prefix, limit, count):
        return [f"{prefix}{number}" for number in random.integers(limit, size=count)]

    names = [f"u{number}" for number in range(users)]
    asked = pd.DataFrame(
        [(user, START + day * DAY) for user in names for day in range(20, 120, 20)], columns=["user", "day"]
    )
    asked["churned"] = random.integers(2, size=len(asked))
    telling = pd.DataFrame({"user": asked.user, "day": asked.day - lag * DAY, "mood": asked.churned})
    calm = pd.DataFrame({"user": some("u", users, 3 * users), "day": days(3 * users, 15), "mood": 0})
    visits = pd.concat([telling, calm]).sample(frac=1, random_state=0)
    return {
        "users": pd.DataFrame({"user": names, "joined": days(users, 30), "age": random.normal(size=users)}),
        "items": pd.DataFrame({"item": [f"i{n}" for n in range(12)], "listed": days(12), "kind": some("k", 3, 12)}),
        "visits": visits.assign(item=some("i", 12, len(visits))),
        "follows": pd.DataFrame({"user": some("u", users, 200), "brand": some("b", 9, 200), "day": days(200)}),
        "asked": asked,
    }


def described(tables, **top):
    label = {"file": tables["asked"], "column": "churned", "time": "day"}
    references = {"user": "user", "item": "item"}
    ends = {"src": {"type": "user", "column": "user"}, "dst": {"type": "brand", "column": "brand"}}
    return top | {
        "nodes": {
            "user": {"file": tables["users"], "id": "user", "time": "joined", "features": ["age"], "label": label},
            "item": {"file": tables["items"], "id": "item", "time": "listed", "features": ["kind"]},
            "visit": {"file": tables["visits"], "time": "day", "features": ["mood"], "references": references},
        },
        "edges": [{"file": tables["follows"], "relation": "follows", "time": "day", **ends}],
    }


def with_another_future(tables, now, random):
    """Of the rows after a time, some go, some change, and others come, at any place in their table."""
    other = shop(int(random.integers(1, 99)))
    changed = dict(tables)
    for name in ("visits", "follows"):
        own, new = tables[name], other[name][other[name].day > now].sample(frac=0.5, random_state=random)
        own = own[(own.day <= now) | (random.random(len(own)) < 0.5)].reset_index(drop=True)
        new = new.set_axis(random.uniform(-1, len(own), len(new)))
        changed[name] = pd.concat([own, new.replace("b1", "a new brand")]).sort_index()
    users, items = tables["users"], tables["items"]
    changed["users"] = users.assign(age=users.age.where(users.joined <= now, 1000))
    items = items.assign(kind=items.kind.where(items.listed <= now, "new"))
    changed["items"] = pd.concat([pd.DataFrame({"item": ["i"], "listed": [now + DAY], "kind": ["k0"]}), items])
    changed["asked"] = other["asked"]
    return changed


@pytest.fixture(
    scope="module", params=[("rgcn", (2,), "uniform"), ("rgat", (2, 2), "last"), ("hgt", (3, 2, 2), "uniform")]
)
def run(request, tmp_path_factory):
    folder, options = (
        tmp_path_factory.mktemp("run"),
        dict(zip(("model", "fanout", "temporal_strategy"), request.param, strict=True)),
    )
    heta_pyg.train(described(shop()), folder, **SMALL | options, max_steps=5, quiet=True)
    return folder


@settings(max_examples=6)
@given(day=st.integers(0, 99), seed=st.integers(0, 999))
def test_nothing_after_a_cases_time_changes_its_answer(run, day, seed):
    tables, now = shop(), START + day * DAY
    cases, later = (
        {"id": tables["users"].user, "time": [now]},
        with_another_future(tables, now, np.random.default_rng(seed)),
    )
    before, after = (heta_pyg.predict(run, data=described(each), cases=cases, quiet=True) for each in (tables, later))
    np.testing.assert_allclose(after.distribution, before.distribution, atol=1e-7)
    cases["time"] = [now + 200 * DAY]
    before, after = (heta_pyg.predict(run, data=described(each), cases=cases, quiet=True) for each in (tables, later))
    assert not np.allclose(after.distribution, before.distribution, atol=1e-7)


@pytest.mark.parametrize(("lag", "lowest", "highest"), [(1, 0.95, 1), (-1, 0.38, 0.62)])
def test_a_signal_is_learned_from_the_day_before_and_not_from_the_day_after(tmp_path, lag, lowest, highest):
    tables = shop(lag=lag, users=200)
    tables["users"].joined = tables["items"].listed = START
    options = {"fanout": (1,), "temporal_strategy": "latest", "epochs": 15, "batch_size": 128, "quiet": True}
    assert lowest <= heta_pyg.train(described(tables), tmp_path, **options)["test"]["roc_auc"] <= highest


@pytest.mark.parametrize("strategy", ["uniform", "last"])
def test_a_row_reads_its_fanout_of_earlier_edges_with_their_ages_and_number(strategy):
    data = graphs.timed(scale=3)
    with Engine(data, time_attr="time", temporal_strategy=strategy, **SMALL) as engine:
        first, last = next(engine.batches(0)).blocks
    index, years, edges = data["cites"].edge_index.numpy(), data["paper"].time.numpy(), last.edges[graphs.CITES]
    for row, (node, now) in enumerate(zip(last.nodes["paper"], last.times["paper"], strict=True)):
        rows = edges.indices[edges.indptr[row] : edges.indptr[row + 1]].numpy()
        earlier = sorted((years[src], src) for src in index[0, index[1] == node] if years[src] <= now)
        assert len(rows) == min(3, len(earlier)) and (first.times["paper"][rows] == now).all()
        # The seed itself is as new as its time, so all its edges are, and the ids decide which are last.
        wanted = sorted(src for _, src in earlier)[-3 if strategy == "last" else 0 :]
        assert set(first.nodes["paper"][rows]) <= set(wanted)
        expected = age_codes([0])[0] * bool(earlier) + torch.eye(16)[-1] * np.log1p(len(earlier))
        torch.testing.assert_close(last.neighbor_ages[graphs.CITES][row], expected.float())
    assert len(set(zip(first.nodes["paper"], first.times["paper"], strict=True))) == len(first.nodes["paper"])


def test_until_gives_the_run_on_tables_that_end_there(tmp_path):
    tables, end = shop(), START + 70 * DAY
    cut = tables | {"items": tables["items"][tables["items"].listed <= end]}
    cut["visits"] = tables["visits"][tables["visits"].day <= end]
    cut["follows"] = tables["follows"][tables["follows"].day <= end]
    for name, data in {"until": described(tables, until=str(end)), "cut": described(cut, unknown_ids="drop")}.items():
        found = heta_pyg.train(data, tmp_path / name, **SMALL, max_steps=4, quiet=True)
        assert found["test"]["loss"]
    assert losses(tmp_path / "until") == losses(tmp_path / "cut")


def test_encodings_are_fitted_before_the_first_validation_time():
    tables = shop()
    tables["visits"].loc[tables["visits"].day >= START + 80 * DAY, "mood"] = 1000
    with Engine(described(tables), **SMALL) as engine:
        assert engine.dataset.encodings["visit"][0].peak == 1
        assert [len(engine.task.splits[name]) for name in ("train", "val", "test")] == [120, 40, 40]
        assert "split by time" in " ".join(engine.notes) and not engine.task.doubts


def test_zones_and_spellings_of_one_moment_are_equal():
    tables = shop()
    with Engine(described(tables), **SMALL) as engine:
        digest = engine.digest
    tables["visits"].day = tables["visits"].day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    tables["follows"].day = (tables["follows"].day - pd.Timedelta(hours=5)).dt.strftime("%Y-%m-%dT%H:%M-05:00")
    tables["asked"].day = tables["asked"].day.dt.strftime("%d.%m.%Y")
    tables["items"].listed = tables["items"].listed.dt.strftime("%Y%m%d").astype(int)
    with Engine(described(tables), **SMALL) as engine:
        assert engine.digest == digest


@pytest.mark.parametrize(
    ("table", "column"), [("visits", "day"), ("follows", "day"), ("asked", "day"), ("users", "joined")]
)
def test_a_row_with_no_time_is_refused_or_dropped(table, column):
    tables = shop()
    tables[table] = tables[table].reset_index(drop=True)
    tables[table].loc[3, column] = pd.NaT
    with pytest.raises(HetaError, match=r"row 3.* is empty.*missing_times: drop"):
        Engine(described(tables))
    with Engine(described(tables, missing_times="drop"), **SMALL) as dropped:
        assert "Dropped 1 rows with no time" in " ".join(dropped.notes)
    tables[table] = tables[table].drop(3)
    with Engine(described(tables, unknown_ids="drop"), **SMALL) as without:
        assert dropped.graph.schema.edges == without.graph.schema.edges
        assert table == "users" or dropped.task.count == without.task.count


def test_numbers_and_dates_are_not_compared():
    tables = shop()
    tables["follows"].day = tables["follows"].day.dt.year
    with pytest.raises(HetaError, match=r"cannot be compared.*'%Y'"):
        Engine(described(tables))


def notes_of(data, **options):
    with Engine(data, **SMALL | options) as engine:
        return " ".join(engine.notes)


def test_what_can_leak_is_said():
    tables = shop()
    data = described(tables | {"asked": tables["asked"].drop_duplicates("user")})
    del data["nodes"]["user"]["label"]["time"]
    assert "the labels of 'user' have none" in notes_of(data)
    data = described(tables | {"asked": tables["asked"].assign(fold=np.resize(["train", "val", "test"], 200))})
    data["nodes"]["user"]["label"]["split"] = "fold"
    assert "The split is not by time" in notes_of(data)
    assert "time gives only the split by date" in notes_of(described(tables), target="follows")
    assert "Pass --time-attr time" in notes_of(graphs.timed())
    untimed = graphs.timed()
    del untimed["affiliated_with"].time, untimed["rev_affiliated_with"].time
    assert "No time is given for 'author:affiliated_with:institution'" in notes_of(untimed, time_attr="time")


def test_timed_links_are_split_by_date():
    with Engine(described(tables := shop()), target="follows", **SMALL) as engine:
        days = [tables["follows"].day[engine.task.splits[name]] for name in ("train", "val", "test")]
    assert days[0].max() < days[1].min() <= days[1].max() < days[2].min() and 150 < len(days[0]) < 170


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda data: None, {"model": "sehgnn"}, "sehgnn .* graph with time"),
        (lambda data: None, {"time_attr": "year"}, "no node type or relation has that"),
        (lambda data: None, {"time_attr": None, "temporal_strategy": "last"}, "cases that have times"),
        (lambda data: data["rev_affiliated_with"].pop("time"), {}, "would show the future"),
        (lambda data: data["field"].update({"time": torch.full((9,), torch.nan)}), {}, "missing at 9 places"),
        (lambda data: data["field"].update({"time": torch.zeros(8)}), {}, "one time each"),
    ],
)
def test_what_cannot_work_is_named(change, options, words):
    change(data := graphs.timed())
    with pytest.raises(HetaError, match=words):
        Engine(data, **{"time_attr": "time"} | options)


def test_nanoseconds_are_told_apart():
    data = graphs.timed()
    for store in data.stores:
        store.update({"time": store.time + 2**61} if "time" in store else {})
    with Engine(data, time_attr="time", **SMALL | {"fanout": (-1,)}) as shifted:
        found = shifted.predict().losses
    with Engine(graphs.timed(), time_attr="time", **SMALL | {"fanout": (-1,)}) as engine:
        np.testing.assert_array_equal(found, engine.predict().losses)


@pytest.mark.parametrize("layout", ["meta", "source"])
def test_a_partition_stores_the_times_and_is_not_cut(tmp_path, layout):
    graph, whole, parts = graphs.saved(graphs.timed(), tmp_path / "graph.pt"), tmp_path / "whole", tmp_path / "parts"
    run_heta("train", graph, "--out", whole, *QUICK, "--time-attr", "time", "--epochs", 2)
    plan, _ = heta_pyg.partition(graph, 3, layout=layout, time_attr="time", out=parts)
    assert not any(plan.is_cut(part, node_type) for part in plan.parts for node_type in part.rows)
    run_heta("train", parts, "--out", tmp_path / "run", *QUICK, "--max-steps", 2)
    run_ranks(3, run_heta, "train", parts, "--out", tmp_path / "run", "--resume", "--epochs", 2)
    assert losses(tmp_path / "run") == pytest.approx(losses(whole), rel=1e-9)
    (tmp_path / "cases.csv").write_text("id,time\n3,2003\n3,2050\n3,2003\n")
    for name, ranks in (("whole", 1), ("run", 3)):
        files = "--out", tmp_path / f"{name}.csv", "--embeddings", tmp_path / f"{name}.npy", "--of", "author"
        run_ranks(ranks, run_heta, "predict", tmp_path / name, "--cases", tmp_path / "cases.csv", *files)
    rows = pd.read_csv(tmp_path / "run.csv")
    pd.testing.assert_frame_equal(rows, pd.read_csv(tmp_path / "whole.csv"))
    assert (
        rows.time.tolist() == [2003, 2050, 2003] and rows.probability[0] == rows.probability[2] != rows.probability[1]
    )
    np.testing.assert_allclose(np.load(tmp_path / "run.npy"), np.load(tmp_path / "whole.npy"), atol=1e-6)


def test_a_loaded_run_answers_the_datas_cases_and_any_other(run):
    tables = shop()
    with heta_pyg.load(run) as model:
        rows = model.predict(details=True)
        assert (
            rows[["id", "time", "label"]].astype(str).to_numpy().tolist()
            == tables["asked"].astype(str).to_numpy().tolist()
        )
        again = model.predict([(rows.id[7], "2024-03-01 09:00+09:00"), ("u0", "2031-01-01")], details=True)
        assert (again.time[0], again.split[0]) == (rows.time[7], "train") and again.label.isna().tolist() == [
            False,
            True,
        ]
        assert again.probability[0] == pytest.approx(rows.probability[7])
        assert len(model.embeddings(["u1", "u0"])) == 2
        with pytest.raises(HetaError, match="no column 'time'"):
            model.predict({"id": ["u0"]})
    data = described(tables)
    del data["nodes"]["user"]["label"]
    with heta_pyg.load(run, data) as unlabelled:
        assert unlabelled.predict([("u0", "2031-01-01")]).probability[0] == pytest.approx(again.probability[1])
    del data["edges"][0]["time"], data["nodes"]["user"]["time"]
    with pytest.raises(HetaError, match="has no time, and had one"):
        heta_pyg.load(run, data)


def test_a_relbench_folder_is_drafted_with_its_keys_and_times(heta, tmp_path):
    def save(name, frame, key, time, **references):
        about = {"pkey_col": key, "time_col": time, "fkey_col_to_pkey_table": references}
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        table = pa.Table.from_pandas(frame, preserve_index=False)
        pq.write_table(table.replace_schema_metadata({k: json.dumps(v) for k, v in about.items()}), tmp_path / name)

    tables = shop()
    save("db/people.parquet", tables["users"].rename(columns={"user": "handle"}), "handle", None)
    save("db/visits.parquet", tables["visits"].drop(columns="item"), None, "day", user="people")
    for task in ("churn", "other"):
        for split, days in {
            "train": "day < '2024-03-20'",
            "val": "'2024-03-20' < day < '2024-04'",
            "test": "day > '2024-04'",
        }.items():
            save(f"tasks/{task}/{split}.parquet", tables["asked"].query(days), None, "day", user="people")
    said = heta("init", tmp_path, "--out", tmp_path / "graph.yaml", "--label", "churn.churned").out
    assert "'other' holds the answers of a task" in said
    with Engine(tmp_path / "graph.yaml", recipe="relbench") as engine:
        assert list(engine.graph.schema.nodes) == ["people", "visits"] and engine.task.count == 200
        assert len(engine.graph.schema.timed) == 2 and not engine.task.doubts
