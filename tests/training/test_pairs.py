"""Runs on edges from start to end: partitions, resuming, and answers for given pairs, best links and later data."""

import numpy as np
import pandas as pd
import pytest
import torch

import heta_pyg
from heta_pyg import HetaError
from tests.support import graphs
from tests.support.graphs import QUICK, WRITES, losses, result
from tests.support.processes import run_heta, run_ranks

LINKS = [*QUICK, "--target", "author:writes:paper", "--negatives", 9]
YAML = """\
nodes:
  film: {file: films.csv, id: film, features: [year]}
edges:
  - {file: seen.csv, relation: saw, src: {type: user, column: user}, dst: {type: film, column: film}, %s}
"""


def write_tables(folder, keys="predict: true, split: fold"):
    users, films = graphs.tastes()["likes"].edge_index.numpy()
    seen = pd.DataFrame({"user": [f"u{user:02}" for user in users], "film": [f"f{film}" for film in films]})
    seen = seen.assign(stars=1.5 + films % 4, fold=np.resize(["train"] * 5 + ["val", "test"], len(seen)))
    folder.mkdir(exist_ok=True)
    seen.sample(frac=1, random_state=0).to_csv(folder / "seen.csv", index=False)
    pd.DataFrame({"film": [f"f{n}" for n in range(40)], "year": np.arange(40) % 4}).to_csv(folder / "films.csv")
    (folder / "graph.yaml").write_text(YAML % keys)
    return folder / "graph.yaml"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return write_tables(tmp_path_factory.mktemp("tables"))


@pytest.fixture(scope="module")
def run(tables):
    run_heta("train", tables, "--out", tables.with_name("run"), *QUICK, "--fanout", "-1", "--max-steps", 30)
    return tables.with_name("run")


@pytest.fixture(scope="module")
def model(run):
    with heta_pyg.load(run) as loaded:
        yield loaded


@pytest.fixture(scope="module")
def seen(tables):
    return pd.read_csv(tables.with_name("seen.csv"))


@pytest.mark.parametrize("layout", ["meta", "source"])
def test_a_partition_resumes_exactly_and_answers_alike(graph, tmp_path, layout):
    whole, parts, broken = (tmp_path / name for name in ("whole", "parts", "broken"))
    run_heta("train", graph, "--out", whole, *LINKS, "--epochs", 2)
    run_heta("partition", graph, "--out", parts, "--parts", 3, "--layout", layout, "--target", "writes")
    run_heta("train", parts, "--out", broken, *LINKS, "--max-steps", 4)
    run_ranks(3, run_heta, "train", parts, "--out", broken, "--resume", "--epochs", 2, "--target", "writes")
    assert losses(broken) == pytest.approx(losses(whole), rel=1e-9)
    assert result(broken)["test"] == pytest.approx(result(whole)["test"])
    run_heta("predict", whole, "--out", tmp_path / "one.csv", "--top", 3)
    run_ranks(3, run_heta, "predict", broken, "--out", tmp_path / "three.csv", "--top", 3)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "three.csv"), pd.read_csv(tmp_path / "one.csv"))
    part = heta_pyg.load_part(parts, 0)
    assert "writes" not in str(part.edge_types) or part[WRITES].edge_label_index.shape == (2, 110)


def test_a_partition_made_for_no_layers_serves_layers_too(tmp_path):
    heta_pyg.partition(graphs.tastes(), 2, target="likes", out=tmp_path / "parts")
    for name, options in {"none": {}, "layers": {"fanout": (2, 2)}}.items():
        for source, data in {"parts": tmp_path / "parts", "graph": graphs.tastes()}.items():
            heta_pyg.train(data, tmp_path / f"{name}-{source}", target="likes", max_steps=2, quiet=True, **options)
        assert losses(tmp_path / f"{name}-parts") == losses(tmp_path / f"{name}-graph")


def test_the_datas_own_cases_come_in_its_order_and_do_not_depend_on_what_else_is_asked(model, seen):
    rows = model.predict(details=True)
    assert list(rows) == ["src", "relation", "dst", "score", "split", "label"] and set(rows.relation) == {"saw"}
    assert rows[["src", "dst", "split"]].to_numpy().tolist() == seen[["user", "film", "fold"]].to_numpy().tolist()
    some = rows.sample(9, random_state=0, replace=True).reset_index(drop=True)
    pd.testing.assert_frame_equal(model.predict(some[["dst", "src"]], details=True), some)
    pd.testing.assert_frame_equal(model.predict(list(zip(some.src, some.dst, strict=True))), some.iloc[:, :4])


@pytest.mark.parametrize(("known", "found"), [("src", "dst"), ("dst", "src")])
def test_the_best_links_are_the_best_of_all_new_pairs(model, seen, known, found):
    pairs = pd.merge(seen.user.drop_duplicates().rename("src"), pd.Series(range(40), name="dst"), how="cross")
    new = model.predict(pairs.assign(dst="f" + pairs.dst.astype(str)), details=True).query("label.isna()")
    assert len(new) == 60 * 40 - 480
    asked = list(new[known].unique()[[7, 2]])
    rows = model.top(5, {known: asked})
    assert list(rows) == ["src", "relation", "dst", "rank", "score"] and rows["rank"].tolist() == [1, 2, 3, 4, 5] * 2
    expected = pd.concat(new[new[known] == id].nlargest(5, "score") for id in asked)
    assert rows[[known, found]].to_numpy().tolist() == expected[[known, found]].to_numpy().tolist()
    np.testing.assert_allclose(rows.score, expected.score)


def test_a_list_is_as_long_as_there_are_new_links_and_the_embeddings_give_its_scores(model):
    rows = model.top(1000)
    assert rows.groupby("src").size().tolist() == [32] * 60
    users, films = (
        model.embeddings(rows[end][:32], of=of).iloc[:, 1:] for end, of in (("src", "user"), ("dst", "film"))
    )
    np.testing.assert_allclose((users * films).sum(axis=1), rows.score[:32], atol=1e-5)


def test_top_keeps_the_mirrors_of_stated_links(tmp_path):
    data = graphs.academic()
    heta_pyg.train(data, tmp_path, target="cites", max_steps=1, no_eval=True, quiet=True)
    with heta_pyg.load(tmp_path) as model:
        listed = set(model.top(40)[["src", "dst"]].itertuples(index=False, name=None))
    assert listed == {(a, b) for a in range(40) for b in range(40)} - set(
        map(tuple, data["cites"].edge_index.T.tolist())
    )


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("src,dst\nu01,f1\nu99,f2\n", [], "row 3: column 'src' has 'u99', which is no id of 'user'"),
        ("src,relation,dst\nu01,hated,f1\n", [], "'hated', which is no relation"),
        ("src\nu01\n", [], "no column 'dst'"),
        ("src,dst\nu01,f1\n", ["--top", 2], "just one of them"),
        ("user\nu01\n", ["--top", 2], "'src'"),
        ("src\nu01\n", ["--top", 2, "--details"], "only one of them"),
    ],
)
def test_a_case_that_cannot_be_answered_is_named(heta, run, tmp_path, text, flags, words):
    (tmp_path / "cases.csv").write_text(text)
    command = "predict", run, "--out", tmp_path / "p.csv", "--cases", tmp_path / "cases.csv", *flags
    assert words in heta(*command, code=1).err
    assert not (tmp_path / "p.csv").exists()


def test_one_file_asks_in_both_directions(heta, run, model, tmp_path):
    (tmp_path / "cases.csv").write_text("SRC;Relation;DST\nu03;SAW;\n;user:saw:film;f7\n")
    heta("predict", run, "--out", tmp_path / "p.csv", "--cases", tmp_path / "cases.csv", "--top", 2)
    expected = pd.concat([model.top(2, "u03"), model.top(2, {"dst": "f7"})], ignore_index=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "p.csv"), expected, check_dtype=False)


def test_later_tables_are_matched_by_id_and_a_new_user_is_known_by_its_links(run, model, seen, tmp_path):
    later = write_tables(tmp_path, keys="reverse: true")
    seen[["user", "film"]][::-1].to_csv(tmp_path / "seen.csv", index=False)
    with heta_pyg.load(run, later) as same:
        pd.testing.assert_frame_equal(same.top(3), model.top(3))
    with (tmp_path / "seen.csv").open("a") as file:
        file.write("a-new,f1\nb-new,f2\n")
    with heta_pyg.load(run, later) as grown:
        first, second = (grown.predict([(user, "f5")]).score[0] for user in ("a-new", "b-new"))
        assert first != second and "2 new" in " ".join(grown.differences)
        assert "f1" not in set(grown.top(40, ["a-new"]).dst)


def test_a_run_that_starts_from_another_keeps_its_drawn_splits(tmp_path):
    path, options = write_tables(tmp_path / "tables", "predict: true"), {"max_steps": 1, "quiet": True}
    heta_pyg.train(path, tmp_path / "first", **options)
    before = heta_pyg.load(tmp_path / "first").predict(details=True)
    with path.with_name("seen.csv").open("a") as file:
        file.writelines(f"new,f{film},1,\n" for film in range(20))
    heta_pyg.train(path, tmp_path / "second", start_from=tmp_path / "first", **options)
    after = heta_pyg.load(tmp_path / "second").predict(details=True)
    assert after.split[:480].tolist() == before.split.tolist() and split_sizes(after.split[480:]) == (16, 2, 2)
    with pytest.raises(HetaError, match="another graph"):
        heta_pyg.train(path, tmp_path / "first", resume=True, **options)


def split_sizes(splits):
    return tuple(int((splits == name).sum()) for name in ("train", "val", "test"))


@pytest.mark.parametrize(("kind", "metric", "enough"), [("number", "r2", 0.8), ("category", "accuracy", 0.9)])
def test_a_label_on_edges_is_learned_and_given_for_any_pair(tmp_path, kind, metric, enough):
    path = write_tables(tmp_path, f"label: {{column: stars, kind: {kind}}}")
    found = heta_pyg.train(path, tmp_path / "run", epochs=40, embed_dim=16, dropout=0.1, quiet=True)
    assert found["test"][metric] > enough and found["beats_baseline"]
    with heta_pyg.load(tmp_path / "run") as model:
        rows = model.predict([("u00", "f0"), ("u01", "f3")])
        assert rows.prediction.astype(float).tolist() == pytest.approx([1.5, 4.5], abs=1.2)
        with pytest.raises(HetaError, match="--top ranks links"):
            model.top(3)


def test_an_edge_is_never_part_of_its_own_input(tmp_path):
    """Each user has one edge, so without it two users with the same features are the same to the model."""
    data = graphs.tastes(users=40, each=1, groups=1)
    data["user"].x, data["item"].x = torch.ones(40, 2), torch.randn(40, 3)
    data["likes"].edge_index = torch.arange(40).repeat(2, 1)
    data["seen_by"].edge_index, data["item"].x[:] = data["likes"].edge_index, data["item"].x[0]
    data["likes"].y = torch.arange(40.0).sin()
    heta_pyg.train(data, tmp_path, max_steps=3, fanout=(-1, -1), precision="fp64", quiet=True)
    assert np.ptp(heta_pyg.predict(tmp_path).values) < 1e-12
