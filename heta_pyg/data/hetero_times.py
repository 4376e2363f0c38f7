"""The times of a `HeteroData`."""

from typing import Any

import numpy as np
from torch_geometric.data import HeteroData

from heta_pyg.data.graph import Graph
from heta_pyg.data.mirrors import without_reverses
from heta_pyg.data.real_arrays import real_array
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.times import Times
from heta_pyg.errors import HetaError, choices

_NOT_A_TIME = np.iinfo(np.int64).min  # What NaT becomes as a number.


def read_times(data: HeteroData, graph: Graph, name: str | None) -> Times:
    """From the attribute of this name, on the types and relations that have it."""
    if name is None:
        return Times({})
    graph.check_values()
    counts = {t: nodes.count for t, nodes in graph.schema.nodes.items()} | graph.schema.edges
    stores: Any = dict((*data.node_items(), *data.edge_items()))
    found = {key: _times(key, name, store[name], counts[key]) for key, store in stores.items() if name in store}
    if not found:
        known = dict.fromkeys(key for store in stores.values() for key in store)
        raise HetaError(f"--time-attr {name}: no node type or relation has that attribute. {choices(name, known)}")
    dtype = np.float64 if any(own.dtype.kind == "f" for own in found.values()) else np.int64
    of_nodes = {key: own.astype(dtype) for key, own in found.items() if isinstance(key, str)}
    times = Times(of_nodes, {key: own.astype(dtype) for key, own in found.items() if key not in of_nodes})
    _check_reverses(graph, times, name)
    return times


def _times(key: NodeType | EdgeType, name: str, value: Any, count: int) -> np.ndarray:
    owner = f"node type {key!r}" if isinstance(key, str) else f"relation {relation_name(key)!r}"
    times = real_array(value, f"{name} of {owner}")
    if times.shape not in ((count,), (count, 1)):
        raise HetaError(f"The {name} of {owner} has shape {list(times.shape)}. Give it one time each: [{count}].")
    missing = np.flatnonzero(~np.isfinite(times) | (times == _NOT_A_TIME))
    if len(missing):
        raise HetaError(
            f"The {name} of {owner} is missing at {len(missing):,} places, such as {missing[0]}, so nothing tells when "
            f"they became known. Fill them in, or leave those out of the graph."
        )
    return times.reshape(-1)


def _check_reverses(graph: Graph, times: Times, name: str) -> None:
    others = [relation for relation, count in graph.schema.edges.items() if count and relation not in times.edges]
    for relation in times.edges:
        for other in others:
            if other[::2] == relation[::-2] and without_reverses(graph, [relation, other]) == (relation,):
                raise HetaError(
                    f"{relation_name(other)!r} is the reverse of {relation_name(relation)!r} and has no {name}, so it "
                    f"would show the future. Give it the same {name}."
                )
