"""Finding the tables in a folder or a database, by their content."""

import os
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from heta_pyg.data.labels import SPLIT_WORDS
from heta_pyg.data.tables.csv_file import CsvFile
from heta_pyg.data.tables.numbers import count_numbers
from heta_pyg.data.tables.source import DatabaseTable, Source
from heta_pyg.data.tables.sqlite_file import SQLITE_MARK, opened, table_names
from heta_pyg.data.tables.table import open_file
from heta_pyg.data.tables.text import open_bytes
from heta_pyg.errors import HetaError

MAX_FILES = 2000
_PROSE = re.compile(r"(readme|licen[cs]e|credits?|changelog|notice|copying)(\.txt)?$", re.I)
_NEVER_TABLES = (".md", ".rst", ".html", ".pdf", ".yaml", ".yml", ".json", ".py", ".sql", ".npy", ".pt", ".jpg")
_BINARY = re.compile(r"[\x00-\x08\x0e-\x1f]")
_PART = re.compile(r"^part[-_.]?\d.*|[-_. ]*(part)?[-_. ]*\d[\d\-_]*$", re.I)
_SPLIT_OF = {word: split for split, words in SPLIT_WORDS.items() for word in words}
_COMPARED = 100


@dataclass(frozen=True)
class Found:
    name: str
    source: Source
    header: tuple[str, ...]


def find_tables(place: Path, left_out: list[str]) -> list[Found]:
    """Each under a name of its own. `left_out` gains each file that is no table, with the reason."""
    if not os.path.lexists(place):
        raise HetaError(f"{place} does not exist. Give a folder of tables, or a SQLite file.")
    files = list(islice(_files_in(place), MAX_FILES + 1)) if place.is_dir() else [place]
    if len(files) > MAX_FILES:
        raise HetaError(f"{place} passes the limit of {MAX_FILES:,} files. Give a folder that has only the tables.")
    found: list[Found] = []
    for file in files:
        try:
            found += _tables_in(file, left_out)
        except HetaError as error:
            if file == place:
                raise
            left_out.append(str(error).replace(f"{place}{os.sep}", ""))
    return _named_apart(_joined(found))


def _files_in(folder: Path) -> Iterator[Path]:
    """But not hidden ones, nor what runs and partitions keep."""
    for inside, folders, names in os.walk(folder):
        is_ours = "run.json" in names or "manifest.json" in names
        is_ours &= Path(inside) != folder
        folders[:] = [] if is_ours else sorted(name for name in folders if not name.startswith((".", "__")))
        visible = (Path(inside, name) for name in sorted(names) if not is_ours and not name.startswith((".", "~$")))
        yield from filter(Path.is_file, visible)


def _tables_in(path: Path, left_out: list[str]) -> list[Found]:
    if _PROSE.match(path.name) or path.suffix.lower() in _NEVER_TABLES:
        raise HetaError(f"{path} is not a table.")
    with open_bytes(path) as file:
        start = file.read(len(SQLITE_MARK))
    if start != SQLITE_MARK:
        return [_in_a_file(path)]
    with opened(path) as database:
        names, views = table_names(database, ["table"]), table_names(database, ["view"])
    left_out += [f"The view {view!r} repeats other tables. To use it, name it as a `table`." for view in views]
    found = []
    for name in names:
        source = Source((DatabaseTable(path, name),))
        try:
            found.append(Found(name, source, tuple(open_file(source.files[0], source, [], []).header)))
        except HetaError as error:
            left_out.append(f"The table {name!r}: {error}")
    return found


def _in_a_file(path: Path) -> Found:
    source = Source((path,))
    file = open_file(path, source, [], [])
    if isinstance(file, CsvFile):
        is_called_a_table = {".csv", ".tsv"} & {suffix.lower() for suffix in path.suffixes}
        if (len(file.header) < 2 and not is_called_a_table) or _BINARY.search("".join(file.header)):
            raise HetaError(f"{path} is not a table, or has another separator than a comma, ;, |, :: or a tab.")
        if _lacks_a_header(file):
            source = replace(source, columns=tuple(f"column_{n + 1}" for n in range(len(file.header))))
    name = re.sub(r"(\.\w{1,7})?(\.gz)?$", "", path.name, count=1, flags=re.I) or path.name
    return Found(name, source, source.columns or tuple(file.header))


def _lacks_a_header(file: CsvFile) -> bool:
    """Its first row has numbers wherever the next ones do, or else mostly values that come again."""
    names = [name.strip() for name in file.header[:_COMPARED]]
    blocks = file.blocks({str(index): index for index in range(len(names))})
    if (cells := next((cells for cells, numbers in blocks if len(numbers)), None)) is None:
        return False
    above_numbers, recurring = [], 0
    for name, column in zip(names, cells.columns, strict=True):
        start = column[:_COMPARED].combine_chunks()
        above_numbers += [name] if count_numbers(start) == len(start) else []
        recurring += bool(name) and pc.any(pc.equal(column, name)).as_py()
    if above_numbers:
        return count_numbers(pa.array(above_numbers, pa.large_string())) == len(above_numbers)
    return recurring > 1 and 2 * recurring > len(names)


def _joined(found: list[Found]) -> list[Found]:
    """Numbered files of the same columns are one table, and so are those named after the splits."""
    groups: dict[tuple[Path, str, object], list[Found]] = {}
    for table in found:
        if isinstance(path := table.source.files[0], Path):
            split = _split_in(table.name)
            stem = _without(split, table.name) if split else _PART.sub("", table.name)
            groups.setdefault((path.parent, stem, "splits" if split else table.header), []).append(table)
    tables = [table for table in found if not isinstance(table.source.files[0], Path)]
    for (folder, stem, _), group in groups.items():
        tables += _as_one(group, stem or folder.resolve().name)
    return tables


def _as_one(group: list[Found], name: str) -> list[Found]:
    widest = max(group, key=lambda table: len(table.header))
    if len(group) == 1:
        return [replace(widest, name=name)] if re.match(r"part[-_.]?\d", widest.name) else group
    if any(not set(table.header) <= set(widest.header) for table in group):
        return group
    files = tuple(table.source.files[0] for table in group)
    splits = tuple(_SPLIT_OF[word] for table in group if (word := _split_in(table.name)))
    return [Found(name, replace(widest.source, files=files, splits=splits), widest.header)]


def _split_in(name: str) -> str:
    return next((word for word in re.split(r"[-_. ]", name.lower()) if word in _SPLIT_OF), "")


def _without(word: str, name: str) -> str:
    return re.sub(rf"(^|[-_. ]){word}(?=$|[-_. ])", "", name, flags=re.I).strip("-_. ")


def _named_apart(found: list[Found]) -> list[Found]:
    named: dict[str, Found] = {}
    for table in found:
        name = free_name(table.name, named)
        named[name] = replace(table, name=name)
    return list(named.values())


def free_name(wish: str, taken: Container[str]) -> str:
    wish = wish.strip() or "table"
    return next(name for name in chain([wish], (f"{wish}_{n}" for n in count(2))) if name not in taken)
