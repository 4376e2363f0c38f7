"""What the names of tables and columns suggest."""

import re

from heta_pyg.data.names import folded

# On their own, these name the key of whichever table they are in.
KEY_WORDS = ("id", "key", "code", "no", "nr", "number", "uuid", "guid", "pk", "fk")
_SURE_KEY_WORDS = ("id", "ids", "key", "uuid", "guid", "pk", "fk")
_CODE_WORDS = ("zip", "zipcode", "postcode", "postal", "phone", "fax", "code")
_IRREGULAR = {"people": "person", "children": "child", "men": "man", "women": "woman"}


def words_of(name: str) -> list[str]:
    """Of `home_team_id`, `HomeTeamID` and `Home team id` alike."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)))


def squashed(name: str) -> str:
    return "".join(words_of(name))


def endings(name: str) -> set[str]:
    """Its last word, its last two and so on, but not all."""
    words = words_of(name)
    return {"".join(words[start:]) for start in range(1, len(words))}


def things_in(table: str) -> set[str]:
    """What a row of a table may be called, such as `category` in `shop_categories.csv`."""
    words = [word for word in words_of(table) if word not in ("dataset", "data", "table")] or words_of(table)
    names = {"".join(words[start:]) for start in range(len(words))}
    singulars = {re.sub(*rule, name) for name in names for rule in (("s$", ""), ("es$", ""), ("ies$", "y"))}
    return (names | singulars | {_IRREGULAR[name] for name in names & _IRREGULAR.keys()}) - {""}


def key_names_of(table: str) -> set[str]:
    return {thing + word for thing in things_in(table) for word in ("", *KEY_WORDS)}


def is_named_like_a_key(column: str) -> bool:
    return any(word in _SURE_KEY_WORDS for word in words_of(column)[-1:])


def is_named_like_a_code(column: str) -> bool:
    return not set(words_of(column)).isdisjoint(_CODE_WORDS)


def thing_named_by(column: str) -> str:
    """`user` for `userId`."""
    words = words_of(column)
    return "_".join(words[:-1] if len(words) > 1 and words[-1] in (*KEY_WORDS, "ids") else words) or "thing"
