"""A small graph as tables, and ways to vary it."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from heta_pyg.data.reading import Reading
from heta_pyg.data.tables import read_tables
from heta_pyg.errors import HetaError
from tests.data.reading import digest_of

USERS = """\
user_id,age,income,country,churned,fold
007,34,1250.5,España,yes,train
NA,27,18000.25,France,no,train
1e5,,930.75,NA,no,val
zoë,51,-42.5,España,yes,test
7,45,12,France,,
"""
ORDERS = "user_id,sku\n007,b\nNA,a\n1e5,b\nzoë,0042\n7,a\n"
GRAPH = """\
nodes:
  user: {file: users.csv, id: user_id, features: [age, income, country], label: churned, split: fold}
edges:
  - {file: orders.csv, relation: bought, src: {type: user, column: user_id}, dst: {type: item, column: sku}}
"""
PLAIN = GRAPH.replace(" features: [age, income, country],", "").replace(", split: fold", "")
BOUGHT = ("user", "bought", "item")


def write(path, content):
    if isinstance(content, dict):
        pq.write_table(pa.table(content), path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())


def read_shop(folder, users=USERS, orders=ORDERS, graph=GRAPH, target=None):
    for name, content in {"users.csv": users, "orders.csv": orders, "graph.yaml": graph}.items():
        write(folder / name, content)
    return read_tables(folder / "graph.yaml", Reading(target))


def refusal(read, *arguments, **keywords):
    with pytest.raises(HetaError) as error:
        read(*arguments, **keywords)
    return str(error.value)


def ids_of(dataset):
    return dataset.ids[dataset.target].to_pylist()


def pairs(dataset, relation=BOUGHT):
    return [
        pair
        for src, dst in dataset.graph.edges[relation].chunks()
        for pair in zip(src.tolist(), dst.tolist(), strict=True)
    ]


def assert_same_graph(dataset, expected):
    assert digest_of(dataset) == digest_of(expected)
    assert (ids_of(dataset), dataset.labels.names) == (ids_of(expected), expected.labels.names)
    for node_type, matrix in expected.graph.features.items():
        np.testing.assert_array_equal(dataset.graph.features[node_type], matrix)
