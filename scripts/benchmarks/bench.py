"""Running us and the peers, each in a process of its own, and measuring them."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import psutil

from scripts.benchmarks import hosts as test_hosts
from scripts.benchmarks.peers.workload import STEPS, WARM_UP
from scripts.benchmarks.turns import ROOT, Figures, Run, in_turns

# The allocator settings spare the peers their page faults.
PEER_ENVIRONMENT = {"DGLBACKEND": "pytorch", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "34359738368"}
HETA = (sys.executable, "-m", "heta_pyg")
# More than any run takes in its turns, and less than an epoch.
_ENDLESS = 600
_TURNS_FOR_A_REPEAT = 3


def measure(command: Sequence[object], environment: Mapping[str, str] | None = None) -> Figures:
    """Wall time, peak resident and anonymous memory, and the figures in the last line of output if that is JSON."""
    with tempfile.TemporaryFile("w+") as output:
        started, anonymous = time.perf_counter(), 0
        variables = {**os.environ, **(environment or {})}
        process = psutil.Popen(list(map(str, command)), env=variables, cwd=ROOT, stdout=output, stderr=output)
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            memory = process.memory_info()
            anonymous = max(anonymous, memory.rss - memory.shared)
            time.sleep(0.01)
        output.seek(0)
        text = output.read()
    if ended[1]:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{text[-3000:]}")
    figures = {"wall": time.perf_counter() - started, "peak": ended[2].ru_maxrss * 1024, "anonymous": anonymous}
    return figures | _last_json(text)


def median(runs: Sequence[Figures], name: str) -> float:
    return statistics.median(run[name] for run in runs)


@dataclass
class Bench:
    """Graphs, partitions and the peers' environment are made on first use, and kept in `work`."""

    work: Path
    repeats: int
    peer_python: Path | None
    root: Path | None

    def graph(self, size: float = 1, kind: str = "mag") -> Path:
        path = self.work / f"{kind}-{size:g}.pt"
        if not path.exists():
            measure([sys.executable, "-m", "scripts.benchmarks.graphs", kind, path.with_suffix(".partial"), size])
            path.with_suffix(".partial").rename(path)
        return path

    def parts(self, count: int = 1, *options: object, size: float = 1, kind: str = "mag") -> Path:
        path = self.work / "-".join(map(str, ("parts", kind, f"{size:g}", count, *options)))
        if not path.exists():
            measure([*HETA, "partition", self.graph(size, kind), "--parts", count, "--out", path, *options])
        return path

    def ours(self, data: Path, *options: object, steps: int = 2 * STEPS) -> Figures:
        return measure([*HETA, *self._train(data, steps), *options]) | self._read_run()

    def peer(self, name: str, *arguments: object) -> Figures:
        return measure([*self._peer(name), *arguments], PEER_ENVIRONMENT)

    def in_turns(self, *runs: Run, turns: int | None = None) -> list[list[Figures]]:
        return in_turns(runs, turns or _TURNS_FOR_A_REPEAT * self.repeats)

    def our_run(self, data: Path, *options: object, name: str = "run") -> Run:
        """For `in_turns`, where each needs a name of its own."""
        return Run([*HETA, *self._train(data, _ENDLESS, name), *options], {}, 8, self.work / name / "steps.jsonl")

    def peer_run(self, name: str, *arguments: object) -> Run:
        return Run([*self._peer(name), *arguments, "--steps", _ENDLESS], PEER_ENVIRONMENT, 2)

    def ours_on_hosts(self, count: int, rate: str | None, data: Path, *options: object) -> Figures:
        """`link_bytes` is all that the kernel saw, start-up included, divided by the steps."""
        with test_hosts.make_hosts(count, rate) as hosts:
            command = *HETA, *self._train(data, 2 * STEPS), *options
            _run_all([(hosts.command(host, *command), hosts.environment(host)) for host in range(count)])
            return self._read_run() | {"link_bytes": hosts.bytes_sent() / (WARM_UP + 2 * STEPS)}

    def distdgl_on_hosts(self, rate: str | None, folder: Path) -> Figures:
        (folder / "hosts.txt").write_text("".join(f"{test_hosts.address(host)} 30050\n" for host in range(2)))
        settings = {
            "DGL_DIST_MODE": "distributed",
            "DGL_NUM_SAMPLER": "0",
            "DGL_NUM_SERVER": "1",
            "DGL_NUM_CLIENT": "2",
        }
        settings |= {"DGL_CONF_PATH": str(folder / "mag.json"), "DGL_IP_CONFIG": str(folder / "hosts.txt")}
        # Each host gets a /dev/shm of its own, which its server and its trainer share.
        script = 'mount -t tmpfs tmpfs /dev/shm; DGL_ROLE=server "$@" & DGL_ROLE=client "$@"; wait'
        command = "bash", "-c", script, "-", self.python, "-m", "scripts.benchmarks.peers.with_distdgl", "train", folder
        with test_hosts.make_hosts(2, rate) as hosts:
            variables = [
                {**hosts.environment(n), **PEER_ENVIRONMENT, **settings, "DGL_SERVER_ID": str(n)} for n in range(2)
            ]
            return _last_json(_run_all([(hosts.command(n, *command), variables[n]) for n in range(2)]))

    @cached_property
    def python(self) -> Path:
        """The peers' Python. DGL 1.1.3 is the line that the paper used, and runs beside today's torch on the CPU."""
        if self.peer_python:
            return self.peer_python
        folder = self.work / "peers"
        python, ready = folder / "bin" / "python", folder / "ready"
        if not ready.exists():
            install = [python, "-m", "pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt"]
            measure([sys.executable, "-m", "venv", folder])
            for packages in (["torch"], ["torch_geometric", "scipy", "packaging"], ["--no-deps", "dgl==1.1.3"]):
                measure([*install, *packages])
            measure([ROOT / "scripts" / "install_sparse.sh", python])
            ready.touch()
        return python

    def _peer(self, name: str) -> list[object]:
        return [self.python, "-m", f"scripts.benchmarks.peers.with_{name}"]

    def _train(self, data: Path, steps: int, name: str = "run") -> list[object]:
        out = self.work / name
        shutil.rmtree(out, ignore_errors=True)
        return ["train", data, "--out", out, "--max-steps", WARM_UP + steps, "--no-eval", "--device", "cpu"]

    def _read_run(self) -> Figures:
        steps = [json.loads(line) for line in (self.work / "run" / "steps.jsonl").read_text().splitlines()]
        medians = {name: statistics.median(step[name] for step in steps[WARM_UP:]) for name in steps[0]}
        return (
            json.loads((self.work / "run" / "result.json").read_text())
            | medians
            | {"losses": [s["loss"] for s in steps]}
        )


def _run_all(launches: Sequence[tuple[list[str], Mapping[str, str]]]) -> str:
    with tempfile.TemporaryFile("a+") as output:
        processes = [
            subprocess.Popen(["timeout", "600", *command], env=variables, cwd=ROOT, stdout=output, stderr=output)
            for command, variables in launches
        ]
        codes = [process.wait() for process in processes]
        output.seek(0)
        text = output.read()
    if any(codes):
        raise SystemExit(f"A host failed:\n{text[-3000:]}")
    return text


def _last_json(text: str) -> Figures:
    return next((json.loads(line) for line in reversed(text.splitlines()) if line.startswith('{"')), {})
