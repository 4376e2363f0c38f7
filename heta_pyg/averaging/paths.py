"""Which metapaths are averaged, and where each one's columns are in the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from heta_pyg.data.schema import EdgeType, NodeType, Schema
from heta_pyg.errors import HetaError

MAX_PATHS = 256
# Relations from the target outward. With none, it is the target itself.
Relations = tuple[EdgeType, ...]


@dataclass(frozen=True)
class AveragedPath:
    """The rows at a metapath's far end, averaged over each of its relations in turn.

    Attributes:
        source: The type whose features are averaged, or None for the training answers of the target.
    """

    relations: Relations
    source: NodeType | None
    width: int

    def __str__(self) -> str:
        steps = ",".join(relation[1] for relation in self.relations) or "itself"
        return f"{'the training answers' if self.source is None else repr(self.source)} by {steps}"


@dataclass(frozen=True)
class PathSettings:
    """The options of these names."""

    fanout: tuple[int, ...]
    answer_hops: int | None
    embed_dim: int

    @property
    def hops(self) -> tuple[int, int]:
        """For the features and for the training answers."""
        return len(self.fanout), len(self.fanout) if self.answer_hops is None else self.answer_hops


def choose_paths(
    schema: Schema, target: NodeType, answer_width: int, metapaths: Sequence[Relations], settings: PathSettings
) -> tuple[AveragedPath, ...]:
    """Those of one source stand together, and the target's own features come first.

    A type without features has fixed random rows of `embed_dim`, which follow its ids.
    """
    feature_hops, answer_hops = settings.hops
    paths = []
    for source in dict.fromkeys([target, *schema.nodes]):
        width = schema.nodes[source].width or settings.embed_dim
        walks = _walks(schema, (), target, source, feature_hops, metapaths)
        paths += [AveragedPath(relations, source, width) for relations in islice(walks, MAX_PATHS + 1)]
    returning = islice(_walks(schema, (), target, target, answer_hops, metapaths), 1, MAX_PATHS + 2)
    paths += [AveragedPath(relations, None, answer_width) for relations in returning]
    if len(paths) > MAX_PATHS:
        raise HetaError(
            f"More than {MAX_PATHS} metapaths lead to {target!r} in {max(settings.hops)} hops, which is the limit. "
            f"Give --fanout fewer numbers, or name the ones to use with --metapath."
        )
    return tuple(paths)


def _walks(
    schema: Schema, walked: Relations, at: NodeType, end: NodeType, hops: int, metapaths: Sequence[Relations]
) -> Iterator[Relations]:
    """All ways to go on to `end` in at most `hops` relations. With `metapaths`, only along the start of one."""
    if at == end:
        yield walked
    in_reach = _within(schema, end, hops - 1)
    for relation in schema.into(at) if hops else ():
        longer = (*walked, relation)
        is_allowed = not metapaths or any(metapath[: len(longer)] == longer for metapath in metapaths)
        if is_allowed and relation[0] in in_reach:
            yield from _walks(schema, longer, relation[0], end, hops - 1, metapaths)


def _within(schema: Schema, end: NodeType, hops: int) -> set[NodeType]:
    """The types that `end` reaches in at most this many relations. It keeps a search out of endless dead ends."""
    reached = {end}
    for _ in range(hops):
        reached |= {relation[2] for relation in schema.edges if relation[0] in reached}
    return reached
