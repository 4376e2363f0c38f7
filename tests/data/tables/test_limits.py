"""Input at and past the limits."""

import subprocess
import sys

import pytest

from heta_pyg.data.tables import csv_file
from tests.data.tables.shop import GRAPH, ORDERS, assert_same_graph, read_shop, refusal, write

# After the imports, as they map more than they use.
WITH_LITTLE_MEMORY = """
import resource, sys, psutil
from heta_pyg import HetaError
from heta_pyg.data.tables import read_tables
limit = psutil.Process().memory_info().vms + (2 << 30)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    print(read_tables(sys.argv[1]).graph.schema.edges)
except HetaError as error:
    print(error)
"""


def with_little_memory(folder):
    return subprocess.check_output([sys.executable, "-c", WITH_LITTLE_MEMORY, folder / "graph.yaml"], text=True)


def widened(text, columns):
    header, *rows = text.splitlines()
    return "\n".join([",".join([header, *map("c{}".format, range(columns))]), *(row + ",0" * columns for row in rows)])


@pytest.mark.skipif(sys.platform != "linux", reason="The limit on memory is Linux's.")
def test_unused_columns_take_no_memory_of_their_own(tmp_path):
    read_shop(tmp_path)
    write(tmp_path / "orders.csv", widened(ORDERS, 200_000))
    assert "('user', 'bought', 'item'): 5" in with_little_memory(tmp_path)


def test_a_wide_file_reads_like_a_narrow_one(tmp_path, monkeypatch):
    clean, wide = read_shop(tmp_path), widened(ORDERS, 3)
    monkeypatch.setattr(csv_file, "MANY_UNUSED_COLUMNS", 2)
    assert_same_graph(read_shop(tmp_path, orders=f"{wide}\n,,,,\n{wide.splitlines()[0]}\nTotal,,0,0,0\n"), clean)


@pytest.mark.skipif(sys.platform != "linux", reason="The limit on memory is Linux's.")
def test_categories_that_do_not_fit_are_named(tmp_path):
    rows = range(800_000)
    write(
        tmp_path / "users.csv",
        {"user_id": rows, "town": [f"t{n % 1000}" for n in rows], "churned": [n % 2 for n in rows]},
    )
    write(tmp_path / "graph.yaml", "nodes: {user: {file: users.csv, id: user_id, features: town, label: churned}}")
    assert "take 3.2 GB, more memory than there is. 1,000 of them come from 'town'" in with_little_memory(tmp_path)


@pytest.mark.parametrize("block", [7, 60, 1000])
def test_a_line_may_be_as_long_as_the_limit_and_no_longer(tmp_path, monkeypatch, block):
    monkeypatch.setattr(csv_file, "MAX_ROW_CHARACTERS", 100)
    monkeypatch.setattr(csv_file, "BLOCK_CHARACTERS", block)
    orders = ORDERS + "7,a\n" * 30 + "7,{}\n7,a\n"
    assert "x" * 98 in read_shop(tmp_path, orders=orders.format("x" * 98)).ids["item"].to_pylist()
    assert "limit of 100 characters" in refusal(read_shop, tmp_path, orders=orders.format("x" * 99))


def test_a_late_header_is_refused_with_the_limit(tmp_path):
    assert_same_graph(read_shop(tmp_path, orders="# note\n" * 49 + ORDERS), read_shop(tmp_path, graph=GRAPH))
    assert "header is in row 51, beyond the limit of 50" in refusal(
        read_shop, tmp_path, orders="# note\n" * 50 + ORDERS
    )
