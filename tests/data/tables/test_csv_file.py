"""Files as people save them."""

import gzip

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.data.tables import csv_file
from heta_pyg.errors import HetaError
from tests.data.tables.shop import GRAPH, ORDERS, USERS, assert_same_graph, ids_of, read_shop, refusal

HEADER, BODY = USERS.split("\n", 1)
SEMICOLONS = USERS.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": USERS.encode("utf-8-sig"),
    "UTF-16": USERS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": USERS.encode("utf-16-be"),
    "UTF-32": USERS.encode("utf-32"),
    "Windows-1252": USERS.encode("cp1252"),
    "gzip": gzip.compress(USERS.encode("utf-16")),
    "semicolons": SEMICOLONS,
    "grouped digits": SEMICOLONS.replace("1250", "1.250").replace("18000", "18.000"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "CRLF": USERS.replace("\n", "\r\n"),
    "CR": USERS.replace("\n", "\r"),
    "no last line end": USERS.strip(),
    "end-of-file mark": USERS + "\x1a",
    "empty rows": "\n" + USERS.replace("\n", "\n\n,,,,,\n  \n,\n"),
    "title": "Users, by age\nage\n,,,,,\n" + USERS,
    "header in another case": HEADER.upper().replace("_", " ").replace(",", " , ") + "\n" + BODY,
    "repeated header": USERS.replace("zoë", HEADER + "\nzoë"),
    "padding": USERS.replace(",", " ,\u00a0"),
    "space before a quote": USERS.replace(",France", ', "France"'),
    "separator after each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "separator after the header": HEADER + ",\n" + BODY,
    "splits in other words": USERS.replace("train", "TRAIN").replace("val", "Validation"),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_result(tmp_path, form):
    assert_same_graph(read_shop(tmp_path, SAVED[form]), read_shop(tmp_path))


@pytest.mark.parametrize(
    ("users", "setting"),
    [
        (USERS.encode("mac_roman"), "encoding: mac_roman"),
        (USERS.replace(",", "~"), "separator: '~'"),
        (USERS.replace(",,\n", "\n"), "ragged: true"),
    ],
)
def test_a_setting_settles_what_the_content_cannot(tmp_path, users, setting):
    with pytest.raises(HetaError):
        read_shop(tmp_path, users)
    dataset = read_shop(tmp_path, users, graph=GRAPH.replace("id: user_id", f"id: user_id, {setting}"))
    assert_same_graph(dataset, read_shop(tmp_path))


def test_guesses_are_told(tmp_path):
    notes = " ".join(read_shop(tmp_path, ("Title\n" + USERS).encode("cp1252")).notes)
    assert "Windows-1252" in notes
    assert "the header is in row 2" in notes


def test_windows_text_that_is_partly_valid_utf8_by_chance(tmp_path):
    users = USERS.replace("007", "„groß“").encode("cp1252")
    assert ids_of(read_shop(tmp_path, users, "user_id,sku\n"))[0] == "„groß“"


@pytest.mark.parametrize(
    ("orders", "expected"),
    [
        (ORDERS.replace(",0042", ',"0042'), "row 5: a quoted cell"),
        (ORDERS + '7,"a', "row 7: a quoted cell"),
        (ORDERS.replace(",b", ',"b'), "row 2: a quoted cell"),
        (ORDERS + "7,a,b\n", "row 7: the header has 2 cells and this row 3"),
        ('Title\n\nuser_id,sku\n7,"a\nb"\n\n7\n', "row 6: the header has 2 cells and this row 1"),
        (ORDERS.encode() + b"7,caf\xe9\n", "line 7: the text is not valid UTF-8"),
        (b"user_id,sku\n7,\x81\n", "line 2: the text is not valid cp1252"),
        (ORDERS.split("\n", 1)[1], "add a header row"),
        ("", "is empty"),
        (b"PK\x03\x04...", "a spreadsheet"),
        (gzip.compress(ORDERS.encode(), mtime=0)[:-9], "cut short"),
        ({"user_id": ["7"], "sku": pa.array([b"\xff"]).view(pa.string())}, "damaged"),
        (b"PAR1 and no more", "cut short"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, orders, expected):
    message = refusal(read_shop, tmp_path, orders=orders)
    assert "orders.csv" in message
    assert expected in message


def test_an_endless_row_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(csv_file, "MAX_ROW_CHARACTERS", 100)
    assert "limit of 100 characters" in refusal(read_shop, tmp_path, orders="user_id,sku," + "x" * 200)


@given(st.lists(st.tuples(st.integers(0, len(USERS)), st.binary(max_size=2) | st.sampled_from([b'"', b",", b"\n"]))))
def test_damage_gives_a_valid_graph_or_a_message(tmp_path_factory, changes):
    users = bytearray(USERS.encode())
    for place, inserted in changes:
        users[place : place + 1] = inserted
    try:
        dataset = read_shop(tmp_path_factory.mktemp("damage"), bytes(users))
    except HetaError as error:
        assert ".csv" in str(error)
    else:
        dataset.graph.check_values()
        assert set(ids_of(dataset)) >= {"007", "NA", "1e5", "zoë", "7"}
