"""From tables to a commented `graph.yaml`."""

import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from heta_pyg.data.drafting.draft import Asked, Draft, Drafted, make_draft
from heta_pyg.data.drafting.finding import Found, find_tables
from heta_pyg.data.drafting.keys import find_keys
from heta_pyg.data.drafting.sample import Sample
from heta_pyg.data.names import folded, some_of
from heta_pyg.data.tables.source import DatabaseTable, Source
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import written_aside

_WIDTH = 110
_NAMES_SHOWN = 20


def write_draft(place: Path, out: Path, label: str | None) -> list[str]:
    """Draft a `graph.yaml` for the tables in a folder or a SQLite file, and return what to tell of it."""
    if out.suffix.lower() not in (".yaml", ".yml"):
        raise HetaError(f"--out is {out}. Give the name of a new file that ends in .yaml.")
    _refuse_to_replace(out)
    left_out: list[str] = []
    found = find_tables(place, left_out)
    asked = None if label is None or not found else _find_label(label, found)
    samples = list(_samples(found, asked, left_out))
    if not samples:
        reasons = "".join(f" {reason}" for reason in left_out[:3])
        raise HetaError(f"{place} has no table with rows.{reasons} Give CSV, TSV, Parquet or SQLite files.")
    draft = make_draft(find_keys(samples), asked, left_out)
    text = "".join(f"{line}\n" for line in _lines(draft, asked, left_out, out.parent))
    with written_aside(out) as aside:
        aside.write_text(text, encoding="utf-8")
        _refuse_to_replace(out)
    return [_printable(line) for line in _summary(draft, left_out)]


def _refuse_to_replace(out: Path) -> None:
    if os.path.lexists(out):
        raise HetaError(f"{out} exists, and is left as it is. Choose another --out, or remove it.")


def _find_label(label: str, found: list[Found]) -> Asked:
    """Names may have dots of their own. A table also goes by its file's name, and a column that is in one by itself."""
    matches: dict[str, list[Asked]] = {}
    for table in found:
        files = [file.name for file in table.source.files]
        for name in {table.name, *files, *(Path(file).stem for file in files), ""}:
            for column in table.header:
                matches.setdefault(folded(f"{name}.{column}".removeprefix(".")), []).append(Asked(table.name, column))
    if len(asked := list(dict.fromkeys(matches.get(folded(label), [])))) == 1:
        return asked[0]
    near = [table for table in found if folded(label).startswith(folded(f"{table.name}."))]
    names = [f"{each.table}.{each.column}" for each in asked] or [f"{t.name}.{c}" for t in near for c in t.header[:200]]
    listed = choices(label, names) if names else choices(label.partition(".")[0], [table.name for table in found])
    raise HetaError(f"--label {label} does not name one column, as TABLE.COLUMN. {listed}")


def _samples(found: list[Found], asked: Asked | None, left_out: list[str]) -> Iterator[Sample]:
    for table in found:
        column = asked.column if asked and asked.table == table.name else None
        try:
            sample = Sample.of(table, also=column)
        except HetaError as error:
            if column is not None:
                raise
            left_out.append(f"The table {table.name!r}: {error}")
            continue
        if column is not None and column not in sample.columns:
            raise HetaError(f"{table.source.files[0]} has several columns called {column!r}. Rename one.")
        yield sample


def _summary(draft: Draft, left_out: list[str]) -> Iterator[str]:
    for name, entry in draft.nodes.items():
        if entry is None:
            yield f"{name}: nodes that are known only from other tables."
        else:
            features, references = (len(entry.keys.get(key, ())) for key in ("features", "references"))
            yield f"{name}: nodes, with {_counted(features, 'feature')} and {_counted(references, 'foreign key')}."
            yield from (f"  {line}" for line in _columns_left_out(entry.sample))
    for entry in draft.edges:
        yield f"{entry.sample.name}: edges from {entry.keys['src']['type']} to {entry.keys['dst']['type']}."
        yield from (f"  {line}" for line in _columns_left_out(entry.sample))
    yield from (f"Left out: {reason}" for reason in left_out)


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _columns_left_out(sample: Sample) -> Iterator[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in sample.left_out.items():
        by_reason.setdefault(reason, []).append(name)
    return (f"Left out {some_of(names, _NAMES_SHOWN)}: {reason}." for reason, names in by_reason.items())


def _lines(draft: Draft, asked: Asked | None, left_out: list[str], folder: Path) -> Iterator[str]:
    yield "# A draft by `heta init`. Remove each feature and table that is not known yet when you want a prediction."
    if asked is None:
        yield "# To train, add `label: COLUMN` to one node type, and remove that column from its other keys."
    for reason in left_out:
        yield from _comment(f"Left out: {reason}", "")
    yield "nodes:"
    for name, entry in draft.nodes.items():
        if entry is None:
            yield f"  {_flow(name)}: {{}}  # It has no table. Its ids come from the edges, and its rows are learned."
        else:
            yield f"  {_flow(name)}:"
            yield from _entry(entry, folder, "    ")
    yield from ["edges:"] if draft.edges else []
    for entry in draft.edges:
        yield from _entry(entry, folder, "  - ")


def _entry(entry: Drafted, folder: Path, first_indent: str) -> Iterator[str]:
    remarks = {"columns": "The file has no header. Name its columns here and below."} | entry.remarks
    keys = _file_keys(entry.sample.source, folder) | entry.keys
    if entry.label_source:
        keys["label"] = _file_keys(entry.label_source, folder) | keys["label"]
    for number, (key, value) in enumerate(keys.items()):
        line = f"{'    ' if number else first_indent}{key}: {_flow(value)}"
        if len(line) > _WIDTH and isinstance(value, list) and number:
            line = "\n".join([f"    {key}:", *(f"      - {_flow(item)}" for item in value)])
        if len(line) > _WIDTH and key == "label":
            line = "\n".join([f"    {key}:", *(f"      {name}: {_flow(inner)}" for name, inner in value.items())])
        yield line + (f"  # {_printable(remarks[key])}" if key in remarks else "")
    for reason in _columns_left_out(entry.sample):
        yield from _comment(reason, "    ")


def _file_keys(source: Source, folder: Path) -> dict[str, Any]:
    def name_of(path: Path) -> str:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()

    if isinstance(first := source.files[0], DatabaseTable):
        return {"file": name_of(first.path), "table": first.table}
    by_split: dict[str, list[str]] = {}
    for number, file in enumerate(source.files):
        by_split.setdefault(source.splits[number] if source.splits else "", []).append(name_of(Path(str(file))))
    files = {split: names[0] if len(names) == 1 else names for split, names in by_split.items()}
    return {"file": files.get("", files)} | ({"columns": list(source.columns)} if source.columns else {})


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if value is True:
        return "true"
    is_plain = re.fullmatch(r"[\w./][\w./-]*", value) and yaml.safe_load(value) == value
    quoted = yaml.dump(value, default_style='"', allow_unicode=True, width=2**30).strip()
    return value if is_plain else quoted.replace("\xa0", "\\xa0")  # The reader takes a bare one for a space.


def _comment(text: str, indent: str) -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _printable(text: str) -> str:
    """So that no name ends a comment, or speaks to a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
