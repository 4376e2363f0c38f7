"""The benchmarks' way to time runs side by side."""

import sys
from itertools import groupby

import psutil
import pytest

from scripts.benchmarks.turns import Run, in_turns

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The benchmarks are for Linux.")

STEPPING = """
import json, sys, time
for step in range(int(sys.argv[3])):
    with open(sys.argv[1], "a") as order:
        order.write(sys.argv[2])
    print(json.dumps({"step": step, "seconds": int(sys.argv[2]), "input_nodes": step}), flush=True)
    time.sleep(0.02)
"""


def stepping(order, number, steps=5000):
    return Run([sys.executable, "-c", STEPPING, order, number, steps], {}, timed_steps=2)


def test_runs_take_turns_and_get_their_own_figures(tmp_path):
    order = tmp_path / "order"
    first, second = in_turns([stepping(order, 1), stepping(order, 2)], turns=3)
    assert [number for number, _ in groupby(order.read_text())][:8] == list("12121212")
    assert [turn["seconds"] for turn in first + second] == [1, 1, 1, 2, 2, 2]
    assert first[0]["input_nodes"] < first[1]["input_nodes"] < first[2]["input_nodes"]
    assert first[0]["peak"] > 1e6


def test_a_run_that_ends_early_leaves_none_paused(tmp_path):
    before = set(psutil.Process().children())
    with pytest.raises(SystemExit, match="ended early"):
        in_turns([stepping(tmp_path / "order", 1), stepping(tmp_path / "order", 2, steps=1)], turns=3)
    assert set(psutil.Process().children()) <= before
