import csv
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.errors import HetaError
from heta_pyg.reports import check_output, outputs, write_embeddings, write_predictions
from heta_pyg.tasks.task import named


def text(ids):
    return pa.array(ids, pa.large_string())


def answers(classes, probabilities, names=()):
    return {"prediction": named(np.array(classes), names), "probability": probabilities}


def csv_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_predictions_carry_ids_and_names(tmp_path):
    write_predictions(
        tmp_path / "p.csv", [{"id": text(["007", "zoë"]), **answers([1, 0], np.float32([0.9, 0.6]), ["no", "yes"])}]
    )
    assert (tmp_path / "p.csv").read_text("utf-8") == "id,prediction,probability\n007,yes,0.9\nzoë,no,0.6\n"


def test_reports_do_not_import_torch():
    code = "import sys, heta_pyg.reports; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_numbers_stand_in_for_names(tmp_path):
    write_predictions(tmp_path / "p.PARQUET", [{"id": pa.array([0, 1]), **answers([3, 0], np.array([0.5, 1]))}])
    expected = {"id": [0, 1], "prediction": [3, 0], "probability": [0.5, 1]}
    assert pq.read_table(tmp_path / "p.PARQUET").to_pydict() == expected


def test_formulas_stay_text_in_csv(tmp_path):
    formulas, harmless = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "\uff1d1"], ["-1", "+2.5", "a=b"]
    names = formulas + harmless
    write_predictions(tmp_path / "p.csv", [{"id": text(names), **answers(range(10), np.ones(10), names)}])
    assert csv_rows(tmp_path / "p.csv")[1:] == [[name, name, "1"] for name in [f"'{f}" for f in formulas] + harmless]


def test_escaped_ids_stay_apart(tmp_path):
    ids = ["=1", "'=1", "''=1", "'a", "a"]
    write_predictions(tmp_path / "p.csv", [{"id": text(ids), **answers(range(5), np.ones(5))}])
    assert [row[0] for row in csv_rows(tmp_path / "p.csv")[1:]] == ["'=1", "''=1", "'''=1", "'a", "a"]


@given(st.lists(st.text(st.sampled_from('a0,;"\n\r =é漢'), min_size=1), max_size=9))
def test_any_ids_come_back_in_order(tmp_path_factory, ids):
    folder, classes = tmp_path_factory.mktemp("out"), np.arange(len(ids))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outputs, "_BATCH_CELLS", 8)
        for name in ("p.csv", "p.parquet"):
            write_predictions(folder / name, [{"id": text(ids), **answers(classes, np.ones(len(ids)))}])
    assert pq.read_table(folder / "p.parquet")["id"].to_pylist() == ids
    rows = csv_rows(folder / "p.csv")[1:]
    assert [(id.removeprefix("'"), int(number)) for id, number, _ in rows] == list(zip(ids, classes, strict=True))
    assert not any(id.lstrip().startswith("=") for id, _, _ in rows)


def test_embeddings_from_a_mapped_file(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "_BATCH_CELLS", 4)
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(size=(3, 2)).astype(np.float32))
    vectors, ids = np.load(tmp_path / "in.npy", mmap_mode="r"), ["a", "=b", "c"]
    for name in ("e.npy", "e.parquet", "e.csv"):
        write_embeddings(tmp_path / name, text(ids), vectors)
    np.testing.assert_array_equal(np.load(tmp_path / "e.npy"), vectors)
    assert pq.read_table(tmp_path / "e.parquet").to_pydict() == {"id": ids, "embedding": vectors.tolist()}
    header, *rows = csv_rows(tmp_path / "e.csv")
    assert (header, [row[0] for row in rows]) == (["id", "e0", "e1"], ["a", "'=b", "c"])
    np.testing.assert_array_equal(np.float32([row[1:] for row in rows]), vectors)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("p.xlsx", "End its name with .csv"), ("folder.csv", "is a folder"), ("file/p.csv", "not a folder")],
)
def test_a_bad_place_is_refused_early(tmp_path, name, expected):
    (tmp_path / "folder.csv").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(HetaError, match=expected):
        check_output(tmp_path / name, [".csv"])


def test_a_failure_midway_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(batch):
        raise OSError(28, "No space left on device")

    (tmp_path / "p.csv").write_text("earlier")
    monkeypatch.setattr(outputs, "_csv_rows", full_disk)
    with pytest.raises(HetaError, match="No space"):
        write_predictions(tmp_path / "p.csv", [{"id": pa.array([0, 1]), **answers([0, 0], np.ones(2))}])
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("p.csv", "earlier")]
