"""Deciding which tables are nodes and which are edges, and what each of them gives."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import networkx as nx

from heta_pyg.data.drafting import words
from heta_pyg.data.drafting.columns import UnusableError, could_name_things, feature_kind, is_a_split, label_kind
from heta_pyg.data.drafting.finding import free_name
from heta_pyg.data.drafting.keyed import Keyed, Reference
from heta_pyg.data.drafting.sample import SAMPLE_ROWS, Sample
from heta_pyg.data.tables.source import Source
from heta_pyg.data.tables.spec import Key
from heta_pyg.errors import HetaError


@dataclass(frozen=True)
class Asked:
    """The column to predict."""

    table: str
    column: str


@dataclass
class Drafted:
    """One entry: its keys beside those that name its files, remarks on some of them, and any other table of labels."""

    sample: Sample
    keys: dict[str, Any]
    remarks: dict[str, str] = field(default_factory=dict)
    label_source: Source | None = None


@dataclass
class Draft:
    """A node type that has no table is None."""

    nodes: dict[str, Drafted | None] = field(default_factory=dict)
    edges: list[Drafted] = field(default_factory=list)


def make_draft(tables: dict[str, Keyed], asked: Asked | None, left_out: list[str]) -> Draft:
    """`left_out` gains the tables that are not used."""
    label = asked and _take_label(tables[asked.table], asked.column)
    questions = tables[asked.table] if asked and _asks_at_times(tables[asked.table]) else None
    for name in [name for name, table in tables.items() if _asks_at_times(table)]:
        if tables.pop(name) is not questions:
            left_out.append(
                f"The table {name!r} holds the answers of a task. To predict them, pass --label {name}.COLUMN."
            )
    if asked and questions:
        asked = Asked(questions.references[0].to, asked.column)
    new_types = _add_types_without_tables(tables, asked)
    if asked:
        tables = _linked_to(asked.table, tables, left_out)
    referenced = {reference.to for table in tables.values() for reference in table.references}
    draft = Draft()
    for name, table in tables.items():
        is_asked = asked is not None and name == asked.table
        split = _take_split(table) if is_asked and not questions else {}
        features = _take_features(table)
        has_more_to_say = features and len(table.id) == 1 and not _is_foreign(table, table.id)
        if len(table.references) == 2 and not (is_asked or name in referenced or has_more_to_say):
            table.sample.left_out |= dict.fromkeys(features, "edges have no features")
            draft.edges.append(_as_edges(table, tables))
        else:
            task = {"label": label, **split} if is_asked else {}
            draft.nodes[name] = _as_nodes(table, tables, features, task)
    if asked and label and questions and (entry := draft.nodes[asked.table]):
        entry.keys["label"] = label | {"id": questions.references[0].key[0], "time": questions.time}
        entry.label_source = questions.sample.source
    draft.nodes |= {name: None for name in new_types if name in referenced}
    return draft


def _asks_at_times(table: Keyed) -> bool:
    """As a task of RelBench does, whose files are the splits."""
    return bool(table.time and table.sample.source.splits and table.references and not table.id)


def _take_label(table: Keyed, column: str) -> dict[str, str]:
    if _asks_at_times(table) and len(table.references) > 1:
        raise HetaError(
            f"{table.sample.name!r} asks for links as of a time, which is not supported. Choose a task of nodes."
        )
    if table.id == (column,):
        raise HetaError(f"--label {column} is the id of {table.sample.name!r}. Choose a column whose values recur.")
    others = [reference for reference in table.references if column not in reference.key]
    kind = label_kind(table.sample, column, is_a_key=len(others) < len(table.references))
    table.references = others
    table.id = () if column in table.id else table.id
    del table.sample.columns[column]
    table.sample.left_out.pop(column, None)
    return {"column": column, "kind": kind}


def _take_split(table: Keyed) -> dict[str, str]:
    for name in () if table.sample.source.splits else table.other_columns:
        if is_a_split(table.sample, name):
            del table.sample.columns[name]
            return {"split": name}
    return {}


def _take_features(table: Keyed) -> dict[str, str]:
    kinds = {}
    for name in table.other_columns:
        try:
            kinds[name] = feature_kind(table.sample, name)
        except UnusableError as reason:
            table.sample.left_out[name] = str(reason)
    return kinds


def _add_types_without_tables(tables: dict[str, Keyed], asked: Asked | None) -> list[str]:
    """For ids that several tables share, or that a table with no id of its own links to something else."""
    loose = [(table, name) for table in tables.values() for name in table.other_columns]
    loose = [(table, name) for table, name in loose if words.squashed(name) not in words.KEY_WORDS]
    tables_with = Counter(words.squashed(name) for _, name in loose)
    types: dict[str, str] = {}
    for table, name in loose:
        is_a_pair = len(table.sample.columns) == 2 and not (asked and asked.table == table.sample.name)
        is_a_link = not table.id and (is_a_pair or words.is_named_like_a_key(name))
        is_shared = words.is_named_like_a_key(name) and tables_with[words.squashed(name)] > 1
        if (is_a_link or is_shared) and could_name_things(table.sample, name):
            thing = words.thing_named_by(name)
            types[thing] = types.get(thing) or free_name(thing, {*tables, *types.values()})
            table.references.append(Reference((name,), types[thing]))
    return list(types.values())


def _linked_to(target: str, tables: dict[str, Keyed], left_out: list[str]) -> dict[str, Keyed]:
    links = nx.Graph([(name, reference.to) for name, table in tables.items() for reference in table.references])
    links.add_node(target)
    linked = nx.node_connected_component(links, target)
    for name in (name for name in tables if name not in linked):
        sample = tables[name].sample
        why = [f" {key[0]!r}: {sample.left_out[key[0]]}." for key in sample.not_ids if key[0] in sample.left_out]
        left_out.append(f"No key links the table {name!r} to {target!r}.{''.join(why)}")
    return {name: table for name, table in tables.items() if name in linked}


def _is_foreign(table: Keyed, key: Key) -> bool:
    return any(reference.key == key for reference in table.references)


def _as_nodes(table: Keyed, tables: dict[str, Keyed], features: dict[str, str], task: dict[str, Any]) -> Drafted:
    keys: dict[str, Any] = {"id": _columns(table.id)} if table.id else {}
    remarks = {} if table.id else {"file": "No column names each row once, so the rows are numbered."}
    keys |= {"time": table.time} if table.time else {}
    if features:
        # Stated kinds stay as they are when the rows change. A bare name with a dot could be taken for a file's.
        keys["features"] = [
            name if kind == "number" and "." not in name else {name: kind} for name, kind in features.items()
        ]
    if table.references:
        keys["references"] = {
            "_".join(each.key): each.to if len(each.key) == 1 and not each.is_list else _end(each)
            for each in table.references
        }
    return _allowing_unknown_ids(table, tables, Drafted(table.sample, keys | task, remarks))


def _as_edges(table: Keyed, tables: dict[str, Keyed]) -> Drafted:
    src, dst = sorted(table.references, key=lambda reference: list(table.sample.columns).index(reference.key[0]))
    keys = {"relation": table.sample.name, "src": _end(src), "dst": _end(dst)}
    keys |= {"time": table.time} if table.time else {}
    return _allowing_unknown_ids(table, tables, Drafted(table.sample, keys))


def _allowing_unknown_ids(table: Keyed, tables: dict[str, Keyed], entry: Drafted) -> Drafted:
    checked = [reference for reference in table.references if reference.to in tables]
    worst = min(checked, key=lambda reference: reference.share, default=None)
    if worst and worst.share < 1:
        remark = f"{1 - worst.share:.2%} of the keys in {', '.join(worst.key)} are not in {worst.to}."
    elif worst and not table.sample.is_whole:
        remark = f"Only the first {SAMPLE_ROWS:,} rows were checked."
    else:
        return entry
    return Drafted(entry.sample, entry.keys | {"unknown_ids": "drop"}, entry.remarks | {"unknown_ids": remark})


def _end(reference: Reference) -> dict[str, Any]:
    return {"type": reference.to, "column": _columns(reference.key)} | ({"list": True} if reference.is_list else {})


def _columns(key: Key) -> str | list[str]:
    return key[0] if len(key) == 1 else list(key)
