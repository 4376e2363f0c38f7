"""How data differs from that which a model was trained on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.graph import edges_key, features_key
from heta_pyg.data.pairs import PairIndex
from heta_pyg.data.schema import NodeType, relation_name
from heta_pyg.data.user_ids import earlier_numbers

# For each node of each type, its number in the earlier data, or -1.
Matching = Mapping[NodeType, np.ndarray]


def match_nodes(dataset: Dataset, trained: Dataset) -> Matching:
    nodes, earlier = dataset.graph.schema.nodes, trained.graph.schema.nodes
    return {
        name: earlier_numbers(dataset.ids.get(name), nodes[name].count, trained.ids.get(name), earlier[name].count)
        for name in earlier
    }


def graph_differences(dataset: Dataset, trained: Dataset, matching: Matching) -> Iterator[str]:
    """For conforming data. Where nodes came, went or moved, nothing tells whether others were edited too."""
    schema, earlier = dataset.graph.schema, trained.graph.schema
    prints, earlier_prints = dataset.graph.fingerprints, trained.graph.fingerprints
    changed = {key for key in prints.keys() & earlier_prints.keys() if prints[key] != earlier_prints[key]}
    unmoved = set()
    for node_type, numbers in matching.items():
        count, new = earlier.nodes[node_type].count, int(np.count_nonzero(numbers < 0))
        gone = count - (len(numbers) - new)
        if new or gone:
            is_learned = earlier.nodes[node_type].has_learned_rows
            unseen = " Unseen ids read the mean of its learned rows." * (new > 0 and is_learned)
            yield f"{node_type!r} has {len(numbers):,} nodes: {new:,} new, and {gone:,} of the earlier gone.{unseen}"
        elif (numbers != np.arange(count)).any():
            yield f"The rows of {node_type!r} are in another order."
        else:
            unmoved.add(node_type)
            if features_key(node_type) in changed:
                yield f"The features of {node_type!r} have changed."
    for relation, count in schema.edges.items():
        if edges_key(relation) not in changed:
            continue
        if count != earlier.edges[relation]:
            yield f"{relation_name(relation)!r} has {count:,} edges, where it had {earlier.edges[relation]:,}."
        elif unmoved.issuperset(relation[::2]):
            yield f"The edges of {relation_name(relation)!r} have changed."


def match_cases(dataset: Dataset, trained: Dataset, matching: Matching) -> np.ndarray:
    """Each case's number in the earlier data, or -1. The repeats of a pair may all get the number of the first."""
    moments, earlier_moments = dataset.labels.moments, trained.labels.moments
    if moments is not None and earlier_moments is not None:
        return earlier_moments.find(replace(moments, nodes=matching[dataset.target][moments.nodes]))
    pairs, earlier = dataset.labels.pairs, trained.labels.pairs
    if pairs is None or earlier is None:
        return matching[dataset.target]
    pairs = pairs.renumbered(matching)
    if np.array_equal(pairs.triples, earlier.triples):
        return np.arange(len(pairs))
    return PairIndex(earlier, trained.graph.schema).find(pairs)
