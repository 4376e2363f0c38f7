"""From the keys of a `graph.yaml` that say where a table is, and how it is written, to a `Source`."""

import glob
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from heta_pyg.data.labels import SPLIT_WORDS
from heta_pyg.data.names import folded, nearest
from heta_pyg.data.tables.source import DatabaseTable, Frame, Origin, Source
from heta_pyg.data.tables.yaml_file import Entry

# A label in its node's own table may have these for itself.
CELL_SETTINGS = ("list_separator", "decimal", "missing", "match_case")
# These may stand at the top, for all tables, or in one table's entry.
SETTINGS = ("encoding", "separator", "dates", "date_format", "ragged", "unknown_ids", "missing_times", *CELL_SETTINGS)
TABLE_KEYS = ("file", "table", "columns", *SETTINGS)
SECONDS_SINCE_1970 = "%s"


def parse_source(keys: Mapping[str, Entry], folder: Path, rules: int) -> Source:
    files, splits = _files_and_splits(keys["file"], folder)
    if "table" in keys:
        table = keys["table"].text("`table`")
        files = tuple(DatabaseTable(file, table) if isinstance(file, Path) else file for file in files)
    return Source(
        files,
        splits,
        columns=_columns(keys["columns"]) if "columns" in keys else None,
        encoding=_encoding(keys["encoding"]) if "encoding" in keys else None,
        separator=_separator(keys["separator"]) if "separator" in keys else None,
        list_separator=_list_separator(keys["list_separator"]) if "list_separator" in keys else "|",
        decimal=keys["decimal"].one_of("`decimal`", ("point", "comma")) if "decimal" in keys else None,
        dates=keys["dates"].one_of("`dates`", ("day-first", "month-first")) if "dates" in keys else None,
        date_format=_date_format(keys["date_format"]) if "date_format" in keys else None,
        missing=tuple(keys["missing"].texts("`missing`")) if "missing" in keys else (),
        match_case="match_case" in keys and keys["match_case"].flag("`match_case`"),
        ragged="ragged" in keys and keys["ragged"].flag("`ragged`"),
        drop_unknown_ids=_drops(keys, "unknown_ids"),
        drop_missing_times=_drops(keys, "missing_times"),
        rules=rules,
    )


def _drops(keys: Mapping[str, Entry], name: str) -> bool:
    return name in keys and keys[name].one_of(f"`{name}`", ("error", "drop")) == "drop"


def local_path(folder: Path, name: str) -> Path:
    """A path as written, or else with the backslashes of Windows as separators."""
    as_written = folder / name
    return as_written if os.path.lexists(as_written) else folder / name.strip().replace("\\", "/")


def _files_and_splits(entry: Entry, folder: Path) -> tuple[tuple[Origin, ...], tuple[str, ...]]:
    if not isinstance(entry.value, dict):
        return tuple(_all_files(entry, folder)), ()
    by_word = entry.keys("`file`", [word for words in SPLIT_WORDS.values() for word in words])
    split_of: dict[Origin, str] = {}
    for split, words in SPLIT_WORDS.items():
        for named in (by_word[word] for word in words if word in by_word):
            for file in _all_files(named, folder):
                if split_of.setdefault(file, split) != split:
                    raise named.error(f"{file} is in both `{split_of[file]}` and `{split}`. Give it to one.")
    if not split_of:
        raise entry.error("`file` names no file. Give one.")
    return tuple(split_of), tuple(split_of.values())


def _all_files(entry: Entry, folder: Path) -> list[Origin]:
    return list(dict.fromkeys(file for name in entry.items() or [entry] for file in _files(name, folder)))


def _files(entry: Entry, folder: Path) -> list[Origin]:
    if isinstance(entry.value, Frame):
        return [entry.value]
    name = entry.text("`file`")
    if "://" in name or "\0" in name:
        raise entry.error(f"{name!r} is not a local file. Download the table, and give its path.")
    path = local_path(folder, name)
    # Unlike Path's methods, these answer False for a name that is too long or in a closed folder.
    if os.path.isfile(path):  # noqa: PTH113
        return [path]
    if os.path.isdir(path):  # noqa: PTH112
        raise entry.error(f"{path} is a folder. Name its files with a pattern, such as '{name}/*.parquet'.")
    matches = glob.glob(name.replace("\\", "/"), root_dir=folder, recursive=True)  # noqa: PTH207
    if files := [folder / match for match in sorted(matches) if (folder / match).is_file()]:
        return [*files]
    beside = sorted(glob.glob("*", root_dir=path.parent))  # noqa: PTH207
    hint = nearest(path.name, beside)
    raise entry.error(f"there is no file {path}. {hint}Paths start at the folder of the YAML file.")


def _columns(entry: Entry) -> tuple[str, ...]:
    names = entry.texts("a name under `columns`")
    if not names or len(set(map(folded, names))) < len(names):
        raise entry.error("`columns` must give each of the file's columns a name of its own. Correct it.")
    return tuple(names)


def _encoding(entry: Entry) -> str:
    name = entry.text("`encoding`")
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise entry.error(f"the encoding {name!r} is not known. Give one such as utf-8, cp1250 or shift_jis.") from None
    return name


def _separator(entry: Entry) -> str:
    separator = "\t" if entry.value == "tab" else entry.value
    if not isinstance(separator, str) or not separator or set(separator) & set('"\r\n\0'):
        raise entry.error("`separator` must be `tab`, or text in quotes such as ';' or '::'. Correct it.")
    return separator.replace("\\t", "\t")


def _list_separator(entry: Entry) -> str:
    if not isinstance(entry.value, str) or not entry.value:
        raise entry.error("`list_separator` must be text in quotes, such as ';'. Correct it.")
    return entry.value


def _date_format(entry: Entry) -> str:
    pattern = entry.text("`date_format`")
    try:
        year = datetime.strptime(datetime(2024, 12, 31, tzinfo=UTC).strftime(pattern), pattern).year
    except Exception:  # A code that comes twice ends as an error of `re`.
        year = None
    if year != 2024 and pattern != SECONDS_SINCE_1970:
        raise entry.error(
            f"`date_format` is {pattern!r}. Write it in quotes with the codes of Python's strptime, one of them for "
            f"the year, such as '%y%m%d' or '%d/%m/%Y %H:%M'."
        )
    return pattern
