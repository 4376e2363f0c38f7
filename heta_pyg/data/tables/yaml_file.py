"""Reading YAML within limits, with every value as text and the line that it stands on."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml

from heta_pyg.data.tables.source import Frame
from heta_pyg.data.tables.text import find_encoding, open_bytes, open_text
from heta_pyg.errors import HetaError, choices

MAX_YAML_BYTES = 256 << 10
MAX_YAML_DEPTH = 8
MAX_YAML_VALUES = 20_000
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Entry:
    """A value of the file. YAML's own typing would turn the column names `no` and `007` into False and 7."""

    value: "str | Frame | list[Entry] | dict[str, Entry]"
    place: str
    size: int = 1

    def error(self, message: str) -> HetaError:
        return HetaError(f"{self.place}: {message}")

    def text(self, what: str) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            raise self.error(f"{what} must be one name or value. Give one, in quotes if it has brackets or a colon.")
        return self.value

    def items(self) -> list["Entry"]:
        """A list's entries. A single value is a list of one."""
        return self.value if isinstance(self.value, list) else [] if self.value == "" else [self]

    def texts(self, what: str) -> list[str]:
        return [item.text(what) for item in self.items()]

    def mapping(self, what: str) -> dict[str, "Entry"]:
        if self.value == "":
            return {}
        if not isinstance(self.value, dict):
            raise self.error(f"{what} must be `key: value` pairs. Check the indentation and the space after colons.")
        return self.value

    def keys(self, what: str, known: Collection[str], required: Collection[str] = ()) -> dict[str, "Entry"]:
        """A mapping whose keys are ours, in any letter case."""
        found = {}
        for key, entry in self.mapping(what).items():
            if key.lower() not in known:
                raise entry.error(f"{what} has the unknown key {key!r}. {choices(key, known)}")
            if key.lower() in found:
                raise entry.error(f"{what} has the key {key!r} twice. Remove one.")
            found[key.lower()] = entry
        if absent := [key for key in required if key not in found]:
            raise self.error(f"{what} has no `{absent[0]}`. Add it.")
        return found

    def one_of(self, what: str, known: Collection[str]) -> str:
        if (word := self.text(what).strip().lower()) not in known:
            raise self.error(f"{what} cannot be {self.value!r}. {choices(word, known)}")
        return word

    def flag(self, what: str) -> bool:
        return _FLAGS[self.one_of(what, _FLAGS)]


def read_yaml(path: Path) -> Entry:
    with open_bytes(path) as file:
        if len(file.read(MAX_YAML_BYTES + 1)) > MAX_YAML_BYTES:
            raise HetaError(
                f"{path} is larger than the limit of {MAX_YAML_BYTES >> 10} KiB. It should only name tables and "
                f"columns: keep data in the tables, and name many files with a pattern such as part-*.csv."
            )
    with open_text(path, find_encoding(path)) as stream:
        # Text that is pasted from a web page has no-break spaces where YAML needs plain ones.
        text = re.sub(r"(?m)(^|[-:,])[ \xa0]+", lambda spaces: spaces[0].replace("\xa0", " "), stream.read())
    try:
        return _Builder(path, yaml.parse(text, yaml.BaseLoader)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise HetaError(
            f"{path}, line {line}: this is not valid YAML ({error.problem}). Indent with spaces, close every bracket, "
            f"and put names with special characters or backslashes in single quotes."
        ) from error
    except HetaError:
        raise
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # The latter two come from escapes such as \UFFFFFFFF.
        raise HetaError(f"{path} holds characters that YAML does not allow. Save it as plain UTF-8 text.") from error


class _Builder:
    """Builds entries from the parser's events, so that a limit stops the parser and no tag can make an object."""

    def __init__(self, path: Path, events: Iterator[yaml.Event]) -> None:
        self.path, self.events = path, events
        self.anchors: dict[str | None, Entry] = {}

    def document(self) -> Entry:
        roots = [self._entry(event, 1) for event in self.events if isinstance(event, yaml.NodeEvent)]
        roots = [root for root in roots if root.value != ""]
        if len(roots) != 1:
            raise HetaError(f"{self.path} holds {len(roots)} YAML documents. Write one, with `nodes:` and `edges:`.")
        return roots[0]

    def _entry(self, event: yaml.NodeEvent, depth: int) -> Entry:
        place = f"{self.path}, line {event.start_mark.line + 1 if event.start_mark else 1}"
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise HetaError(f"{place}: *{event.anchor} names no earlier anchor. Put a file pattern in quotes.")
            return self.anchors[event.anchor]
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.style and event.value in ("~", "null")
            event.value.encode()  # Refuses half a surrogate pair, which an escape can spell.
            entry = Entry("" if is_null else event.value, place)
        else:
            entry = self._collection(isinstance(event, yaml.MappingStartEvent), place, depth)
        self.anchors[event.anchor] = entry
        return entry

    def _collection(self, is_mapping: bool, place: str, depth: int) -> Entry:
        if depth > MAX_YAML_DEPTH:
            raise HetaError(f"{place}: the nesting passes the limit of {MAX_YAML_DEPTH} levels. Check the brackets.")
        children, size = [], 1
        while isinstance(event := next(self.events), yaml.NodeEvent):
            children.append(self._entry(event, depth + 1))
            if (size := size + children[-1].size) > MAX_YAML_VALUES:
                raise HetaError(
                    f"{place}: this passes the limit of {MAX_YAML_VALUES:,} values, counting what aliases repeat. "
                    f"Keep many features in one vector column or .npy file."
                )
        if not is_mapping:
            return Entry(children, place, size)
        pairs: dict[str, Entry] = {}
        for key, child in zip(children[::2], children[1::2], strict=True):
            if (name := key.text("a key")) in pairs:
                raise key.error(f"the key {name!r} is given twice. Remove or rename one.")
            pairs[name] = Entry(child.value, key.place, child.size)
        merged = pairs.pop("<<").mapping("`<<`") if "<<" in pairs else {}
        return Entry(merged | pairs, place, size)
