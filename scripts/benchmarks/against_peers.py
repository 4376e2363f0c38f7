"""The studies that run us and a peer in turn. Each returns Markdown."""

import json
import os
import shutil
import statistics
import sys
from collections.abc import Sequence
from unittest import mock

from scripts.benchmarks.bench import HETA, ROOT, Bench, Figures, measure, median
from scripts.benchmarks.page import chart, spread, table
from scripts.benchmarks.peers.workload import EPOCHS

CHARTS = ROOT / "docs" / "charts"
_MORE_EPOCHS = 200
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+f16c", "LIBXSMM_TARGET": "hsw"}
_AVX2 |= {"MKL_ENABLE_INSTRUCTIONS": "AVX2", "ATEN_CPU_CAPABILITY": "avx2"}
# The model, its name, the peer, and the variables that both get.
_PEERS: list[tuple[str, str, str, dict[str, str]]] = [
    ("rgcn", "R-GCN", "DGL", {}),
    ("rgcn", "R-GCN, AVX2 only", "DGL", _AVX2),
    ("rgat", "R-GAT", "DGL", {}),
    ("hgt", "HGT", "PyG", {}),
]


def _times(ours: Sequence[Figures], theirs: Sequence[Figures]) -> list[str]:
    ratios = (peer["seconds"] / own["seconds"] for own, peer in zip(ours, theirs, strict=True))
    return [spread(run["seconds"] for run in ours), spread((run["seconds"] for run in theirs), 2), spread(ratios, 1)]


def _same_work(ours: Sequence[Figures], theirs: Sequence[Figures]) -> None:
    own, peers = median(ours, "input_nodes"), median(theirs, "input_nodes")
    if not 0.9 < own / peers < 1.25:
        raise SystemExit(f"We read {own} input nodes and the peer {peers}.")


def one_rank(bench: Bench) -> str:
    rows, bars = [], dict[str, float]()
    for model, name, peer, variables in _PEERS:
        with mock.patch.dict(os.environ, variables):
            our_run = bench.our_run(bench.parts(), "--model", model)
            ours, theirs = bench.in_turns(our_run, bench.peer_run(peer.lower(), bench.graph(), "--model", model))
        _same_work(ours, theirs)
        memory = median(ours, "peak"), median(theirs, "peak")
        nodes = f"{median(ours, 'input_nodes'):,.0f} / {median(theirs, 'input_nodes'):,.0f}"
        shares = f"{memory[0] / 1e9:.2f} / {memory[1] / 1e9:.2f} = {memory[0] / memory[1]:.2f}"
        rows.append([name, peer, *_times(ours, theirs), shares, nodes])
        if not variables:
            bars |= {f"{name}, heta_pyg": median(ours, "seconds"), f"{name}, {peer}": median(theirs, "seconds")}
    header = (
        "model",
        "peer",
        "our s a step",
        "peer's s a step",
        "times as fast",
        "peak GB, ours / peer's",
        "input nodes",
    )
    return table(header, rows) + "\n\n" + chart(CHARTS / "one-rank.svg", "Seconds a step, one rank", bars)


def two_hosts(bench: Bench) -> str:
    """Partitioning comes with it, as DistDGL needs METIS's parts."""
    metis, folder = bench.work / "metis", bench.work / "timed-parts"
    for path in (metis, folder):
        shutil.rmtree(path, ignore_errors=True)
    graph = bench.graph()
    bench.parts()  # So that the timed run does not compile kernels.
    command = [*HETA, "partition", graph, "--parts", 2, "--out", folder, "--overwrite"]
    splits = [measure(command) for _ in range(bench.repeats)]
    by_metis = bench.peer("distdgl", "partition", graph, metis)
    ours, theirs = [], []
    for _ in range(bench.repeats):
        ours.append(bench.ours_on_hosts(2, "1gbit", folder))
        theirs.append(bench.distdgl_on_hosts("1gbit", metis))
    halved = bench.ours_on_hosts(2, "1gbit", folder, "--precision", "bf16")["link_bytes"]
    traffic = f"{median(ours, 'link_bytes') / 1e6:.1f} / {median(theirs, 'link_bytes') / 1e6:.1f}"
    header = "our s a step", "DistDGL's s a step", "times as fast", "MB a step, ours / DistDGL's", "ours under bf16"
    bars = {"heta_pyg": median(ours, "seconds"), "DistDGL": median(theirs, "seconds")}
    wall, peak = median(splits, "wall"), median(splits, "peak")
    partitioning = [
        ["`heta partition`", spread((run["wall"] for run in splits), 1), f"{peak / 1e9:.2f}"],
        ["DGL's METIS", f"{by_metis['wall']:.1f}", f"{by_metis['peak'] / 1e9:.2f}"],
        ["ratio", f"{wall / by_metis['wall']:.3f}", f"{peak / by_metis['peak']:.2f}"],
    ]
    sections = (
        table(header, [[*_times(ours, theirs), traffic, f"{halved / 1e6:.1f}"]]),
        chart(CHARTS / "two-hosts.svg", "Seconds a step, R-GCN on two hosts at 1 Gbit/s", bars),
        table(("two parts, start to exit", "seconds", "peak GB"), partitioning),
    )
    return "\n\n".join(sections)


def shapes(bench: Bench) -> str:
    rows = []
    settings = [("--hidden", str(width)) for width in (256, 1024)]
    settings += [("--fanout", fanout) for fanout in ("10,10", "15,10,5")]
    for option, value in settings:
        parts = bench.parts(1, option, value) if option == "--fanout" else bench.parts()
        runs = bench.our_run(parts, option, value), bench.peer_run("dgl", bench.graph(), option, value)
        ours, theirs = bench.in_turns(*runs, turns=bench.repeats)
        _same_work(ours, theirs)
        rows.append([f"`{option} {value}`", f"{median(ours, 'input_nodes'):,.0f}", *_times(ours, theirs)])
    return table(("R-GCN with", "input nodes", "our s a step", "DGL's", "times as fast"), rows)


def links(bench: Bench) -> str:
    options = "--target", "author:writes:paper", "--fanout", "25,20", "--negatives", 1024
    ours, theirs = bench.in_turns(bench.our_run(bench.graph(), *options), bench.peer_run("dgl_links", bench.graph()))
    _same_work(ours, theirs)
    return table(("our s a step", "DGL's", "times as fast"), [_times(ours, theirs)])


def small_graph(bench: Bench) -> str:
    """HGB's DBLP. An epoch of ours is what a longer run takes more, which leaves out loading the kernels."""
    graph, run, ours, theirs = bench.work / "dblp.pt", bench.work / "dblp", [], []
    measure([sys.executable, "-m", "scripts.benchmarks.graphs", "dblp", graph, bench.root])

    def trained(epochs: int, seed: int) -> Figures:
        measure(
            [*HETA, "train", graph, "--epochs", epochs, "--seed", seed, "--device", "cpu", "--out", run, "--overwrite"]
        )
        return json.loads((run / "result.json").read_text())

    for seed in range(bench.repeats):
        short, long = trained(EPOCHS, seed), trained(EPOCHS + _MORE_EPOCHS, seed)
        ours.append(short | {"seconds": (long["training_seconds"] - short["training_seconds"]) / _MORE_EPOCHS})
        theirs.append(bench.peer("whole_graph", graph))
    accuracies = (spread(each["test_accuracy"] for each in runs) for runs in (ours, theirs))
    header = "our s an epoch", "PyG's", "times as fast", "our test accuracy", "PyG's"
    return table(header, [[*_times(ours, theirs), *accuracies]])


def drop_in(bench: Bench) -> str:
    ratios = measure([sys.executable, "-m", "scripts.benchmarks.layers"])["ratios"]
    sizes = (f"{int(edges):,} edges" for edges in ratios["SAGEConv"])
    layers = table(("layer", *sizes), [[name, *(f"{r:.2f}" for r in own.values())] for name, own in ratios.items()])
    torchrun = "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", 2
    rows, one_thread = [], {"OMP_NUM_THREADS": "1"}
    for name, conv in (("SAGEConv", "sage"), ("GATv2Conv", "gatv2")):
        script = "-m", "scripts.benchmarks.drop_in", bench.graph(), "--conv", conv
        theirs = measure([sys.executable, *script, "pyg", "--steps", 2], one_thread)["seconds"]
        runs = [
            [measure([sys.executable, *way, *script, "ours"], one_thread)["seconds"] for way in ((), torchrun)]
            for _ in range(bench.repeats)
        ]
        ones, twos = zip(*runs, strict=True)
        figures = [theirs], ones, [theirs / statistics.median(ones)], twos, [one / two for one, two in runs]
        rows.append([name, *(spread(values, 2) for values in figures)])
    header = "script with", "PyG's s a step", "ours", "times as fast", "ours on two ranks", "times as fast as one"
    return f"{layers}\n\n{table(header, rows)}"
