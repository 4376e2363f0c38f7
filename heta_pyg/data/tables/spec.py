"""What a `graph.yaml` says, checked before any table is read."""

import glob
import os
from dataclasses import dataclass
from pathlib import Path

from heta_pyg.data.labels import KINDS as LABEL_KINDS
from heta_pyg.data.names import folded, nearest, one_slip_apart
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.yaml_file import Entry, read_yaml
from heta_pyg.errors import HetaError, NothingToLearnError, choices

KINDS = ("number", "category", "date", "vector")
# These may stand at the top, for all tables, or in one table's entry.
_SETTINGS = (
    *("encoding", "separator", "list_separator", "decimal", "dates", "missing"),
    *("match_case", "ragged", "unknown_ids", "reverse"),
)
# A label in its node's own table may have these for itself.
_CELL_SETTINGS = ("list_separator", "decimal", "missing", "match_case")


@dataclass(frozen=True)
class Source:
    """The files of one table, and how to read them. None means that it is found from the content."""

    files: tuple[Path, ...]
    encoding: str | None = None
    separator: str | None = None
    list_separator: str = "|"
    decimal: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    match_case: bool = False
    ragged: bool = False
    drop_unknown_ids: bool = False


@dataclass(frozen=True)
class Feature:
    column: str
    kind: str | None


@dataclass(frozen=True)
class Label:
    """A column of the type's own table, or of another one that is joined to it by its column `id`."""

    column: str
    source: Source
    id: str | None = None
    kind: str | None = None


@dataclass(frozen=True)
class NodeSpec:
    source: Source
    id: str
    features: tuple[Feature | Path, ...]
    label: Label | None
    split: str | None

    @property
    def feature_columns(self) -> list[str]:
        return [feature.column for feature in self.features if isinstance(feature, Feature)]


@dataclass(frozen=True)
class EdgeSpec:
    source: Source
    relation: EdgeType
    columns: tuple[str, str]
    reverse: EdgeType | None


@dataclass(frozen=True)
class GraphSpec:
    nodes: dict[NodeType, NodeSpec]
    edges: tuple[EdgeSpec, ...]
    target: NodeType
    label: Label | None


def read_spec(path: Path, target: str | None, needs_labels: bool) -> GraphSpec:
    root = read_yaml(path)
    top = root.keys("the file", ("nodes", "edges", *_SETTINGS), required=["nodes"])
    parser = _Parser(path.parent, {key: top[key] for key in _SETTINGS if key in top}, needs_labels)
    node_entries = top["nodes"].mapping("`nodes`")
    edge_entries = top["edges"].items() if "edges" in top else []
    nodes = {name: parser.node(name, entry) for name, entry in node_entries.items() if entry.value not in ("", {})}
    edges = tuple(parser.edge(entry, list(node_entries)) for entry in edge_entries)
    _check_distinct(edges, edge_entries)
    in_edges = {node_type for edge in edges for node_type in edge.relation[::2]}
    for name, entry in node_entries.items():
        if name not in nodes and name not in in_edges:
            raise entry.error(f"node type {name!r} has no table and is in no edge. Give it a `file` and an `id`.")

    if not needs_labels and target is not None:
        return GraphSpec(nodes, edges, target, nodes[target].label if target in nodes else None)
    labels = {name: node.label for name, node in nodes.items() if node.label}
    if target in nodes and not labels:
        raise NothingToLearnError(f"{top['nodes'].place}: {target!r} has no `label`. Name the column to predict.")
    if not labels:
        raise top["nodes"].error("no node type has a `label`. Name the column to predict, as in `label: churned`.")
    if target is None and len(labels) > 1:
        raise top["nodes"].error(f"{', '.join(map(repr, labels))} each have a label. Choose one with --target.")
    if target is not None and target not in labels:
        raise top["nodes"].error(f"the target {target!r} is not a type with a `label`. {choices(target, labels)}")
    target = target or next(iter(labels))
    for name, node in nodes.items():
        _check_no_leak(labels[target], node.source, node.feature_columns, node_entries[name], "a feature")
    for edge, entry in zip(edges, edge_entries, strict=True):
        _check_no_leak(labels[target], edge.source, list(edge.columns), entry, "an end of an edge")
    return GraphSpec(nodes, edges, target, labels[target])


def _check_distinct(edges: tuple[EdgeSpec, ...], entries: list[Entry]) -> None:
    seen = set()
    for edge, entry in zip(edges, entries, strict=True):
        for relation in filter(None, (edge.relation, edge.reverse)):
            if relation in seen:
                raise entry.error(
                    f"the relation {relation_name(relation)!r} is there twice, counting reverse relations. "
                    f"Rename one, list both files in one entry, or set `reverse: false`."
                )
            seen.add(relation)


def _check_no_leak(label: Label, source: Source, columns: list[str], entry: Entry, role: str) -> None:
    shared = {file.resolve() for file in source.files} & {file.resolve() for file in label.source.files}
    if shared and folded(label.column) in map(folded, columns):
        raise entry.error(
            f"the label {label.column!r} is also listed as {role}, so the model would be handed the answer. "
            f"Remove it there."
        )


@dataclass(frozen=True)
class _Parser:
    folder: Path
    defaults: dict[str, Entry]
    needs_labels: bool

    def node(self, name: str, entry: Entry) -> NodeSpec:
        known = ("file", "id", "features", "label", "split", *_SETTINGS[:-1])
        keys = entry.keys(f"node type {name!r}", known, required=["file", "id"])
        source, id_column = self._source(keys), keys["id"].text("`id`")
        return NodeSpec(
            source,
            id_column,
            tuple(self._features(keys["features"])) if "features" in keys else (),
            self._any_label(keys["label"], keys, id_column) if "label" in keys else None,
            keys["split"].text("`split`") if "split" in keys else None,
        )

    def edge(self, entry: Entry, listed_types: list[NodeType]) -> EdgeSpec:
        required = ("file", "relation", "src", "dst")
        keys = entry.keys("this edge", (*required, *_SETTINGS), required)
        (src, src_column), (dst, dst_column) = (self._end(keys[end], end, listed_types) for end in ("src", "dst"))
        name, reverse = keys["relation"].text("`relation`"), (self.defaults | keys).get("reverse")
        back = (dst, f"rev_{name}", src) if reverse is None or reverse.flag("`reverse`") else None
        return EdgeSpec(self._source(keys), (src, name, dst), (src_column, dst_column), back)

    def _end(self, entry: Entry, end: str, listed_types: list[NodeType]) -> tuple[NodeType, str]:
        keys = entry.keys(f"`{end}`", ("type", "column"), required=["type", "column"])
        node_type = keys["type"].text("`type`")
        # Any new name makes a new type, so a slip would otherwise cut these edges off from the type that was meant.
        if node_type not in listed_types and (near := [t for t in listed_types if one_slip_apart(t, node_type)]):
            raise entry.error(
                f"the type {node_type!r} is not under `nodes`. Did you mean {near[0]!r}? "
                f"If it is a type of its own, add `{node_type}: {{}}` under `nodes`."
            )
        return node_type, keys["column"].text("`column`")

    def _features(self, entry: Entry) -> list[Feature | Path]:
        features: list[Feature | Path] = []
        for item in entry.items():
            if isinstance(item.value, dict):
                features += [Feature(name, kind.one_of("a feature's kind", KINDS)) for name, kind in item.value.items()]
            elif (name := item.text("a feature")).lower().endswith(".npy"):
                features.append(self._path(name))
            else:
                features.append(Feature(name, None))
        return features

    def _any_label(self, entry: Entry, table: dict[str, Entry], id_column: str) -> Label | None:
        try:
            return self._label(entry, table, id_column)
        except HetaError:  # Such as a table of labels that later data does not have.
            if self.needs_labels:
                raise
            return None

    def _label(self, entry: Entry, table: dict[str, Entry], id_column: str) -> Label:
        if not isinstance(entry.value, dict):
            return Label(entry.text("`label`"), self._source(table))
        keys = entry.keys("`label`", ("file", "id", "column", "kind", *_SETTINGS[:-1]), required=["column"])
        column = keys["column"].text("`column`")
        kind = keys["kind"].one_of("a label's `kind`", LABEL_KINDS) if "kind" in keys else None
        if "file" in keys:
            return Label(column, self._source(keys), keys["id"].text("`id`") if "id" in keys else id_column, kind)
        if misplaced := [key for key in keys if key not in ("column", "kind", *_CELL_SETTINGS)]:
            raise entry.error(f"`label` has `{misplaced[0]}` and no `file`. Add the file, or move it to the node type.")
        return Label(column, self._source(table | keys), kind=kind)

    def _source(self, own: dict[str, Entry]) -> Source:
        keys = self.defaults | own
        names = keys["file"].items() or [keys["file"]]
        return Source(
            files=tuple(dict.fromkeys(file for name in names for file in self._files(name))),
            encoding=_encoding(keys["encoding"]) if "encoding" in keys else None,
            separator=_separator(keys["separator"]) if "separator" in keys else None,
            list_separator=_list_separator(keys["list_separator"]) if "list_separator" in keys else "|",
            decimal=keys["decimal"].one_of("`decimal`", ("point", "comma")) if "decimal" in keys else None,
            dates=keys["dates"].one_of("`dates`", ("day-first", "month-first")) if "dates" in keys else None,
            missing=tuple(item.text("`missing`") for item in keys["missing"].items()) if "missing" in keys else (),
            match_case="match_case" in keys and keys["match_case"].flag("`match_case`"),
            ragged="ragged" in keys and keys["ragged"].flag("`ragged`"),
            drop_unknown_ids="unknown_ids" in keys
            and keys["unknown_ids"].one_of("`unknown_ids`", ("error", "drop")) == "drop",
        )

    def _path(self, name: str) -> Path:
        """A path as written, or else with the backslashes of Windows as separators."""
        as_written = self.folder / name
        return as_written if os.path.lexists(as_written) else self.folder / name.strip().replace("\\", "/")

    def _files(self, entry: Entry) -> list[Path]:
        name = entry.text("`file`")
        if "://" in name or "\0" in name:
            raise entry.error(f"{name!r} is not a local file. Download the table, and give its path.")
        path = self._path(name)
        # Unlike Path's methods, these answer False for a name that is too long or in a closed folder.
        if os.path.isfile(path):  # noqa: PTH113
            return [path]
        if os.path.isdir(path):  # noqa: PTH112
            raise entry.error(f"{path} is a folder. Name its files with a pattern, such as '{name}/*.parquet'.")
        matches = glob.glob(name.replace("\\", "/"), root_dir=self.folder, recursive=True)  # noqa: PTH207
        if files := [self.folder / match for match in sorted(matches) if (self.folder / match).is_file()]:
            return files
        beside = sorted(glob.glob("*", root_dir=path.parent))  # noqa: PTH207
        hint = nearest(path.name, beside)
        raise entry.error(f"there is no file {path}. {hint}Paths start at the folder of the YAML file.")


def _encoding(entry: Entry) -> str:
    name = entry.text("`encoding`")
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise entry.error(f"the encoding {name!r} is not known. Give one such as utf-8, cp1250 or shift_jis.") from None
    return name


def _separator(entry: Entry) -> str:
    separator = "\t" if entry.value in ("tab", "\\t") else entry.value
    if not isinstance(separator, str) or len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise entry.error("`separator` must be `tab` or one character in quotes, such as ';'. Correct it.")
    return separator


def _list_separator(entry: Entry) -> str:
    if not isinstance(entry.value, str) or not entry.value:
        raise entry.error("`list_separator` must be text in quotes, such as ';'. Correct it.")
    return entry.value
