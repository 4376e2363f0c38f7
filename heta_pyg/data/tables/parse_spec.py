"""From a `graph.yaml` to a `GraphSpec`, checked before any table is read."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from heta_pyg.data.edge_labels import is_about_edges
from heta_pyg.data.labels import KINDS as LABEL_KINDS
from heta_pyg.data.labels import LINK
from heta_pyg.data.names import folded, one_slip_apart
from heta_pyg.data.reading import Reading
from heta_pyg.data.schema import NodeType, relation_name
from heta_pyg.data.tables.parse_source import CELL_SETTINGS, SETTINGS, TABLE_KEYS, local_path, parse_source
from heta_pyg.data.tables.source import FILE_SPLIT, ROW_NUMBER, Source
from heta_pyg.data.tables.spec import EdgeSpec, End, Feature, GraphSpec, Key, Label, Moment, NodeSpec, Split
from heta_pyg.data.tables.yaml_file import Entry
from heta_pyg.errors import HetaError, NothingToLearnError, choices

KINDS = ("number", "category", "list", "date", "vector")
_NODE_KEYS = ("id", "features", "learn", "references", "label", "split", "time", "reverse", *TABLE_KEYS)
_EDGE_KEYS = ("relation", "src", "dst", "reverse", "predict", "label", "split", "time", *TABLE_KEYS)
_OWN_LABEL_KEYS = ("column", "kind", "classes", *CELL_SETTINGS)
Keys = dict[str, Entry]


def parse_spec(root: Entry, folder: Path, reading: Reading) -> GraphSpec:
    """Paths start at `folder`."""
    top = root.keys("the file", ("nodes", "edges", "reverse", "until", *SETTINGS))
    if not top.keys() & {"nodes", "edges"}:
        raise root.error("the file has no `nodes` and no `edges`. List the tables under them.")
    node_entries = top["nodes"].mapping("`nodes`") if "nodes" in top else {}
    parser = _Parser(folder, top, list(node_entries), reading)
    nodes = {}
    placed_edges: list[tuple[EdgeSpec, Entry]] = []
    for name, entry in node_entries.items():
        if entry.value not in ("", {}):
            keys = entry.keys(f"node type {name!r}", _NODE_KEYS, required=["file"])
            nodes[name] = parser.node(keys)
            placed_edges += parser.references(name, nodes[name], keys)
    placed_edges += [(parser.edge(entry), entry) for entry in (top["edges"].items() if "edges" in top else [])]
    _check_distinct(placed_edges)
    edges = tuple(edge for edge, _ in placed_edges)
    in_edges = {end.node_type for edge in edges for end in edge.ends}
    for name, entry in node_entries.items():
        if name not in nodes and name not in in_edges:
            raise entry.error(f"node type {name!r} has no table and is in no edge. Give it a `file` and an `id`.")

    place, until = top.get("nodes", root), _moment(top["until"], "until") if "until" in top else None
    if until and not any(node.time for node in nodes.values()) and not any(edge.time for edge in edges):
        raise top["until"].error("`until` leaves out later rows, and no table has a `time`. Give some of them one.")
    if _is_about_edges(nodes, edges, reading, place):
        spec = GraphSpec(nodes, edges, None, None, until)
        labels = [edge.label for edge in edges if edge.label and reading.trains and reading.kind != LINK]
    elif not reading.trains and reading.target is not None:
        own_label = nodes[reading.target].label if reading.target in nodes else None
        return GraphSpec(nodes, edges, reading.target, own_label, until)
    else:
        target, label = _choose_label(nodes, reading.target, place)
        spec, labels = GraphSpec(nodes, edges, target, label, until), [label]
    for label in labels:
        for name, node in nodes.items():
            _check_no_leak(label, node.source, node.feature_columns, node_entries[name], "a feature")
        for edge, entry in placed_edges:
            _check_no_leak(label, edge.source, edge.columns, entry, "an end of an edge, or its relation")
    return spec


def _is_about_edges(nodes: dict[NodeType, NodeSpec], edges: Sequence[EdgeSpec], reading: Reading, entry: Entry) -> bool:
    labelled, marked = [name for name, node in nodes.items() if node.label], [e for e in edges if e.is_marked]
    if reading.target is None and reading.kind != LINK and marked:
        with_labels = [edge for edge in marked if edge.label]
        if labelled or (with_labels and len(marked) > 1):
            targets = [*labelled, *(relation_name(edge.relations(edge.name)[0]) for edge in marked)]
            raise entry.error(f"{', '.join(map(repr, targets))} can each be predicted. Choose one with --target.")
        return True
    if reading.relations and not reading.asked:  # A model of nodes.
        return False
    return is_about_edges(reading, {*nodes, *(end.node_type for edge in edges for end in edge.ends)})


def _choose_label(nodes: dict[NodeType, NodeSpec], target: str | None, entry: Entry) -> tuple[NodeType, Label]:
    labels = {name: node.label for name, node in nodes.items() if node.label}
    if target in nodes and not labels:
        raise NothingToLearnError(f"{entry.place}: {target!r} has no `label`. Name the column to predict.")
    if not labels:
        raise entry.error(
            "no node type has a `label`. Name the column to predict, as in `label: churned`, "
            "or give an edge `predict: true`."
        )
    if target is None and len(labels) > 1:
        raise entry.error(f"{', '.join(map(repr, labels))} each have a label. Choose one with --target.")
    if target is not None and target not in labels:
        raise entry.error(f"the target {target!r} is not a type with a `label`. {choices(target, labels)}")
    target = target or next(iter(labels))
    return target, labels[target]


def _check_distinct(placed_edges: list[tuple[EdgeSpec, Entry]]) -> None:
    seen = set()
    for edge, entry in placed_edges:
        for relation in () if edge.is_named_by_column else edge.relations(edge.name):
            if relation in seen:
                raise entry.error(
                    f"the relation {relation_name(relation)!r} is there twice, counting reverse relations. "
                    f"Rename one, list both files in one entry, or set `reverse: false`."
                )
            seen.add(relation)


def _check_no_leak(label: Label, source: Source, columns: list[str], entry: Entry, role: str) -> None:
    if source.shares_a_file_with(label.source) and folded(label.column) in map(folded, columns):
        raise entry.error(
            f"the label {label.column!r} is also listed as {role}, so the model would be handed the answer. "
            f"Remove it there."
        )


@dataclass(frozen=True)
class _Parser:
    folder: Path
    top: Keys
    listed_types: list[NodeType]
    reading: Reading

    def node(self, keys: Keys) -> NodeSpec:
        source = self._source(keys)
        key = _key(keys["id"], "`id`") if "id" in keys else (ROW_NUMBER,)
        label = self._any_label(keys["label"], keys, key) if "label" in keys else None
        split = _split(keys, source)
        if split and label and label.split:
            raise keys["label"].error("both the node type and its label's table give the splits. Keep one of them.")
        features = tuple(self._features(keys["features"])) if "features" in keys else ()
        learn = "learn" in keys and keys["learn"].flag("`learn`")
        return NodeSpec(source, key, features, label, split, learn, _time(keys))

    def references(self, node_type: NodeType, node: NodeSpec, keys: Keys) -> Iterator[tuple[EdgeSpec, Entry]]:
        for name, entry in (keys["references"].mapping("`references`") if "references" in keys else {}).items():
            if isinstance(entry.value, dict):
                other = self._end(entry, "a reference", column=name)
            else:
                other = End(self._node_type(entry), (name,))
            yield EdgeSpec(node.source, name, (End(node_type, node.id), other), self._has_reverse(keys)), entry

    def edge(self, entry: Entry) -> EdgeSpec:
        keys = entry.keys("this edge", _EDGE_KEYS, ("file", "relation", "src", "dst"))
        ends = self._end(keys["src"], "`src`"), self._end(keys["dst"], "`dst`")
        name = keys["relation"]
        if by_column := isinstance(name.value, dict):
            name = name.keys("`relation`", ["column"], required=["column"])["column"]
        source = self._source(keys)
        label = self._any_label(keys["label"], keys, None) if "label" in keys else None
        is_predicted = "predict" in keys and keys["predict"].flag("`predict`")
        if is_predicted and label:
            raise entry.error("`predict` asks whether an edge exists, and `label` what it holds. Keep one of them.")
        edge = EdgeSpec(source, name.text("`relation`"), ends, self._has_reverse(keys), by_column)
        return replace(edge, is_predicted=is_predicted, label=label, split=_split(keys, source), time=_time(keys))

    def _has_reverse(self, own: Keys) -> bool:
        reverse = (self.top | own).get("reverse")
        return reverse is None or reverse.flag("`reverse`")

    def _end(self, entry: Entry, what: str, column: str | None = None) -> End:
        keys = entry.keys(what, ("type", "column", "list"), required=["type"] if column else ["type", "column"])
        key = _key(keys["column"], "`column`") if "column" in keys else (str(column),)
        is_list = "list" in keys and keys["list"].flag("`list`")
        if is_list and len(key) > 1:
            raise entry.error("`list` is for one column, and this key has several. Give each key a row of its own.")
        return End(self._node_type(keys["type"]), key, is_list)

    def _node_type(self, entry: Entry) -> NodeType:
        node_type, listed = entry.text("`type`"), self.listed_types
        # Any new name makes a new type, so a slip would otherwise cut these edges off from the type that was meant.
        if node_type not in listed and (near := [name for name in listed if one_slip_apart(name, node_type)]):
            raise entry.error(
                f"the type {node_type!r} is not under `nodes`. Did you mean {near[0]!r}? "
                f"If it is a type of its own, add `{node_type}: {{}}` under `nodes`."
            )
        return node_type

    def _features(self, entry: Entry) -> list[Feature | Path]:
        features: list[Feature | Path] = []
        for item in entry.items():
            if isinstance(item.value, dict):
                features += [Feature(name, kind.one_of("a feature's kind", KINDS)) for name, kind in item.value.items()]
            elif (name := item.text("a feature")).lower().endswith(".npy"):
                features.append(local_path(self.folder, name))
            else:
                features.append(Feature(name, None))
        return features

    def _any_label(self, entry: Entry, table: Keys, key: Key | None) -> Label | None:
        try:
            return self._label(entry, table, key)
        except HetaError:  # Such as a table of labels that later data does not have.
            if self.reading.trains:
                raise
            return None

    def _label(self, entry: Entry, table: Keys, key: Key | None) -> Label:
        """`key` is None for an edge, whose label is in its own table."""
        if not isinstance(entry.value, dict):
            return Label(entry.text("`label`"), self._source(table))
        known = dict.fromkeys((*_OWN_LABEL_KEYS, *(() if key is None else ("id", "split", "time", *TABLE_KEYS))))
        keys = entry.keys("`label`", known, required=["column"])
        column = keys["column"].text("`column`")
        kind = keys["kind"].one_of("a label's `kind`", LABEL_KINDS) if "kind" in keys else None
        classes = _classes(keys["classes"]) if "classes" in keys else None
        if "table" in keys:  # Of the node type's own database, unless it names another.
            keys = {"file": table["file"]} | keys
        if key is None or "file" not in keys:
            if misplaced := [name for name in keys if name not in (*_OWN_LABEL_KEYS, "time")]:
                raise entry.error(
                    f"`label` has `{misplaced[0]}` and no `file`. Add the file, or move it to the node type."
                )
            return Label(column, self._source(table | keys), None, kind, classes, time=_time(keys))
        if "id" not in keys and key == (ROW_NUMBER,):
            raise entry.error("nothing joins this table to the nodes, which have no `id`. Give each of them an `id`.")
        source = self._source(keys)
        own_key = _key(keys["id"], "`id`") if "id" in keys else key
        return Label(column, source, own_key, kind, classes, _split(keys, source), _time(keys))

    def _source(self, own: Keys) -> Source:
        return parse_source(self.top | own, self.folder, self.reading.rules)


def _key(entry: Entry, what: str) -> Key:
    return tuple(entry.texts(what) or [entry.text(what)])


def _time(keys: Keys) -> str | None:
    return keys["time"].text("`time`") if "time" in keys else None


def _classes(entry: Entry) -> dict[str, list[str]]:
    classes = {
        name: values.texts(f"a value of the class {name!r}") for name, values in entry.mapping("`classes`").items()
    }
    owners: dict[str, str] = {}
    for name, values in classes.items():
        for value in values:
            if owners.setdefault(value, name) != name:
                raise entry.error(f"the value {value!r} is under both {owners[value]!r} and {name!r}. Keep it in one.")
    if len(set(owners.values())) < 2:
        raise entry.error("`classes` needs two classes or more, with their values, as in `{lost: [a, b], kept: [c]}`.")
    return classes


def _split(keys: Keys, source: Source) -> Split | None:
    if "split" not in keys:
        return Split(FILE_SPLIT) if source.splits else None
    entry = keys["split"]
    if source.splits:
        raise entry.error("both `file` and `split` give the splits. Keep one of them.")
    if not isinstance(entry.value, dict):
        return Split(entry.text("`split`"))
    by_date = entry.keys("`split`", ("time", "val", "test"), required=["time"])
    starts: dict[str, Moment] = {name: _moment(by_date[name], name) for name in ("val", "test") if name in by_date}
    if not starts or (len(starts) == 2 and starts["val"].value >= starts["test"].value):
        raise entry.error("`split` needs the date on which `val` begins, and a later one for `test`. Correct them.")
    return Split(by_date["time"].text("`time`"), starts)


def _moment(entry: Entry, name: str) -> Moment:
    text, place = entry.text(f"`{name}`").strip(), f"`{name}` in {entry.place}"
    try:
        moment = datetime.fromisoformat(text) if not re.fullmatch(r"\d{9,}", text) else None
    except ValueError:
        moment = None
    if moment is not None:
        return Moment(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), True, place)
    if not re.fullmatch(r"-?\d+(\.\d+)?", text):
        raise entry.error(f"`{name}` must be a date. Write it like 2024-12-31, or 2024-12-31 18:00.")
    return Moment(float(text), False, place)
