"""Run the benchmarks, and write their tables and charts into docs/performance.md. Keep the machine idle meanwhile."""

import argparse
import platform
import re
from importlib.metadata import version
from pathlib import Path

import psutil

from scripts.benchmarks import against_peers, hosts, on_our_own, published
from scripts.benchmarks.bench import ROOT, Bench
from scripts.benchmarks.page import replace_section

STUDIES = {
    study.__name__.replace("_", "-"): study
    for study in (
        *(against_peers.one_rank, against_peers.two_hosts, against_peers.shapes),
        *(against_peers.links, against_peers.small_graph, against_peers.drop_in),
        *(on_our_own.second_rank, on_our_own.with_time),
        *(on_our_own.stages, on_our_own.scales, on_our_own.relations),
        *(on_our_own.traffic, on_our_own.cache, on_our_own.device_counts, on_our_own.start_up),
        *(on_our_own.answers, on_our_own.sehgnn, published.published),
    )
}
_ON_HOSTS, _ON_HGB = ("two-hosts", "traffic"), ("published", "small-graph")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "torch_geometric", "numba"))
    memory = psutil.virtual_memory().total / 2**30
    machine = f"{psutil.cpu_count()} cores ({(names or [platform.machine()])[0]}) with {memory:.0f} GiB of memory"
    return f"Measured on {machine}, using no GPU; {versions}."


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmarks", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"some of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--work", type=Path, default=ROOT / "runs" / "benchmarks", help="for about 20 GB of graphs")
    parser.add_argument(
        "--peers", type=Path, help="a Python with DGL 1.1.3, PyG and torch_sparse; by default one is made"
    )
    parser.add_argument("--root", type=Path, help="the folder with HGB's files, for `published` and `small-graph`")
    parser.add_argument("--repeats", type=int, default=3, help="of the headline comparisons")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "performance.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - STUDIES.keys():
        parser.error(f"there is no study {sorted(unknown)[0]!r}; choose from {', '.join(STUDIES)}")
    if set(arguments.studies) & set(_ON_HGB) and arguments.root is None:
        parser.error(f"the studies {' and '.join(_ON_HGB)} need --root")
    arguments.work.mkdir(parents=True, exist_ok=True)
    peers, root = (path and path.absolute() for path in (arguments.peers, arguments.root))
    bench = Bench(arguments.work.resolve(), arguments.repeats, peers, root)
    for name in arguments.studies or STUDIES:
        if name in _ON_HOSTS and (reason := hosts.why_not()):
            print(f"Skipping {name}: {reason}.")
            continue
        if name in _ON_HGB and root is None:
            print(f"Skipping {name}: it needs --root.")
            continue
        content = STUDIES[name](bench)
        print(f"## {name}\n\n{content}\n", flush=True)
        replace_section(
            arguments.page.with_stem(name) if name == "drop-in" else arguments.page, name, f"{content}\n\n{hardware()}"
        )


if __name__ == "__main__":
    main()
