"""Turning a graph into the one that a published result was trained on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from heta_pyg.data.datasets import igb, mag240m, ogbn_mag
from heta_pyg.data.datasets.averages import write_means
from heta_pyg.data.datasets.relations import (
    are_opposite,
    before_undirected,
    both_ways,
    listed,
    mirrors,
    reverse_of,
    without_reverse,
)
from heta_pyg.data.datasets.scratch import stored
from heta_pyg.data.edges import CSC, EdgeList, id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import labelled_splits
from heta_pyg.data.schema import EdgeType, Nodes, NodeType, relation_name
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import write_chunks

_CITES = ("paper", "cites", "paper")


def prepare(graph: Graph, name: str, scratch: Path) -> Graph:
    """The graph of the setting `name`, from one whose values were checked. Derived arrays are kept in `scratch`."""
    if name not in _PREPARATIONS:
        raise HetaError(f"There is no preparation {name!r}. {choices(name, _PREPARATIONS)}")
    if graph.about.get("prepared") == name:
        return graph
    prepared = _PREPARATIONS[name](graph, scratch)
    return replace(prepared, about={**prepared.about, "prepared": name})


def _reverses(graph: Graph, scratch: Path) -> Graph:
    if "benchmark" in graph.about:  # Its reader added them, and a partition of it may not hold every relation to check.
        return graph
    missing = {relation: listed(graph.edges[relation]) for relation in without_reverse(graph.edges)}
    return _with(graph, edges={**graph.edges, **both_ways(missing)}) if missing else graph


def _ogbn_mag(graph: Graph, scratch: Path) -> Graph:
    if graph.about.get("benchmark") == ogbn_mag.NAME and len(graph.schema.edges) == 7:  # The reader gives this graph.
        return graph
    graph = _select(graph, "ogbn-mag", ogbn_mag.NODE_TYPES, ["paper"], ogbn_mag.RELATIONS)
    return _with_cites(graph, _undirected(listed(graph.edges[_CITES])))


def _mag240m(graph: Graph, scratch: Path) -> Graph:
    selected = _select(graph, "MAG240M", mag240m.NODE_TYPES, ["paper"], mag240m.RELATIONS)
    features, digest = dict(selected.features), graph.digest()
    for relation in (("paper", "rev_writes", "author"), ("author", "affiliated_with", "institution")):
        source, _, destination = relation
        edges, count = listed(selected.edges[relation]), graph.schema.nodes[destination].count
        write = partial(write_means, features=features[source], edges=edges, count=count)
        features[destination] = stored(scratch / f"{digest}.{destination}-features.npy", write)
    return _with_cites(_with(selected, features=features), _undirected(listed(selected.edges[_CITES])))


def _igbh(graph: Graph, scratch: Path) -> Graph:
    optional = [relation for relation in igb.OPTIONAL_RELATIONS if relation in graph.schema.edges]
    node_types = (*igb.NODE_TYPES, *(relation[2] for relation in optional))
    selected = _select(graph, "IGBH", node_types, node_types, (*igb.RELATIONS, *optional))
    prepared = _with_mlperf_cites(selected, scratch, graph.digest)
    if graph.about.get("benchmark") != igb.NAME or graph.about.get("shipped_split"):
        return prepared
    return _with_mlperf_split(prepared)


_PREPARATIONS: dict[str, Callable[[Graph, Path], Graph]] = {
    "ogbn-mag": _ogbn_mag,
    "mag240m": _mag240m,
    "igbh": _igbh,
    "reverses": _reverses,
}


def _select(
    graph: Graph,
    dataset: str,
    node_types: Sequence[NodeType],
    featured: Sequence[NodeType],
    relations: Sequence[EdgeType],
) -> Graph:
    """Only these types, features and relations, in this order, and a fresh reverse of each relation between types."""
    schema = graph.schema
    missing = [
        *(f"the node type {name!r}" for name in node_types if name not in schema.nodes),
        *(f"features for {name!r}" for name in featured if name in schema.nodes and name not in graph.features),
        *(f"the relation {relation_name(relation)!r}" for relation in relations if relation not in schema.edges),
        *(["'paper' as its target"] if schema.target != "paper" else []),
    ]
    if missing:
        raise HetaError(
            f"This setting needs a graph with the schema of {dataset}, and this one lacks {', '.join(missing)}. "
            f"Add or rename them, or train without the recipe."
        )
    edges = {relation: graph.edges[relation] for relation in relations}
    edges |= {reverse_of(name): listed(pairs).reversed() for name, pairs in edges.items() if name[0] != name[2]}
    unused = [
        other
        for other in schema.edges
        if other not in edges
        and not any(are_opposite(name, other) and mirrors(edges[name], graph.edges[other]) for name in relations)
    ]
    left_out = [
        *(f"the node type {name!r}" for name in schema.nodes if name not in node_types),
        *(f"the given features of {name!r}" for name in node_types if name in graph.features and name not in featured),
        *(f"the relation {relation_name(relation)!r}" for relation in unused),
    ]
    notes = (f"Left out, as not part of the published {dataset} graph: {', '.join(left_out)}.",) if left_out else ()
    selected = _with(graph, node_types, {name: graph.features[name] for name in featured}, edges)
    return replace(selected, notes=graph.notes + notes)


def _with(
    graph: Graph,
    node_types: Sequence[NodeType] | None = None,
    features: Mapping[NodeType, np.ndarray] | None = None,
    edges: Mapping[EdgeType, EdgeList | CSC] | None = None,
) -> Graph:
    """A changed graph with a schema to match. It is a plain `Graph`, since a stored one would keep its old digest."""
    features = graph.features if features is None else features
    edges = graph.edges if edges is None else edges
    nodes = {name: Nodes(graph.schema.nodes[name].count) for name in node_types or graph.schema.nodes}
    for name, matrix in features.items():
        nodes[name] = Nodes(len(matrix), matrix.shape[1], matrix.dtype.name)
    schema = replace(graph.schema, nodes=nodes, edges={relation: len(pairs) for relation, pairs in edges.items()})
    return Graph(schema, features, edges, graph.labels, graph.splits, graph.notes, graph.about, graph.extras)


def _with_cites(graph: Graph, cites: EdgeList) -> Graph:
    return _with(graph, edges={**graph.edges, _CITES: cites})


def _undirected(edges: EdgeList) -> EdgeList:
    """Listing the edges of a symmetric relation twice would only double the work of sorting them."""
    return replace(edges, distinct=True) if mirrors(edges, edges) else edges.undirected()


def _with_mlperf_cites(graph: Graph, scratch: Path, digest: Callable[[], str]) -> Graph:
    """One self-loop on each paper, and then every edge in both directions, with no repeat dropped."""
    papers, cites = graph.schema.nodes["paper"].count, listed(graph.edges[_CITES])
    # The reader merges mutual citations, which MLPerf counts twice, so go back to the edges of its file.
    if (directed := before_undirected(cites)) is not None:
        cites = directed
    is_undirected = directed is None and mirrors(cites, cites)
    if is_undirected:
        note = "`cites` is undirected already. If that merged mutual citations, they count once, and in MLPerf twice."
        graph = replace(graph, notes=(*graph.notes, note))
    if any((sources == destinations).any() for sources, destinations in cites.chunks()):
        path = scratch / f"{digest()}.cites-without-loops.npy"
        cites = EdgeList.of(*stored(path, partial(_write_without_loops, edges=cites, count=papers)).T)
    loops = np.arange(papers, dtype=id_dtype(papers))
    flipped = () if is_undirected else cites.reversed().pieces
    return _with_cites(graph, EdgeList((*cites.pieces, *flipped, (loops, loops), (loops, loops))))


def _write_without_loops(path: Path, edges: EdgeList, count: int) -> None:
    chunks = (np.column_stack(ends)[ends[0] != ends[1]] for ends in edges.chunks())
    write_chunks(path, chunks, id_dtype(count), (2,))


def _with_mlperf_split(graph: Graph) -> Graph:
    drawn = igb.seeded_split(graph.about.get("labelled", len(graph.labels)), 0.005)
    splits, unlabelled = labelled_splits("paper", graph.labels, {"train": drawn["train"], "val": drawn["val"]})
    notes = [note for note in graph.notes if note != igb.SEEDED_SPLIT_NOTE]
    notes += ["The split is MLPerf's: 60% of the labelled papers train, 0.5% validate, and none test.", *unlabelled]
    return replace(graph, splits=splits, notes=tuple(notes))
