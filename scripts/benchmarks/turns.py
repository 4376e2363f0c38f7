"""Timing runs side by side. A shared machine's speed changes within seconds, so each runs a few steps at a time."""

import json
import os
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scripts.benchmarks.peers.workload import WARM_UP

ROOT = Path(__file__).parents[2]
Figures = dict[str, Any]
# The first steps after a pause have the pause in their time, or find the processor's caches cold.
_UNTIMED = 2
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Run:
    """A command that writes a line of JSON for each step. It must not end before its last turn.

    Attributes:
        timed_steps: Of a turn.
        log: Where the lines go, if not to its output.
    """

    command: Sequence[object]
    environment: Mapping[str, str]
    timed_steps: int
    log: Path | None = None


def in_turns(runs: Sequence[Run], turns: int) -> list[list[Figures]]:
    """For each run and turn, the medians of its steps and the run's peak memory. The others are paused meanwhile."""
    with ExitStack() as stack:
        processes = [_Process(run, stack) for run in runs]
        by_turn = [[process.take_turn() for process in processes] for _ in range(turns)]
        peaks = [process.end() for process in processes]
    return [[turn[place] | {"peak": peak} for turn in by_turn] for place, peak in enumerate(peaks)]


class _Process:
    """With a process group of its own, so that its ranks are paused too."""

    def __init__(self, run: Run, stack: ExitStack) -> None:
        self._output = Path(stack.enter_context(tempfile.TemporaryDirectory()), "output")
        self._log, self._timed_steps = run.log or self._output, run.timed_steps
        command, variables = list(map(str, run.command)), {**os.environ, **run.environment}
        with self._output.open("w") as output:
            self._process = subprocess.Popen(
                command, env=variables, cwd=ROOT, stdout=output, stderr=output, process_group=0
            )
        stack.callback(self._kill)
        self._advance(WARM_UP)

    def take_turn(self) -> Figures:
        steps = self._advance(_UNTIMED + self._timed_steps)[_UNTIMED:]
        return {name: statistics.median(step[name] for step in steps) for name in ("seconds", "input_nodes")}

    def end(self) -> int:
        """The peak memory in bytes. That of `heta train` includes the checkpoint which it writes on this signal."""
        self._signal(signal.SIGTERM)
        self._signal(signal.SIGCONT)
        _, self._process.returncode, usage = os.wait4(self._process.pid, 0)
        return usage.ru_maxrss * 1024

    def _advance(self, count: int) -> list[Figures]:
        before = len(self._lines())
        self._signal(signal.SIGCONT)
        while len(self._lines()) < before + count:
            if self._process.poll() is not None:
                raise SystemExit(f"{self._process.args!r} ended early:\n{self._output.read_text()[-3000:]}")
            time.sleep(_POLL_SECONDS)
        self._signal(signal.SIGSTOP)
        return list(map(json.loads, self._lines()[before:]))

    def _lines(self) -> list[str]:
        whole = self._log.read_text().split("\n")[:-1] if self._log.exists() else []
        return [line for line in whole if line.startswith('{"step"')]

    def _signal(self, number: int) -> None:
        os.killpg(self._process.pid, number)

    def _kill(self) -> None:
        if self._process.poll() is None:
            self._signal(signal.SIGKILL)
            self._process.wait()
