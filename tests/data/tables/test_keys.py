"""Keys that are missing or spelled otherwise, and rows that are no data."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.data.tables import csv_file
from tests.data.tables.shop import GRAPH, ORDERS, PLAIN, assert_same_graph, pairs, read_shop, refusal


def users_with(*ids):
    return "user_id,churned\n" + "".join(f"{id},{row % 2}\n" for row, id in enumerate(ids))


def orders_of(*rows):
    return "user_id,sku\n" + "".join(f"{row}\n" for row in rows)


@pytest.mark.parametrize(
    ("ids", "key", "found"),
    [
        (["12", "NULL"], "NULL", 1),
        (["12", "-1"], "-1", 1),
        (["12", "12.0"], "12.0", 1),
        (["12.0", "12"], "12", 1),
        (["3", "12"], "12.00", 1),
        (["3", "-12.0"], "-12", 1),
        (["3", "12"], "-1.0", None),
        (["3", "12"], "\\N", None),
        (["3", "12"], "NaN", None),
    ],
)
def test_the_node_table_wins_and_then_a_key_may_be_a_number_or_none(tmp_path, ids, key, found):
    dataset = read_shop(tmp_path, users_with(*ids), orders_of(f"{key},a"), PLAIN + "missing: [-1, 'NULL']")
    assert pairs(dataset) == ([] if found is None else [(found, 0)])


@pytest.mark.parametrize("key", ["v1.0", "012", "12.5"])
def test_other_spellings_are_other_ids(tmp_path, key):
    assert "no id of 'user'" in refusal(read_shop, tmp_path, users_with("v1", "12"), orders_of(f"{key},a"), PLAIN)


def test_a_type_without_a_table_names_its_nulls_and_the_remedy_works(tmp_path):
    orders = ORDERS + "7,\\N\n7,NA\n"
    (note,) = [note for note in read_shop(tmp_path, orders=orders).notes if "among its nodes" in note]
    dataset = read_shop(tmp_path, orders=orders, graph=GRAPH.replace("relation:", note.split("`")[1] + ", relation:"))
    assert_same_graph(dataset, read_shop(tmp_path))
    assert any("Left out 2 of the 7 rows" in note for note in dataset.notes)


@pytest.mark.parametrize("twin", ["42", "A", "0042.0", "a.", "\uff41", "4.2E+01"])
def test_a_type_without_a_table_names_its_lookalikes(tmp_path, twin):
    assert not [note for note in read_shop(tmp_path).notes if note.startswith("'item'")]
    notes = read_shop(tmp_path, orders=ORDERS + f"7,{twin}\n").notes
    assert any(note.startswith("'item'") and f"'{twin}'" in note for note in notes)


def test_dropping_is_not_advised_for_most_edges(tmp_path):
    message = refusal(read_shop, tmp_path, orders=orders_of("7,a", "x,a", "y,a", ",a", ",a", ",a"))
    assert "unknown_ids" not in message and "the `id` of 'user', such as '007'" in message


NUMBERED = ["user_id,sku,amount", "1,10,2", "2,11,3.5", "1,12,1", "2,10,8", "1,11,4"]


@given(
    units=st.sampled_from([[], ["-,-,kg"], [",,EUR"], ["(id),(id),(pcs)"], ["id,number,pieces"], ["-,-,-"]]),
    total=st.sampled_from([[], ["Total,54,18.5"], [",TOTAL:,18.5", ",,"], ["Grand total,,"], ["Sum,5,18.5"]]),
    block=st.sampled_from([80, 1000]),
    closed=st.booleans(),
)
def test_rows_of_units_and_totals_are_no_edges_and_no_nodes(tmp_path_factory, units, total, block, closed):
    folder, graph = tmp_path_factory.mktemp("margins"), PLAIN if closed else PLAIN.replace("type: user", "type: buyer")
    clean = read_shop(folder, users_with(1, 2), "\n".join(NUMBERED), graph)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(csv_file, "BLOCK_CHARACTERS", block // 2)
        dataset = read_shop(folder, users_with(1, 2), "\n".join([NUMBERED[0], *units, *NUMBERED[1:], *total]), graph)
    assert_same_graph(dataset, clean)
    assert sum("was skipped as a row of" in note for note in dataset.notes) == bool(units) + bool(total)


def test_a_row_that_only_looks_like_one_of_those_stays(tmp_path):
    users = users_with("Total", "ann", 1)
    assert pairs(read_shop(tmp_path, users, orders_of("1,a", "Total,b"), PLAIN)) == [(2, 0), (0, 1)]
    assert len(pairs(read_shop(tmp_path, users, orders_of("ann,free", "1,1", "1,2", "1,3", "1,4"), PLAIN))) == 5
    graph = PLAIN.replace("column: user_id", "column: sku").replace("item, column: sku", "word, column: user_id")
    assert len(pairs(read_shop(tmp_path, users, orders_of("sum,1", "sum,ann"), graph), ("user", "bought", "word"))) == 2
