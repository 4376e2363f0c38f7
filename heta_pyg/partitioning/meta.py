"""Meta-partitioning, the paper's Algorithm 2."""

from collections.abc import Iterable, Sequence

from heta_pyg.partitioning.metatree import Metatree, Subtree, Use
from heta_pyg.partitioning.plan import ByLayer, Part, weight_of


def meta_parts(tree: Metatree, count: int) -> tuple[Part, ...]:
    """Give the heaviest remaining sub-metatree to the lightest part. Parts left over are copies of the heaviest."""
    weights = {subtree: weight_of(tree.schema, subtree.relations) for subtree in tree.subtrees()}
    groups: list[list[Subtree]] = [[] for _ in range(min(count, max(1, len(weights))))]
    for subtree in sorted(weights, key=weights.__getitem__, reverse=True):
        min(groups, key=lambda group: (sum(weights[member] for member in group), len(group))).append(subtree)
    parts = [_part(tree, group, index) for index, group in enumerate(groups)]
    while len(parts) < count:
        parts.append(max(parts, key=lambda part: weight_of(tree.schema, part.relations) / parts.count(part)))
    return tuple(sorted(parts, key=lambda part: part.team))


def _part(tree: Metatree, subtrees: Sequence[Subtree], index: int) -> Part:
    schema = tree.schema
    types = {node_type for subtree in subtrees for relation in subtree.relations for node_type in relation[::2]}
    types.update(tree.roots)  # Even if no relation reaches them.
    return Part(
        shared=_by_layer(tree, (use for subtree in subtrees for use in subtree.shared)),
        local=_by_layer(tree, (use for subtree in subtrees for use in subtree.local)),
        rows={node_type: range(nodes.count) for node_type, nodes in schema.nodes.items() if node_type in types},
        team=index,
    )


def _by_layer(tree: Metatree, uses: Iterable[Use]) -> ByLayer:
    distinct = set(uses)
    return tuple(tuple(r for r in tree.schema.edges if (layer, r) in distinct) for layer in range(tree.depth))
