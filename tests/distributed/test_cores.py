"""Each local rank's share of the cores."""

import ast
import os
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.distributed import cores
from tests.support.processes import run_python


@given(total=st.integers(1, 70), count=st.integers(1, 12))
def test_shares_hold_each_core_once_and_differ_by_one_at_most(total, count):
    shares = [cores.share_of(range(total), rank, count) for rank in range(count)]
    assert [core for share in shares for core in share] == list(range(total))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@pytest.fixture
def bound(monkeypatch, tmp_path):
    """What a process binds itself to, on two sockets of two cores with two threads, numbered as Linux does."""
    for core in range(8):
        (tmp_path / f"{core}-physical_package_id").write_text(f"{core // 2 % 2}\n")
        (tmp_path / f"{core}-core_id").write_text(f"{core % 2}\n")
    calls = []
    monkeypatch.setattr(cores, "_BEFORE_BINDING", [])
    monkeypatch.setattr(cores, "_TOPOLOGY", str(tmp_path / "{core}-{name}"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(os, "sched_setaffinity", lambda _, own: calls.append(sorted(own)), raising=False)
    return calls


@pytest.mark.parametrize(
    ("rank", "count", "threads", "expected"),
    [
        ("0", "2", "4", [[0, 1, 4, 5]]),
        ("1", "2", "4", [[2, 3, 6, 7]]),
        ("1", "4", "2", [[1, 5]]),
        ("2", "3", "2", [[3, 7]]),
        pytest.param("1", "2", "1", [], id="cores to spare"),
        pytest.param("1", "2", "8", [], id="more threads than cores"),
        pytest.param("1", "9", "1", [], id="more ranks than cores"),
        pytest.param("1", "2", "4,2", [], id="nested threads"),
        pytest.param("", "", "8", [], id="no rank"),
    ],
)
def test_a_rank_is_bound_to_whole_cores_of_one_socket_if_its_threads_fill_them(
    bound, monkeypatch, rank, count, threads, expected
):
    for name, value in {"LOCAL_RANK": rank, "LOCAL_WORLD_SIZE": count, "OMP_NUM_THREADS": threads}.items():
        monkeypatch.setenv(name, value)
    cores.keep_to_own_cores()
    assert bound == expected


@pytest.mark.skipif(sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores")
@pytest.mark.parametrize("is_bound", [True, False])
def test_only_in_a_bound_rank_does_a_thread_step_back_and_roam(is_bound):
    every, niceness = sorted(os.sched_getaffinity(0)), os.nice(0)
    script = """
import os, concurrent.futures as futures
from heta_pyg.distributed.cores import keep_to_own_cores, use_idle_time
def state(): return len(os.sched_getaffinity(0)), os.nice(0)
keep_to_own_cores()
print([futures.ThreadPoolExecutor(1, initializer=use_idle_time).submit(state).result(), state()])
"""
    threads = len(every) // 2 if is_bound else len(every)
    variables = {"LOCAL_RANK": "1", "LOCAL_WORLD_SIZE": "2", "OMP_NUM_THREADS": str(threads)}
    of_thread, of_main = ast.literal_eval(run_python("-c", script, env=os.environ | variables).stdout)
    assert of_main == (threads, niceness)
    assert of_thread == (len(every), min(19, niceness + 10) if is_bound else niceness)
