"""The studies that need no peer. Each returns Markdown."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scripts.benchmarks.bench import HETA, Bench, Figures, measure, median
from scripts.benchmarks.page import spread, table


def stages(bench: Bench) -> str:
    runs = {model: bench.ours(bench.parts(), "--model", model, steps=60) for model in ("rgcn", "rgat", "hgt")}
    floors = measure([sys.executable, "-m", "scripts.benchmarks.floors", bench.parts()])
    names = list(runs["rgcn"]["stage_seconds"])
    columns = [
        [floors.get(name, 0) for name in names],
        *([run["stage_seconds"][n] for n in names] for run in runs.values()),
    ]
    cells = ([f"{1000 * seconds:.1f}" for seconds in (*column, sum(column))] for column in columns)
    speeds = f"A pass over memory moves {floors['bandwidth'] / 1e9:.0f} GB/s, "
    speeds += f"and a matrix product runs at {floors['speed'] / 1e9:.0f} GFLOPS."
    header = "ms a step", "R-GCN's floor", "R-GCN", "R-GAT", "HGT"
    return table(header, zip([*names, "all"], *cells, strict=True)) + "\n\n" + speeds


def scales(bench: Bench) -> str:
    from scripts.benchmarks.graphs import NODES  # It imports torch, which the other studies do not need here.

    rows, sizes = [], (0.1, 1, 3)
    by_scale = bench.in_turns(*(bench.our_run(bench.parts(size=scale), name=f"scale-{scale}") for scale in sizes))
    for scale, turns in zip(sizes, by_scale, strict=True):
        nodes = scale * sum(NODES.values())
        rows.append([scale, f"{nodes:,.0f}", f"{median(turns, 'input_nodes'):,.0f}", f"{median(turns, 'seconds'):.3f}"])
    return table(("scale", "nodes in the graph", "input nodes of a step", "s a step"), rows)


def relations(bench: Bench) -> str:
    """A step with one seed does next to no work on rows, so its time is what the relations cost by being there."""
    rows = []
    for degree in (11, 22):
        parts = bench.parts(size=degree, kind="relations")
        runs = bench.our_run(parts), bench.our_run(parts, "--batch-size", 1, name="one-seed")
        whole, empty = (median(turns, "seconds") for turns in bench.in_turns(*runs))
        rows.append([degree, f"{whole:.3f}", f"{empty:.3f}", f"{empty / whole:.0%}"])
    return table(("neighbors of a node", "s a step", "s a step with one seed", "overhead"), rows)


def traffic(bench: Bench) -> str:
    rows = []
    for count in (2, 3, 4):
        for options in ([], ["--layout", "meta"], ["--layout", "meta", "--untied"]):
            parts = bench.parts(count, *options[:2])
            run = bench.ours_on_hosts(count, None, parts, *options)
            plan = subprocess.check_output(
                [*HETA, "plan", str(parts), "--layout", run["layout"], *options[2:]], text=True
            )
            sizes = (f"{run[name] / 1e6:.1f}" for name in ("link_bytes", "bytes_sent"))
            layout = f"`{' '.join(options)}`" if options else f"default ({run['layout']})"
            rows.append([count, layout, *sizes, re.findall(r"([\d.]+) MB sent a step", plan)[0]])
    return table(("hosts", "layout", "MB a step on the links", "`bytes_sent`", "`heta plan`"), rows)


def _on_standin(graph: Path, **options: object) -> Figures:
    given = json.dumps({"cache_size": "50MB", **options})
    return measure([sys.executable, "-m", "scripts.benchmarks.standin_traffic", graph, given])


def device_counts(bench: Bench) -> str:
    rows, wide_peaks = [], []
    for model, name in (("rgcn", "R-GCN"), ("rgat", "R-GAT"), ("hgt", "HGT")):
        usual = _on_standin(bench.graph(0.1), model=model)
        wide_peaks.append(_on_standin(bench.graph(0.1, "wide"), model=model, embed_dim=1024)["peak"])
        counts = (f"{usual[count]:.0f}" for count in ("uploads", "waits", "operations"))
        rows.append([name, *counts, f"{wide_peaks[-1] / 1e6:.0f}", f"{wide_peaks[-1] / wide_peaks[0]:.2f}"])
    return table(("model", "uploads", "waits", "operations", "peak MB at a width of 1,024", "of R-GCN's"), rows)


def cache(bench: Bench) -> str:
    runs = {p: _on_standin(bench.graph(0.1), cache_policy=p) for p in ("none", "hotness", "miss-penalty")}
    on_device = [
        [
            f"`{policy}`",
            f"{run['bytes'] / 1e6:.1f}",
            f"{run['bytes'] / runs['none']['bytes']:.2f}",
            ", ".join(f"{entry['node_type']} {entry['share']:.0%} / {entry['hit_rate']:.0%}" for entry in run["cache"])
            if policy != "none"
            else "",
        ]
        for policy, run in runs.items()
    ]
    plain, cached = bench.ours(bench.parts()), bench.ours(bench.parts(), "--cache-size", "256MB")
    on_cpu = [
        [name, f"{run['anonymous'] / 1e9:.2f}", f"{run['anonymous'] / plain['anonymous']:.2f}", f"{run['seconds']:.3f}"]
        for name, run in (("tables in RAM", plain), ("`--cache-size 256MB`", cached))
    ]
    difference = max(abs(one - other) for one, other in zip(plain["losses"], cached["losses"], strict=True))
    return "\n\n".join(
        [
            table(("`--cache-policy`", "host-device MB a step", "ratio", "share / hit rate"), on_device),
            table(("on the CPU, full graph", "peak anonymous GB", "ratio", "s a step"), on_cpu),
            "The losses of these two runs " + (f"differ by at most {difference:.0e}." if difference else "are equal."),
        ]
    )


def answers(bench: Bench) -> str:
    bench.ours(bench.parts(), steps=1)
    seconds = measure([sys.executable, "-m", "scripts.benchmarks.latency", bench.work / "run"])
    rows = [["all 736,389", f"{seconds['all']:.2f}", "1", "", ""]]
    for count in (100, 1):
        times = seconds[f"first {count}"], seconds[f"later {count}"]
        rows.append(
            [str(count), *(text for each in times for text in (f"{each:.4f}", f"1/{seconds['all'] / each:.0f}"))]
        )
    header = "papers", "first answer, s", "of the time for all", "later answer, s", "of the time for all"
    return f"{table(header, rows)}\n\nLoading the run takes {seconds['load']:.1f} s."


def sehgnn(bench: Bench) -> str:
    """One epoch of the recipe, from the start of the process to its exit."""
    run = bench.work / "sehgnn"
    options = "--recipe", "ogbn-mag-sehgnn", "--epochs", 1, "--device", "cpu", "--out", run, "--overwrite"
    started = time.time()
    whole = measure([*HETA, "train", bench.graph(), *options])
    preparing = (run / "run.json").stat().st_mtime - started
    steps = sum(json.loads(line)["seconds"] for line in (run / "steps.jsonl").read_text().splitlines())
    times = (f"{seconds:.0f}" for seconds in (preparing, steps, whole["wall"]))
    header = "reading and averaging, s", "an epoch's steps, s", "all, with the evaluation, s", "peak GB", "anonymous GB"
    return table(header, [[*times, *(f"{whole[name] / 1e9:.1f}" for name in ("peak", "anonymous"))]])


def second_rank(bench: Bench) -> str:
    rows = []
    for model, name in (("rgcn", "R-GCN"), ("rgat", "R-GAT")):
        runs = [bench.our_run(bench.graph(), "--model", model, "--ranks", n, name=f"ranks-{n}") for n in (1, 2)]
        # The difference is small beside the noise, so this takes about as many turns as fit in a run.
        by_ranks = bench.in_turns(*runs, turns=39)
        ones, twos = ([turn["seconds"] for turn in turns] for turns in by_ranks)
        ratios = (two / one for one, two in zip(ones, twos, strict=True))
        rows.append([name, spread(ones), spread(twos), spread(ratios, 2)])
    return table(("model", "one rank of two threads, s a step", "two ranks of one thread", "ratio"), rows)


def with_time(bench: Bench) -> str:
    graph = bench.graph(kind="timed")
    plain, timed = (
        measure([sys.executable, "-m", "scripts.benchmarks.per_edge", graph, *more]) for more in ((), ("time",))
    )
    rows = [
        [name, f"{run['edges']:,.0f}", f"{run['seconds']:.3f}", f"{1e9 * run['seconds'] / run['edges']:.0f}"]
        for name, run in (("without time", plain), ("with a year on each paper", timed))
    ]
    return table(("R-GCN", "sampled edges", "s a step", "ns an edge"), rows)


def start_up(bench: Bench) -> str:
    """From the start of the process to the end of the first step. Cold is with no kernel compiled yet."""
    rows = []
    for name, data in (("the demo's tables", "demo"), ("the mag-shaped partition", bench.parts())):
        with tempfile.TemporaryDirectory() as kernels:
            run, seconds = bench.work / "started", []
            for _ in ("cold", "warm"):
                started, options = time.time(), ("--max-steps", 1, "--no-eval", "--out", run, "--overwrite")
                measure([*HETA, "train", data, "--device", "cpu", *options], {"NUMBA_CACHE_DIR": kernels})
                seconds.append(f"{(run / 'steps.jsonl').stat().st_mtime - started:.1f}")
        rows.append([name, *seconds])
    helping = f"`heta --help` takes {spread((measure([*HETA, '--help'])['wall'] for _ in range(5)), 2)} s."
    return f"{table(('to the end of the first step', 'cold, s', 'warm, s'), rows)}\n\n{helping}"
