"""Comparing a graph with PyG's."""

import numpy as np
import pytest
import torch
from torch_geometric.transforms import ToUndirected

from heta_pyg.data.datasets import read_benchmark
from heta_pyg.errors import HetaError
from tests.data.reading import task_of


def pairs(dataset, relation):
    """The edges as the sampler will see them."""
    lists = dataset.graph.csc(relation)
    return sorted(zip(lists.indices.tolist(), lists.destinations().tolist(), strict=True))


def assert_same_graph(dataset, data):
    assert {name: nodes.count for name, nodes in dataset.graph.schema.nodes.items()} == data.num_nodes_dict
    assert set(dataset.graph.schema.edges) == set(dataset.graph.edges) == set(data.edge_types)
    for relation in data.edge_types:
        assert pairs(dataset, relation) == sorted(map(tuple, data[relation].edge_index.T.tolist())), relation
    features = data.collect("x", allow_empty=True)
    assert (
        set(dataset.graph.features)
        == set(features)
        == {name for name, nodes in dataset.graph.schema.nodes.items() if nodes.width}
    )
    for name, x in features.items():
        torch.testing.assert_close(torch.tensor(dataset.graph.features[name]), x)
        assert dataset.graph.schema.nodes[name].dtype == x.numpy().dtype.name


def assert_same_task(dataset, store):
    assert task_of(dataset).values.tolist() == store.y.view(-1).tolist()
    for split, ids in task_of(dataset).splits.items():
        assert ids.tolist() == np.flatnonzero(store[f"{split}_mask"]).tolist()


def undirected(data):
    return ToUndirected()(data.clone())


def is_mapped(array):
    return isinstance(array, np.memmap) or (getattr(array, "base", None) is not None and is_mapped(array.base))


def refusal(name, root, **options):
    with pytest.raises(HetaError) as error:
        read_benchmark(name, root, **options)
    return str(error.value)
