"""Time and peak memory of reading tables, by number of edges: `python -m scripts.benchmarks.tables`.

Each graph has one user for every 10 edges and one item for every 100, with text ids, and edges in random order.
Each reading runs in a new process. Imports and compiling are not timed, but their memory counts in the peak.
"""

import argparse
import resource
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from heta_pyg.data.tables import read_tables

GRAPH_YAML = """\
nodes:
  user: {file: users.SUFFIX, id: user_id, features: [age, country], label: churned}
edges:
  - {file: orders.SUFFIX, relation: bought, src: {type: user, column: user_id}, dst: {type: item, column: sku}}
"""


def write_database(table: pa.Table, path: Path) -> None:
    with closing(sqlite3.connect(path)) as database:
        table.to_pandas().to_sql(path.stem, database, index=False, chunksize=100_000)


WRITERS = {"csv": arrow_csv.write_csv, "parquet": pq.write_table, "sqlite": write_database}


def write_tables(folder: Path, edges: int, suffix: str) -> Path:
    generator = np.random.default_rng(0)
    users, items = max(edges // 10, 100), max(edges // 100, 10)
    user_ids = pa.array([f"user-{number:08d}" for number in generator.permutation(users)])
    skus = pa.array([f"sku-{number:07d}" for number in range(items)])
    tables = {
        "users": {
            "user_id": user_ids,
            "age": generator.integers(18, 90, users),
            "country": generator.choice(["de", "fr", "in", "ng", "us"], users),
            "churned": generator.choice(["no", "yes"], users),
        },
        "orders": {
            "user_id": user_ids.take(generator.integers(users, size=edges)),
            "sku": skus.take(generator.integers(items, size=edges)),
        },
    }
    folder.mkdir()
    for name, columns in tables.items():
        WRITERS[suffix](pa.table(columns), folder / f"{name}.{suffix}")
    (folder / "graph.yaml").write_text(GRAPH_YAML.replace("SUFFIX", suffix))
    return folder / "graph.yaml"


def measure(warm_up: Path, path: Path) -> tuple[float, float, float]:
    """Seconds, and the peak memory in MB before and after."""

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6

    read_tables(warm_up)
    before, started = peak(), time.perf_counter()
    read_tables(path)
    return time.perf_counter() - started, before, peak()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Writing needs one too, because a child starts with its parent's peak memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, nargs="+", default=[1_000_000, 3_000_000, 10_000_000])
    parser.add_argument("--formats", nargs="+", choices=list(WRITERS), default=list(WRITERS))
    arguments = parser.parse_args()
    print("format        edges  seconds  peak MB  of that, before reading")
    for suffix in arguments.formats:
        for edges in arguments.edges:
            with tempfile.TemporaryDirectory() as folder:
                warm_up = write_tables(Path(folder, "small"), 1000, suffix)
                path = in_new_process(write_tables, Path(folder, "large"), edges, suffix)
                seconds, before, peak = in_new_process(measure, warm_up, path)
            print(f"{suffix:8}{edges:11,}{seconds:9.2f}{peak:9.0f}{before:25.0f}", flush=True)


if __name__ == "__main__":
    main()
