"""Whatever happens to one rank, the others end, with a failing code and the cause."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import heta_pyg.training.startup
from scripts.benchmarks import hosts as test_hosts
from tests.support.graphs import QUICK, academic, losses, saved
from tests.support.processes import LOOPBACK, ROOT, free_port, heta_outcome, run_python, run_ranks, torchrun

FAULTY = "--model", "tests.support.models:Faulty"
needs_hosts = pytest.mark.skipif(test_hosts.why_not() is not None, reason=str(test_hosts.why_not()))


def train(graph, run, *options):
    return [str(word) for word in ("-m", "heta_pyg", "train", graph, "--out", run, *QUICK, *options)]


@contextmanager
def started(*launches):
    """Processes from `(command, environment)`, none of which may leave a process or shared memory behind."""
    shared = set(Path("/dev/shm").glob("*"))
    processes = [
        subprocess.Popen(
            command,
            env=env,
            cwd=ROOT,
            text=True,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        for command, env in launches
    ]
    sessions = {process.pid for process in processes}

    def left():
        alive = (p for p in psutil.process_iter(["status"]) if p.info["status"] != psutil.STATUS_ZOMBIE)
        return [p for p in alive if session_of(p.pid) in sessions]

    try:
        yield processes
        wait_for(lambda: not left(), seconds=10)
        assert set(Path("/dev/shm").glob("*")) <= shared
    finally:
        for process in left():
            process.kill()
        for process in processes:
            process.stderr.close()
            process.wait()


def session_of(pid):
    try:
        return os.getsid(pid)
    except OSError:
        return None


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_steps(run):
    return (run / "steps.jsonl").exists() and (run / "steps.jsonl").stat().st_size > 0


def failure_of(process):
    errors = process.communicate(timeout=120)[1]
    assert process.returncode != 0
    return errors


def as_rank(rank, port, **more):
    network = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": LOOPBACK}
    return {**os.environ, **network, "RANK": str(rank), "WORLD_SIZE": "2", "OMP_NUM_THREADS": "1", **more}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", "ZeroDivisionError: the model broke"),
        ("SIGKILL", "Rank 1 was killed by SIGKILL"),
        ("SIGSTOP", "Not answering: rank 1"),
    ],
)
def test_a_local_rank_that_fails_ends_the_run_with_its_cause(graph, tmp_path, fault, message):
    command = [sys.executable, *train(graph, tmp_path, "--ranks", 2, "--timeout", 15, *FAULTY)]
    with started((command, {**os.environ, "FAULT": fault})) as (process,):
        errors = failure_of(process)
    assert message in errors
    assert errors.count("Traceback") == (fault == "raise")


@pytest.mark.parametrize(
    ("fault", "message"), [("raise", "Rank 1 failed: ZeroDivisionError"), ("SIGKILL", "lost contact")]
)
def test_another_machine_learns_of_a_failure(graph, tmp_path, fault, message):
    command, port = [sys.executable, *train(graph, tmp_path, *FAULTY)], free_port()
    with started(*((command, as_rank(rank, port, FAULT=fault)) for rank in range(2))) as processes:
        errors = [failure_of(process) for process in processes]
    assert message in errors[0]
    assert "Traceback" not in errors[0]


def test_a_rank_that_never_starts_ends_the_others(graph, tmp_path):
    command = [sys.executable, *train(graph, tmp_path, "--timeout", 2)]
    with started(*((command, as_rank(rank, free_port())) for rank in range(2))) as processes:
        for rank, process in enumerate(processes):
            errors = failure_of(process)
            assert f"Rank {rank} could not join the 2 ranks" in errors
            assert "Traceback" not in errors


def test_a_busy_port_is_named(graph, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        process = run_python(*train(graph, tmp_path, "--timeout", 5), env=as_rank(0, port))
    assert process.returncode == 1
    assert f"port {port} is in use" in process.stderr


def test_local_ranks_listen_on_the_loopback_only_and_end_with_their_supervisor(graph, tmp_path):
    command = [sys.executable, *train(graph, tmp_path, "--ranks", 2, "--max-steps", 10**7)]
    with started((command, os.environ)) as (process,):
        wait_for(lambda: has_steps(tmp_path))
        ranks = psutil.Process(process.pid).children()
        assert {one.laddr.ip for rank in ranks for one in rank.net_connections()} in ({"127.0.0.1"}, {"::1"})
        assert sum(int(rank.environ()["OMP_NUM_THREADS"]) for rank in ranks) <= max(2, os.cpu_count())
        process.kill()


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_local_ranks_keep_to_their_own_cores(graph, tmp_path):
    command = [sys.executable, *train(graph, tmp_path, "--ranks", 2, "--max-steps", 10**7)]
    with started((command, {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"})) as (process,):
        wait_for(lambda: has_steps(tmp_path))
        first, second = (os.sched_getaffinity(rank.pid) for rank in psutil.Process(process.pid).children())
        process.kill()
    assert sorted([*first, *second]) == sorted(os.sched_getaffinity(0))


def test_ctrl_c_saves_local_ranks(graph, tmp_path):
    command = [sys.executable, *train(graph, tmp_path, "--ranks", 2, "--max-steps", 10**7)]
    with started((command, os.environ)) as (process,):
        wait_for(lambda: has_steps(tmp_path))
        os.killpg(process.pid, signal.SIGINT)
        errors = failure_of(process)
    assert (
        errors.strip()
        == f"Stopped after step {len(losses(tmp_path))}, which is saved in {tmp_path}. Continue with --resume."
    )


def test_torchrun_restarts_a_killed_rank_and_the_losses_are_unbroken(graph, unbroken, tmp_path):
    command = train(
        graph, tmp_path / "run", "--epochs", 3, "--resume", "--checkpoint-every", 2, "--timeout", 60, *FAULTY
    )
    fault = {"FAULT": "SIGKILL", "FAULT_ONCE": str(tmp_path / "killed")}
    process = run_python(*torchrun(2), "--max-restarts", 1, *command, env=fault, cwd=ROOT)
    assert process.returncode == 0, process.stderr
    assert "Resuming after step" in process.stdout
    assert losses(tmp_path / "run") == pytest.approx(losses(unbroken), rel=1e-9)


def differ_on_rank_one(graph, other_graph, folder):
    def outcome(*changed, data=graph):
        mine = (data, *changed) if os.environ["RANK"] == "1" else (graph,)
        return heta_outcome("train", mine[0], "--out", folder, *QUICK, *mine[1:])

    outcomes = [
        outcome("--lr", 0.5),
        outcome(data=other_graph),
        outcome(data=folder / "absent.pt"),
        outcome("--resume"),
    ]
    heta_pyg.training.startup.__version__ = os.environ["RANK"]
    return [*outcomes, outcome()]


def test_ranks_that_differ_all_stop_before_training(graph, tmp_path):
    other = saved(academic(seed=1), tmp_path / "other.pt")
    messages = ["differ in --lr", "differ in the graph", "absent.pt does not exist", "--resume", "version of heta_pyg"]
    for outcomes in run_ranks(2, differ_on_rank_one, graph, other, tmp_path / "run"):
        for (code, errors), message in zip(outcomes, messages, strict=True):
            assert code == 1
            assert message in errors
    assert not (tmp_path / "run").exists()


@needs_hosts
def test_a_lost_link_ends_both_hosts(graph, tmp_path):
    command = train(graph, tmp_path, "--max-steps", 10**7, "--timeout", 15)
    with (
        test_hosts.make_hosts(2) as hosts,
        started(*((hosts.command(n, sys.executable, *command), hosts.environment(n)) for n in range(2))) as processes,
    ):
        wait_for(lambda: has_steps(tmp_path))
        hosts.unplug(1)
        for process in processes:
            assert "lost contact with another rank" in failure_of(process)


@needs_hosts
def test_two_hosts_under_torchrun_survive_a_killed_rank(graph, unbroken, tmp_path):
    command = train(
        graph, tmp_path / "run", "--epochs", 3, "--resume", "--checkpoint-every", 2, "--timeout", 60, *FAULTY
    )
    launcher = "-m", "torch.distributed.run", "--nnodes", 2, "--max-restarts", 3, "--master-addr", test_hosts.address(0)
    env = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": test_hosts.LINK,
        "FAULT": "SIGKILL",
        "FAULT_ONCE": str(tmp_path / "killed"),
    }
    with (
        test_hosts.make_hosts(2) as hosts,
        started(
            *((hosts.command(n, sys.executable, *launcher, "--node-rank", n, *command), env) for n in range(2))
        ) as agents,
    ):
        for agent in agents:
            errors = agent.communicate(timeout=200)[1]
            assert agent.returncode == 0, errors
    assert (tmp_path / "killed").exists()
    assert losses(tmp_path / "run") == pytest.approx(losses(unbroken), rel=1e-9)


def gloo_threads_after_runs(graph, folder):
    def names():
        threads = (path.read_text() for path in Path("/proc/self/task").glob("*/comm"))
        return [name for name in threads if name.startswith("pt_gloo")]

    heta_pyg.train(graph, folder, quiet=True, max_steps=2)
    after_train = names()
    with heta_pyg.Engine(graph) as engine:
        next(engine.batches(0))
        assert names()
    return after_train + names()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the names of threads from /proc")
def test_a_finished_run_leaves_no_thread_of_gloo_that_could_abort_the_exit(graph, tmp_path):
    assert run_ranks(2, gloo_threads_after_runs, graph, tmp_path, make_group=False) == [[], []]
