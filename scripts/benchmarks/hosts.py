"""Test hosts on one machine: network namespaces on a bridge of their own, with no route to anywhere else."""

import os
import shutil
import subprocess
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

LINK, PORT = "link0", 29500


def why_not() -> str | None:
    """The reason that test hosts cannot be made here, if there is one."""
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        return "network namespaces need root"
    if not shutil.which("ip"):
        return "network namespaces need iproute2"
    return "this system allows no network namespaces" if subprocess.run(["unshare", "-n", "true"]).returncode else None


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


@dataclass(frozen=True)
class Hosts:
    names: Sequence[str]

    def command(self, host: int, *words: object) -> list[str]:
        return ["ip", "netns", "exec", self.names[host], *map(str, words)]

    def environment(self, host: int) -> Mapping[str, str]:
        """What torchrun would set for the only rank on a host."""
        ranks = {"RANK": str(host), "WORLD_SIZE": str(len(self.names)), "LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
        network = {"MASTER_ADDR": address(0), "MASTER_PORT": str(PORT), "GLOO_SOCKET_IFNAME": LINK}
        return {**os.environ, **ranks, **network, "OMP_NUM_THREADS": "1"}

    def bytes_sent(self) -> int:
        """By all hosts together, as the kernel counts them."""
        counter = f"/sys/class/net/{LINK}/statistics/tx_bytes"
        return sum(int(subprocess.check_output(self.command(host, "cat", counter))) for host in range(len(self.names)))

    def unplug(self, host: int) -> None:
        _run("ip", "-n", self.names[host], "link", "set", LINK, "down")


@contextmanager
def make_hosts(count: int, rate: str | None = None) -> Iterator[Hosts]:
    """`rate` limits what each host can send, as in `1gbit`."""
    switch, *names = (f"heta-{uuid.uuid4().hex[:8]}" for _ in range(count + 1))
    try:
        _run("ip", "netns", "add", switch)
        _run("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for host, name in enumerate(names):
            _run("ip", "netns", "add", name)
            _run(
                "ip", "link", "add", LINK, "netns", name, "type", "veth", "peer", "name", f"port{host}", "netns", switch
            )
            _run("ip", "-n", switch, "link", "set", f"port{host}", "master", "bridge0", "up")
            _run("ip", "-n", name, "addr", "add", f"{address(host)}/24", "dev", LINK)
            for link in (LINK, "lo"):
                _run("ip", "-n", name, "link", "set", link, "up")
            if rate:
                limit = "tbf", "rate", rate, "burst", "1mb", "latency", "100ms"
                _run("tc", "-n", name, "qdisc", "add", "dev", LINK, "root", *limit)
        yield Hosts(names)
    finally:
        for name in (*names, switch):
            subprocess.run(["ip", "netns", "del", name], capture_output=True)


def _run(*words: str) -> None:
    subprocess.run(words, check=True)
