"""`info.dat`, which names the types of one of HGB's graphs: as JSON, or in Freebase as free text."""

import json
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.files import damaged


@dataclass(frozen=True)
class Info:
    """Types and relations by their numbers in the tables, named as PyG's `HGBDataset` names them.

    Attributes:
        classes: How many there are, by the number of the labelled type, if the file says so.
    """

    node_types: dict[int, NodeType]
    relations: dict[int, EdgeType]
    classes: dict[int, int]


def read_info(path: Path, is_json: bool) -> Info:
    try:
        text = path.read_text("utf-8-sig", errors="replace")
        return _from_json(text) if is_json else _from_text(text)
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise damaged(path, error) from error


def _from_json(text: str) -> Info:
    content = json.loads(text)
    node_types = {int(number): name for number, name in content["node.dat"]["node type"].items()}
    relations: dict[int, EdgeType] = {}
    for number, link in content["link.dat"]["link type"].items():
        start, end, meaning = link.values()
        source, destination = node_types[int(start)], node_types[int(end)]
        name = meaning.split("-")[1] if "-" in meaning else meaning
        name = "to" if destination in (name, name[1:]) else name
        is_taken = (source, name, destination) in relations.values()
        relations[int(number)] = source, f"{name}{number}" if is_taken else name, destination
    classes = {int(number): len(names) for number, names in content["label.dat"]["node type"].items()}
    return Info(node_types, relations, classes)


def _from_text(text: str) -> Info:
    lines = [line.split() for line in text.splitlines()]
    node_types = {int(number): name.lower() for number, name in _section(lines, "TYPE MEANING")}
    relations = {
        int(number): (node_types[int(source)], meaning.split("-")[1], node_types[int(destination)])
        for number, source, destination, meaning in _section(lines, "LINK START END MEANING")
    }
    return Info(node_types, relations, {})


def _section(lines: list[list[str]], title: str) -> list[list[str]]:
    if title.split() not in lines:
        raise ValueError(f"it lacks the line {title!r} of Freebase's info.dat, in UTF-8")
    return list(takewhile(bool, lines[lines.index(title.split()) + 1 :]))
