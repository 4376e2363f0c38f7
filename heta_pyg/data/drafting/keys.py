"""Each table's own key and its foreign keys: as a database declares them, or by names, uniqueness and containment."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain

import pyarrow.compute as pc

from heta_pyg.data.drafting import words
from heta_pyg.data.drafting.declared import Link, declared_ids, declared_links, take_link
from heta_pyg.data.drafting.keyed import Keyed, Reference, share_found
from heta_pyg.data.drafting.relbench import described
from heta_pyg.data.drafting.sample import Sample
from heta_pyg.data.tables.dates import count_dates
from heta_pyg.data.tables.lists import seems_a_list, split_cells
from heta_pyg.data.tables.numbers import count_numbers
from heta_pyg.data.tables.spec import Key
from heta_pyg.data.tables.table import Column, as_mask, is_list
from heta_pyg.errors import HetaError

# The share of a column's values that a table must have: the less its name says, the more.
_SHARE_IF_NAMED, _SHARE_IF_IT_ENDS_SO, _SHARE_IF_UNNAMED = 0.5, 0.9, 0.98
_FEWEST_UNNAMED_VALUES = 5


def find_keys(samples: Sequence[Sample]) -> dict[str, Keyed]:
    tables = {sample.name: Keyed(sample) for sample in samples}
    declared = list(declared_links(tables))
    for table in tables.values():
        keys = chain(declared_ids(table, declared), _likely_ids(table, tables))
        if told := described(table.sample):
            table.time, table.is_described = told.time, True
            keys = chain([(told.id,)] if told.id else [])
            declared += [Link(table, (name,), tables[to], ()) for name, to in told.references.items() if to in tables]
        table.id = next((key for key in keys if key and table.sample.ids(key)), ())
    for link in declared:
        take_link(link)
    # A table that only extends another has that one's key. Of several with one key, the one named after it owns it.
    owners = sorted((table for table in tables.values() if len(table.id) == 1), key=_claim, reverse=True)
    for table in (table for table in tables.values() if not table.is_described):
        taken = {name for reference in table.references for name in reference.key}
        for name in (name for name in table.sample.columns if name not in taken):
            parents = owners[: owners.index(table)] if table.id == (name,) else owners
            candidates = [found for parent in parents for found in _as_reference(table, name, parent)]
            table.references += [max(candidates, key=lambda candidate: candidate[0])[1]] if candidates else []
        if not table.id:
            _tell_why_it_has_no_id(table)
    return tables


def _tell_why_it_has_no_id(table: Keyed) -> None:
    """Of a column that is named like it and nearly is, so that one faulty row does not lose its links in silence."""
    sample = table.sample
    for name in table.other_columns:
        is_named_so = words.squashed(name) in _own_key_names(sample) and words.is_named_like_a_key(name)
        if is_named_so and sample.distinct(name) > 0.9 * sample.rows and (problem := sample.not_ids.get((name,))):
            sample.left_out[name] = f"nothing can refer to it as the id. {problem.rstrip('.')}"


def _own_key_names(sample: Sample) -> set[str]:
    return {*words.key_names_of(sample.name), "id", "key", "uuid", "guid"}


def _likely_ids(table: Keyed, tables: dict[str, Keyed]) -> Iterator[Key]:
    """By name, and first the one that most other tables name. Failing that, a first column that looks like a key."""
    sample, others = table.sample, [other.sample for other in tables.values() if other is not table]
    elsewhere = Counter(words.squashed(name) for other in others if not other.source.columns for name in other.columns)

    def uses(name: str) -> int:
        spelled = words.squashed(name)
        is_generic = spelled in words.KEY_WORDS
        return sum(elsewhere[each] for each in words.key_names_of(sample.name)) if is_generic else elsewhere[spelled]

    def is_named_so(name: str) -> bool:
        is_shared = words.is_named_like_a_key(name) and uses(name) > 0 and not any(_owns(each, name) for each in others)
        return words.squashed(name) in _own_key_names(sample) or is_shared

    named = filter(is_named_so, sample.columns)
    yield from ((name,) for name in sorted(named, key=lambda name: (not words.is_named_like_a_key(name), -uses(name))))
    first = next(iter(sample.columns))
    values = sample.values(first)[:1000]
    is_text = not (count_numbers(values) or count_dates(values) or pc.any(pc.match_substring(values, " ")).as_py())
    if is_text or uses(first) or set(words.words_of(first)[-1:]) & set(words.KEY_WORDS):
        yield (first,)


def _owns(sample: Sample, column: str) -> bool:
    """Whether another table's column is named after this table, which has an id that it could mean."""
    spelled = words.squashed(column)
    candidates = (name for name in sample.columns if words.squashed(name) in (spelled, "id"))
    return spelled in words.key_names_of(sample.name) and any(sample.ids((name,)) for name in candidates)


def _claim(table: Keyed) -> tuple[bool, int]:
    is_named_after_it = words.squashed(table.id[0]) in {*words.key_names_of(table.sample.name), *words.KEY_WORDS}
    return is_named_after_it, len(table.sample.ids(table.id) or ())


def _as_reference(table: Keyed, name: str, parent: Keyed) -> Iterator[tuple[tuple[float, float], Reference]]:
    """With a rank among the tables that the column could refer to."""
    if name in table.sample.left_out or (needed := _share_needed(table, name, parent)) is None:
        return
    column = table.sample.columns[name]
    is_listed = is_list(column.cells)
    share = 0.0 if is_listed else share_found(column, parent)
    if share < 1 and needed < _SHARE_IF_UNNAMED and (as_items := _items_of(column)):
        share, is_listed = max((share, False), (share_found(as_items, parent), True))
    if share >= needed and not (parent is table and not is_listed and _repeats_the_id(table, column)):
        yield (-needed, round(share, 1)), Reference((name,), parent.sample.name, share, is_listed)


def _repeats_the_id(table: Keyed, column: Column) -> bool:
    """As the row's id in another system may."""
    return bool(as_mask(pc.equal(column.text(), table.sample.columns[table.id[0]].text())).mean() > 0.5)


def _items_of(column: Column) -> Column | None:
    try:
        if is_list(column.cells) or seems_a_list(column) == column.source.list_separator:
            return Column(column.name, split_cells(column, [])[0], column.source, ())
    except HetaError:
        pass
    return None


def _share_needed(table: Keyed, name: str, parent: Keyed) -> float | None:
    """None if no share will do. Small whole numbers are in any table's key, so they need a name that says so."""
    key, things = words.squashed(parent.id[0]), words.things_in(parent.sample.name)
    names = ({key} - set(words.KEY_WORDS)) | words.key_names_of(parent.sample.name) | {each + key for each in things}
    names = set() if table.sample.source.columns else names  # Those of a file without a header are made up.
    spelled, values = words.squashed(name), table.sample.values(name)[:100]
    is_own_id, are_numbers = table.id == (name,), count_numbers(values) > 0
    is_a_bare_word = spelled != key and spelled in things
    if are_numbers and is_a_bare_word and (parent is table or spelled.endswith("s")):
        return None  # `rating` is no key of `ratings`, and `games` is a count.
    if {spelled, spelled.removesuffix("s")} & names:
        return _SHARE_IF_IT_ENDS_SO if is_a_bare_word or is_own_id else _SHARE_IF_NAMED
    if words.endings(name) & names and not is_own_id and (words.is_named_like_a_key(name) or not are_numbers):
        return _SHARE_IF_IT_ENDS_SO
    is_telling = not are_numbers and not count_dates(values) and table.sample.distinct(name) >= _FEWEST_UNNAMED_VALUES
    return _SHARE_IF_UNNAMED if is_telling else None
