"""Starting local ranks and seeing them to their end. Imports no torch, so the supervisor stays small."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from heta_pyg.distributed.cores import share_of, usable_cores
from heta_pyg.errors import HetaError

RENDEZVOUS_FILE = "HETA_RENDEZVOUS_FILE"
# After one rank fails, the others get this long to report what they saw.
_GRACE_SECONDS = 2.0


def is_local_rank() -> bool:
    return RENDEZVOUS_FILE in os.environ


def run_local_ranks(arguments: Sequence[str], count: int) -> int:
    """Run `heta` with these arguments as `count` ranks. If one fails, end them all and print the first cause."""
    with tempfile.TemporaryDirectory(prefix="heta-") as folder:
        command = [sys.executable, "-m", "heta_pyg", *arguments]
        ranks = [
            subprocess.Popen(command, env=_environment(rank, count, Path(folder)), stdin=subprocess.PIPE)
            for rank in range(count)
        ]

        def pass_on(number: int, frame: object) -> None:
            for process in ranks:
                process.send_signal(number)

        # Ctrl-C reaches the ranks from the terminal as well; they take a repeated signal as one.
        handlers = {number: signal.signal(number, pass_on) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            codes = _wait(ranks)
        finally:
            for process in ranks:
                process.kill()
                process.communicate()
            for number, handler in handlers.items():
                signal.signal(number, handler)
        if all(code == 0 for code in codes):
            return 0
        print(_first_cause(codes, Path(folder)), file=sys.stderr)
        return max(code or 0 for code in codes) or 1


def report_failure(text: str, is_cause: bool) -> None:
    """Print why this process failed or, in a local rank, leave that for the supervisor, which prints one cause."""
    if not is_local_rank():
        print(text, file=sys.stderr)
        return
    name = f"{'cause' if is_cause else 'effect'}-{time.time_ns():020}-{os.environ['RANK']}"
    try:
        Path(os.environ[RENDEZVOUS_FILE]).with_name(name).write_text(text, encoding="utf-8", errors="replace")
    except OSError:
        print(text, file=sys.stderr)


def exit_with_supervisor() -> None:
    """End this rank if the supervisor dies, which closes the pipe on its standard input."""

    def watch() -> None:
        os.read(0, 1)
        with suppress(OSError):
            rendezvous = Path(os.environ[RENDEZVOUS_FILE])
            rendezvous.unlink(missing_ok=True)
            rendezvous.parent.rmdir()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _environment(rank: int, count: int, folder: Path) -> dict[str, str]:
    return {
        "OMP_NUM_THREADS": str(max(1, len(share_of(usable_cores(), rank, count)))),
        **os.environ,
        **dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank)),
        **dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(count)),
        **dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), _loopback()),
        RENDEZVOUS_FILE: str(folder / "rendezvous"),
    }


def _loopback() -> str:
    """The name of its interface, which differs between systems."""
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.family == socket.AF_INET and each.address.startswith("127.") for each in addresses):
            return name
    raise HetaError("--ranks needs a loopback interface, and none has an address in 127.0.0.0/8. Bring it up.")


def _wait(ranks: Sequence[subprocess.Popen[bytes]]) -> list[int | None]:
    """The exit codes, with None for ranks that were still running a moment after another failed."""
    deadline = float("inf")
    while None in (codes := [process.poll() for process in ranks]) and time.monotonic() < deadline:
        if any(codes):
            deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        time.sleep(0.05)
    return codes


def _first_cause(codes: list[int | None], folder: Path) -> str:
    for path in sorted(folder.glob("cause-*")):
        return path.read_text(encoding="utf-8")
    for rank, code in enumerate(codes):
        if code is not None and code < 0:
            hint = " If memory ran out, use fewer ranks or a smaller --batch-size." if -code == signal.SIGKILL else ""
            return f"Error: Rank {rank} was killed by {signal.Signals(-code).name}.{hint}"
    for path in sorted(folder.glob("effect-*")):
        silent = [str(rank) for rank, code in enumerate(codes) if code is None]
        return path.read_text(encoding="utf-8") + (f" Not answering: rank {', '.join(silent)}." if silent else "")
    return f"Error: The ranks ended with the exit codes {codes}."
