import math
import subprocess
import sys

import numpy as np
import pytest

from heta_pyg.data.datasets import accuracy, offline, write_submission
from heta_pyg.errors import HetaError


@pytest.mark.parametrize("benchmark", [None, "ogbn-mag", "mag240m", "freebase", "igb-het"])
def test_accuracy(benchmark):
    assert accuracy(benchmark, np.array([0, 1, 2, 3], np.int32), np.array([[0], [1], [2], [0]])) == 0.75
    assert math.isnan(accuracy(benchmark, np.array([]), np.array([])))
    with pytest.raises(HetaError, match="1 predictions for 2 labels"):
        accuracy(benchmark, np.array([0, 0]), np.array([0]))


@pytest.mark.parametrize("split, length", [("test-dev", 88_092), ("test-challenge", 58_726), ("test-whole", 146_818)])
def test_submissions_of_any_length_are_in_ogbs_format(tmp_path, split, length):
    y_pred = np.arange(length) % 153
    offline.import_ogb("lsc").MAG240MEvaluator().save_test_submission({"y_pred": y_pred}, str(tmp_path / "ogb"), split)
    (theirs,) = (tmp_path / "ogb").iterdir()
    for count in (length, 10):
        path = write_submission(tmp_path / "ours", split, y_pred[:count])
        assert list((tmp_path / "ours").iterdir()) == [path] and path.name == theirs.name
        with np.load(path) as ours, np.load(theirs) as expected:
            assert ours.files == expected.files
            np.testing.assert_array_equal(ours["y_pred"], expected["y_pred"][:count], strict=True)


def test_an_unknown_split_is_refused(tmp_path):
    with pytest.raises(HetaError, match="'test-dev'"):
        write_submission(tmp_path, "test", np.arange(3))


def test_importing_ogb_does_not_check_for_updates(tmp_path):
    (tmp_path / "outdated.py").write_text("def check_outdated(*arguments): print('asked')")

    def output(code):
        return subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True).stdout

    assert b"asked" in output("import ogb")
    guarded = f"import runpy; runpy.run_path({offline.__file__!r})['import_ogb']('version'); import outdated"
    assert output(guarded) == b""
