"""Turning a graph into the one that a published result was trained on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from heta_pyg.data.dataset import Dataset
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
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.sparse_matrix import Matrix
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import write_chunks
from heta_pyg.rules import CURRENT_RULES, FIRST_RULES

_CITES = ("paper", "cites", "paper")


def prepare(dataset: Dataset, name: str, scratch: Path, rules: int = CURRENT_RULES) -> Dataset:
    """The graph of the setting `name`, from one whose values were checked. Derived arrays are kept in `scratch`."""
    if name not in _PREPARATIONS:
        raise HetaError(f"There is no preparation {name!r}. {choices(name, _PREPARATIONS)}")
    if dataset.about.get("prepared") == name:
        return dataset
    prepared = _PREPARATIONS[name](dataset if rules == FIRST_RULES else _without_venues(dataset, name), scratch)
    return replace(prepared, about={**prepared.about, "prepared": name})


def _without_venues(dataset: Dataset, name: str) -> Dataset:
    """IGB's journals and conferences are not in the Heta paper's graph, and in MLPerf's only at the largest sizes."""
    is_igb = dataset.about.get("benchmark") == igb.NAME
    keeps_them = name != "reverses" and dataset.about.get("size") in igb.SIZES_WITH_VENUES
    if not is_igb or keeps_them or dataset.graph.schema.nodes.keys() <= set(igb.NODE_TYPES):
        return dataset
    return _select(dataset, "IGB", igb.NODE_TYPES, igb.NODE_TYPES, igb.RELATIONS)


def _reverses(dataset: Dataset, scratch: Path) -> Dataset:
    if "benchmark" in dataset.about:  # Its reader added them, and a partition of it may lack relations to check.
        return dataset
    edges = dataset.graph.edges
    missing = {relation: listed(edges[relation]) for relation in without_reverse(edges)}
    return _with(dataset, edges={**edges, **both_ways(missing)}) if missing else dataset


def _ogbn_mag(dataset: Dataset, scratch: Path) -> Dataset:
    if dataset.about.get("benchmark") == ogbn_mag.NAME and len(dataset.graph.edges) == 7:  # As the reader gives it.
        return dataset
    selected = _select(dataset, "ogbn-mag", ogbn_mag.NODE_TYPES, ["paper"], ogbn_mag.RELATIONS)
    return _with_cites(selected, _undirected(listed(selected.graph.edges[_CITES])))


def _mag240m(dataset: Dataset, scratch: Path) -> Dataset:
    selected = _select(dataset, "MAG240M", mag240m.NODE_TYPES, ["paper"], mag240m.RELATIONS)
    graph, digest = selected.graph, dataset.graph.digest()
    features = dict(graph.features)
    for relation in (("paper", "rev_writes", "author"), ("author", "affiliated_with", "institution")):
        source, _, destination = relation
        edges, count = listed(graph.edges[relation]), graph.schema.nodes[destination].count
        write = partial(write_means, features=np.asarray(features[source]), edges=edges, count=count)
        features[destination] = stored(scratch / f"{digest}.{destination}-features.npy", write)
    return _with_cites(_with(selected, features=features), _undirected(listed(graph.edges[_CITES])))


def _igbh(dataset: Dataset, scratch: Path) -> Dataset:
    optional = [relation for relation in igb.OPTIONAL_RELATIONS if relation in dataset.graph.edges]
    node_types = (*igb.NODE_TYPES, *(relation[2] for relation in optional))
    selected = _select(dataset, "IGBH", node_types, node_types, (*igb.RELATIONS, *optional))
    prepared = _with_mlperf_cites(selected, scratch, dataset.graph.digest)
    if dataset.about.get("benchmark") != igb.NAME or dataset.about.get("shipped_split"):
        return prepared
    return _with_mlperf_split(prepared)


_PREPARATIONS: dict[str, Callable[[Dataset, Path], Dataset]] = {
    "ogbn-mag": _ogbn_mag,
    "mag240m": _mag240m,
    "igbh": _igbh,
    "reverses": _reverses,
}


def _select(
    dataset: Dataset,
    published: str,
    node_types: Sequence[NodeType],
    featured: Sequence[NodeType],
    relations: Sequence[EdgeType],
) -> Dataset:
    """Only these types, features and relations, in this order, and a fresh reverse of each relation between types."""
    graph, schema = dataset.graph, dataset.graph.schema
    missing = [
        *(f"the node type {name!r}" for name in node_types if name not in schema.nodes),
        *(f"features for {name!r}" for name in featured if name in schema.nodes and name not in graph.features),
        *(f"the relation {relation_name(relation)!r}" for relation in relations if relation not in schema.edges),
        *(["'paper' as its target"] if dataset.target != "paper" else []),
    ]
    if missing:
        raise HetaError(
            f"This setting needs a graph with the schema of {published}, and this one lacks {', '.join(missing)}. "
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
    notes = [f"Left out, as not part of the published {published} graph: {', '.join(left_out)}."] if left_out else []
    return _with(dataset, node_types, {name: graph.features[name] for name in featured}, edges).with_notes(*notes)


def _with(
    dataset: Dataset,
    node_types: Sequence[NodeType] | None = None,
    features: Mapping[NodeType, Matrix] | None = None,
    edges: Mapping[EdgeType, EdgeList | CSC] | None = None,
) -> Dataset:
    """With a changed graph. It is a plain `Graph`, since a stored one would keep its old digest."""
    graph = dataset.graph
    counts = {name: graph.schema.nodes[name].count for name in node_types or graph.schema.nodes}
    features = graph.features if features is None else features
    return replace(dataset, graph=Graph.build(counts, features, graph.edges if edges is None else edges))


def _with_cites(dataset: Dataset, cites: EdgeList) -> Dataset:
    return _with(dataset, edges={**dataset.graph.edges, _CITES: cites})


def _undirected(edges: EdgeList) -> EdgeList:
    """Listing the edges of a symmetric relation twice would only double the work of sorting them."""
    return replace(edges, distinct=True) if mirrors(edges, edges) else edges.undirected()


def _with_mlperf_cites(dataset: Dataset, scratch: Path, digest: Callable[[], str]) -> Dataset:
    """One self-loop on each paper, and then every edge in both directions, with no repeat dropped."""
    papers, cites = dataset.graph.schema.nodes["paper"].count, listed(dataset.graph.edges[_CITES])
    # The reader merges mutual citations, which MLPerf counts twice, so go back to the edges of its file.
    if (directed := before_undirected(cites)) is not None:
        cites = directed
    is_undirected = directed is None and mirrors(cites, cites)
    if is_undirected:
        note = "`cites` is undirected already. If that merged mutual citations, they count once, and in MLPerf twice."
        dataset = dataset.with_notes(note)
    if any((sources == destinations).any() for sources, destinations in cites.chunks()):
        path = scratch / f"{digest()}.cites-without-loops.npy"
        cites = EdgeList.of(*stored(path, partial(_write_without_loops, edges=cites, count=papers)).T)
    loops = np.arange(papers, dtype=id_dtype(papers))
    flipped = () if is_undirected else cites.reversed().pieces
    return _with_cites(dataset, EdgeList((*cites.pieces, *flipped, (loops, loops), (loops, loops))))


def _write_without_loops(path: Path, edges: EdgeList, count: int) -> None:
    chunks = (np.column_stack(ends)[ends[0] != ends[1]] for ends in edges.chunks())
    write_chunks(path, chunks, id_dtype(count), (2,))


def _with_mlperf_split(dataset: Dataset) -> Dataset:
    drawn = igb.seeded_split(dataset.about.get("labelled", len(dataset.labels.values)), 0.005)
    labels = replace(dataset.labels, splits={"train": drawn["train"], "val": drawn["val"]})
    notes = [note for note in dataset.notes if note != igb.SEEDED_SPLIT_NOTE]
    notes.append("The split is MLPerf's: 60% of the labelled papers train, 0.5% validate, and none test.")
    return replace(dataset, labels=labels, notes=tuple(notes))
