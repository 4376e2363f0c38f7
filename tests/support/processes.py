"""Real ranks over Gloo on the loopback, and the command line, each under a timeout."""

import multiprocessing
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import redirect_stderr
from datetime import timedelta
from io import StringIO
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from heta_pyg.cli import main

# Forked from a server that has imported these, a rank starts at once instead of in several seconds.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["heta_pyg.verbs.train", "torch._dynamo", "pytest", "hypothesis"])
LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
ROOT = Path(__file__).parents[2]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_ranks(size, function, *args, timeout=200, make_group=True):
    """Call a module-level function in `size` processes, and return each one's result.

    Without `make_group` the processes get only the variables that torchrun would set.
    """
    with tempfile.TemporaryDirectory() as folder:
        settings = size, folder, make_group, free_port(), function, args
        processes = [_CONTEXT.Process(target=_run_rank, args=(rank, *settings)) for rank in range(size)]
        for process in processes:
            process.start()
        deadline = time.monotonic() + timeout
        while None in (codes := [p.exitcode for p in processes]) and not any(codes) and time.monotonic() < deadline:
            time.sleep(0.02)
        for process in processes:
            process.kill()
            process.join()
        failures = "\n".join(path.read_text() for path in sorted(Path(folder).glob("failure-*")))
        assert codes == [0] * size, f"exit codes {codes}, where None is still running\n{failures}"
        return [pickle.loads(Path(folder, f"result-{rank}").read_bytes()) for rank in range(size)]


def _run_rank(rank, size, folder, make_group, port, function, args):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), GLOO_SOCKET_IFNAME=LOOPBACK)
    torch.set_num_threads(1)
    try:
        if make_group:
            store = dist.FileStore(f"{folder}/store", size)
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=120))
        Path(folder, f"result-{rank}").write_bytes(pickle.dumps(function(*args)))
        if make_group:
            dist.barrier()
    except BaseException:
        Path(folder, f"failure-{time.time_ns()}").write_text(f"rank {rank}: {traceback.format_exc()}")
        os._exit(1)
    os._exit(0)


def run_python(*args, env=None, cwd=None, timeout=200):
    """Run Python in a new process, and return it with its output as text."""
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK, **(env or {})}
    command = [sys.executable, *map(str, args)]
    return subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=timeout)


def torchrun(ranks):
    """The arguments of `run_python` that start what follows them as local ranks."""
    address = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    return ["-m", "torch.distributed.run", "--nproc-per-node", ranks, *address]


def run_heta(*arguments):
    """The command line in this process, which may be a rank of `run_ranks`. It must succeed."""
    code, errors = heta_outcome(*arguments)
    assert code == 0, errors


def heta_outcome(*arguments):
    """The exit code of the command line in this process, and what it printed as errors."""
    with pytest.raises(SystemExit) as exit_info, redirect_stderr(StringIO()) as errors:
        main([str(argument) for argument in arguments])
    return exit_info.value.code or 0, errors.getvalue()
