import json
import re
import sys

import pytest

from tests.support.graphs import academic, saved
from tests.support.processes import ROOT, run_python, torchrun

OUR_IMPORT = "from heta_pyg import HeteroConv, NeighborLoader"


def figures(*command):
    """Each epoch's loss and the accuracy, as printed by any rank."""
    process = run_python(*command)
    assert process.returncode == 0, process.stderr
    found = {}
    for name, value in re.findall(r"(epoch \d+: loss|test accuracy) (\d\.\d+)", process.stdout):
        assert found.setdefault(name, float(value)) == float(value)
    return found


@pytest.mark.parametrize("name", ["example_drop_in.py", "example_custom_loop.py"])
def test_example_learns_alike_on_one_rank_and_two(name):
    alone = figures(ROOT / "scripts" / name)
    assert alone["test accuracy"] > 0.9
    assert figures(*torchrun(2), ROOT / "scripts" / name) == pytest.approx(alone, abs=2e-4)


def test_drop_in_example_is_plain_pyg_but_for_the_import(tmp_path):
    pytest.importorskip("torch_sparse")
    theirs = "from torch_geometric.loader import NeighborLoader\nfrom torch_geometric.nn import HeteroConv"
    source = (ROOT / "scripts" / "example_drop_in.py").read_text().replace(OUR_IMPORT, theirs)
    assert "heta_pyg" not in source
    (tmp_path / "plain.py").write_text(source)
    assert figures(tmp_path / "plain.py")["test accuracy"] > 0.9


def test_benchmark_reads_as_many_nodes_on_both_sides(tmp_path):
    pytest.importorskip("torch_sparse")
    data = academic()
    data["paper"].x = data["paper"].x.repeat(1, 16)
    script = "-m", "scripts.benchmarks.drop_in", saved(data, tmp_path / "g.pt")
    theirs, ours = (run_python(*script, library, "--steps", 1, cwd=ROOT) for library in ("pyg", "ours"))
    assert json.loads(theirs.stdout)["input_nodes"] == json.loads(ours.stdout)["input_nodes"]


THREADS_AT_EXIT = """
import atexit, pathlib
atexit.register(lambda: print([path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]))
from heta_pyg.dropin.peers import Membership
kept_by_a_loss = Membership().peers()
kept_by_a_loss.tell("the end", None)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_a_sharded_script_ends_its_threads_before_python_shuts_down(tmp_path):
    (tmp_path / "script.py").write_text(THREADS_AT_EXIT)
    process = run_python(*torchrun(2), tmp_path / "script.py")
    assert process.returncode == 0 and "python" in process.stdout and "gloo_runloop" not in process.stdout
