"""The keys that a database declares."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from heta_pyg.data.drafting.keyed import Keyed, Reference, share_found
from heta_pyg.data.names import folded
from heta_pyg.data.tables.ids import key_column
from heta_pyg.data.tables.source import DatabaseTable
from heta_pyg.data.tables.spec import Key
from heta_pyg.data.tables.sqlite_file import foreign_keys, primary_key

# SQLite does not enforce them by default, and a key that most rows break is of no use.
_LEAST_SHARE = 0.5


@dataclass(frozen=True)
class Link:
    """A declared foreign key. With no `parents_key`, it means the parent's own."""

    child: Keyed
    key: Key
    parent: Keyed
    parents_key: Key


def declared_links(tables: dict[str, Keyed]) -> Iterator[Link]:
    in_databases = {
        origin: table for table in tables.values() if isinstance(origin := table.sample.source.files[0], DatabaseTable)
    }
    by_name = {(origin.path, origin.table.lower()): table for origin, table in in_databases.items()}
    for origin, child in in_databases.items():
        for key, name, parents_key in reversed(foreign_keys(origin)):  # SQLite lists the last one first.
            if (parent := by_name.get((origin.path, name.lower()))) and _as_spelled(child, key):
                named = parents_key or primary_key(DatabaseTable(origin.path, name))
                yield Link(child, _as_spelled(child, key), parent, _as_spelled(parent, named))


def declared_ids(table: Keyed, links: list[Link]) -> Iterator[Key]:
    """What other tables refer to, and then the primary key."""
    yield from (key for key, _ in Counter(link.parents_key for link in links if link.parent is table).most_common())
    if isinstance(origin := table.sample.source.files[0], DatabaseTable):
        yield _as_spelled(table, primary_key(origin))


def take_link(link: Link) -> None:
    child, parent, theirs = link.child, link.parent, link.parents_key or link.parent.id
    if len(link.key) == len(theirs) and sorted(theirs) == sorted(parent.id):
        key = tuple(link.key[theirs.index(name)] for name in parent.id)
        if (share := share_found(key_column(child.sample.columns, key), parent)) >= _LEAST_SHARE:
            if all(key != reference.key for reference in child.references):
                child.references.append(Reference(key, parent.sample.name, share))
            return
    reason = f"it refers to {parent.sample.name!r}, but most rows have no id of that table"
    child.sample.left_out |= dict.fromkeys(link.key, reason)


def _as_spelled(table: Keyed, key: Sequence[str]) -> Key:
    """Empty if a column is not at hand."""
    names = {folded(name): name for name in table.sample.columns}
    return tuple(names[folded(name)] for name in key) if all(folded(name) in names for name in key) else ()
