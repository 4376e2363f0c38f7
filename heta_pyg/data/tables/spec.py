"""What a `graph.yaml` says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from heta_pyg.data.schema import NodeType
from heta_pyg.data.tables.source import Source

# The columns that together name a row.
Key = tuple[str, ...]


@dataclass(frozen=True)
class Feature:
    column: str
    kind: str | None


@dataclass(frozen=True)
class Moment:
    """A date as seconds since 1970, or a plain number, and where the file has it."""

    value: float
    is_date: bool
    place: str


@dataclass(frozen=True)
class Split:
    """A column of words, or one of dates with the moment at which `val` and `test` each begin."""

    column: str
    starts: Mapping[str, Moment] | None = None


@dataclass(frozen=True)
class Label:
    """A column of the type's own table, or of another one that is joined to it by its columns `id`.

    Attributes:
        classes: The values that each class stands for.
        split: One that stands in the other table.
        time: The column that says when each question is asked.
    """

    column: str
    source: Source
    id: Key | None = None
    kind: str | None = None
    classes: Mapping[str, Sequence[str]] | None = None
    split: Split | None = None
    time: str | None = None


@dataclass(frozen=True)
class NodeSpec:
    source: Source
    id: Key
    features: tuple[Feature | Path, ...]
    label: Label | None
    split: Split | None
    learn: bool
    time: str | None

    @property
    def feature_columns(self) -> list[str]:
        return [feature.column for feature in self.features if isinstance(feature, Feature)]


@dataclass(frozen=True)
class End:
    node_type: NodeType
    key: Key
    is_list: bool = False


@dataclass(frozen=True)
class EdgeSpec:
    """`name` is the relation's, or with `is_named_by_column` that of the column which has each row's."""

    source: Source
    name: str
    ends: tuple[End, End]
    has_reverse: bool
    is_named_by_column: bool = False
    is_predicted: bool = False
    label: Label | None = None
    split: Split | None = None
    time: str | None = None

    @property
    def is_marked(self) -> bool:
        return self.is_predicted or self.label is not None

    @property
    def columns(self) -> list[str]:
        return [
            *self.ends[0].key,
            *self.ends[1].key,
            *[self.name] * self.is_named_by_column,
            *filter(None, [self.time]),
        ]

    def relations(self, name: str) -> list[tuple[NodeType, str, NodeType]]:
        """The relation of this name, and then any reverse."""
        src, dst = (end.node_type for end in self.ends)
        return [(src, name, dst), (dst, f"rev_{name}", src)][: 1 + self.has_reverse]


@dataclass(frozen=True)
class GraphSpec:
    """With no `target`, it is edges that are asked about."""

    nodes: dict[NodeType, NodeSpec]
    edges: tuple[EdgeSpec, ...]
    target: NodeType | None
    label: Label | None
    until: Moment | None

    def for_task(self, edge: EdgeSpec) -> list[str]:
        """The columns of an entry that say what may be asked of its edges."""
        return [each.column for each in (edge.label, edge.split) if each and self.target is None]
