from datetime import UTC, date, datetime
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.tables.shop import read_shop, refusal


def features(folder, cells, feature="x", settings="", separator=","):
    """Of a column `x`, given as text between bars or as an array for Parquet."""
    if isinstance(cells, str):
        rows = [("id", "y", "x"), *((row, row % 2, f'"{cell}"') for row, cell in enumerate(cells.split("|")))]
        users = "".join(separator.join(map(str, row)) + "\n" for row in rows)
    else:
        users = {"id": np.arange(len(cells)), "y": np.arange(len(cells)) % 2, "x": cells}
    graph = f"nodes:\n  user: {{file: users.csv, id: id, label: y, features: [{feature}]}}\n{settings}"
    return read_shop(folder, users, graph=graph).graph.features["user"]


def standardised(values):
    return (np.array(values) - np.mean(values)) / np.std(values)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        ("1.5|-2|3e2", ",", [1.5, -2, 300]),
        ("1.234|2|3", ",", [1.234, 2, 3]),
        ("1,234|2|3", ";", [1.234, 2, 3]),
        ("1,5|2|1.000,25", ",", [1.5, 2, 1000.25]),
        ("1,234,567|2,000|3", ",", [1234567, 2000, 3]),
        ("1.5|2.250|3", ";", [1.5, 2.25, 3]),
        ("1.500|2.250|0", ";", [1.5, 2.25, 0]),
        ("1\u202f234,5|2 000|+3", ";", [1234.5, 2000, 3]),
        ("1'234.5|1,00,000|3", ",", [1234.5, 100000, 3]),
        ("$1,200.50|($3.00)|-$4|5 €", ",", [1200.5, -3, -4, 5]),
        ("50%|0.25|\u221210 %|7-", ",", [0.5, 0.25, -0.1, -7]),
        ("TRUE|false|Yes", ",", [1, 0, 1]),
        ("1e300|-1e300|0", ",", [1, -1, 0]),
        (pa.array([Decimal("1.234"), Decimal(2), Decimal(7)]), ",", [1.234, 2, 7]),
        (pa.array([True, False, True]), ",", [1, 0, 1]),
        (np.array([1, 2, 5], np.float16), ",", [1, 2, 5]),
    ],
)
def test_numbers_are_standardised(tmp_path, cells, separator, expected):
    np.testing.assert_allclose(features(tmp_path, cells, separator=separator)[:, 0], standardised(expected), atol=1e-6)


@pytest.mark.parametrize(("cells", "separator"), [("2|1,234|3", ","), ("2|1.234|3", ";")])
def test_an_ambiguous_mark_needs_a_setting(tmp_path, cells, separator):
    message = refusal(features, tmp_path, cells, separator=separator)
    assert "row 3" in message and "`decimal: comma`" in message
    readings = [features(tmp_path, cells, "x", f"decimal: {mark}", separator).argmax() for mark in ("point", "comma")]
    assert readings == ([1, 2] if separator == "," else [2, 1])


@given(st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=9, unique=True), st.sampled_from([",.", ".,", " ,"]))
def test_any_amounts_read_alike_in_each_style(tmp_path_factory, cents, marks):
    cells = "|".join(f"{amount / 100:,.2f}" for amount in cents).translate(str.maketrans(",.", marks))
    np.testing.assert_allclose(features(tmp_path_factory.mktemp("x"), cells)[:, 0], standardised(cents), atol=1e-5)


@pytest.mark.parametrize("cells", ["1||3", "1|NA|3", "1|#N/A|3", "1|-999|3", [1, None, 3], [1, float("nan"), 3]])
def test_a_missing_number_is_the_mean_and_is_marked(tmp_path, cells):
    matrix = features(tmp_path, cells, settings="missing: -999" * (cells == "1|-999|3"))
    np.testing.assert_allclose(matrix, [[-1, 0], [0, 1], [1, 0]], atol=1e-6)


def test_a_constant_is_zero(tmp_path):
    assert features(tmp_path, "0.1|0.1|0.1").tolist() == [[0], [0], [0]]


@pytest.mark.parametrize(
    ("cells", "feature"), [("b|NA||B", "x"), ("02134|10001||02134", "x"), ("2|10||2", "x: category")]
)
def test_categories_are_one_hot(tmp_path, cells, feature):
    assert features(tmp_path, cells, feature).tolist() == [[1, 0], [0, 1], [0, 0], [1, 0]]


def test_the_limit_on_categories(tmp_path):
    assert features(tmp_path, [f"c{n}" for n in range(1000)]).shape == (1000, 1000)
    message = refusal(features, tmp_path, [f"c{n}" for n in range(5000)])
    assert "row 1001" in message and "limit of 1,000" in message


def test_a_matrix_beyond_the_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=8))
    assert "more memory than there is" in refusal(features, tmp_path, "a|b|c")


DAYS = [date(2024, 1, 15), date(2023, 3, 4), None, date(1999, 12, 31)]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y"),
        *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 02:00:00+02:00", "%m/%d/%Y 12:00 AM", "%d/%m/%Y 01:30:00.0 +0130"),
    ],
)
def test_dates_read_alike_in_each_spelling(tmp_path, spelling):
    cells = "|".join(day.strftime(spelling) if day else "" for day in DAYS)
    np.testing.assert_array_equal(features(tmp_path, cells), features(tmp_path, DAYS))


@pytest.mark.parametrize("cells", ["45306|44989||36525", "20240115|20230304||19991231"])
def test_numbers_are_dates_when_declared(tmp_path, cells):
    np.testing.assert_array_equal(features(tmp_path, cells, "x: date"), features(tmp_path, DAYS))


def test_a_date_gives_a_trend_and_its_place_in_the_year_and_week(tmp_path):
    days = [datetime(2023, 1, 2, tzinfo=UTC), datetime(2023, 7, 3, tzinfo=UTC), datetime(2024, 1, 2, tzinfo=UTC)]
    first, half_a_year_on, a_year_on = matrix = features(tmp_path, days)
    np.testing.assert_allclose(matrix[:, 0], standardised([0, 182, 365]), atol=1e-6)
    np.testing.assert_allclose([-half_a_year_on[1:3], a_year_on[1:3]], [first[1:3]] * 2, atol=0.02)
    np.testing.assert_allclose(half_a_year_on[3:], first[3:], atol=1e-6)
    assert not np.allclose(a_year_on[3:], first[3:], atol=0.1)


def test_an_ambiguous_date_needs_a_setting(tmp_path):
    cells = "01/02/2024|02/01/2024"
    assert "`dates: day-first`" in refusal(features, tmp_path, cells)
    assert features(tmp_path, cells, settings="dates: day-first")[:, 0].round().tolist() == [1, -1]
    assert features(tmp_path, cells, settings="dates: month-first")[:, 0].round().tolist() == [-1, 1]


@pytest.mark.parametrize(
    "cells",
    [
        "[1, 2.5]|[-3,4e1]",
        "[ 1.  2.5]|[-3. 40.]",
        [[1, 2.5], [-3, 40]],
        pa.array([[1, 2.5], [-3, 40]], pa.list_(pa.float32(), 2)),
    ],
)
def test_vectors_are_taken_as_they_are(tmp_path, cells):
    assert features(tmp_path, cells).tolist() == [[1, 2.5], [-3, 40]]


def test_a_missing_vector_is_marked(tmp_path):
    assert features(tmp_path, [[1, 2], None]).tolist() == [[1, 2, 0], [0, 0, 1]]


def test_npy_features(tmp_path):
    np.save(tmp_path / "x.npy", np.array([[1, 2], [3, 40]], np.float16))
    alone = features(tmp_path, "1|3", "x.npy")
    assert (alone.tolist(), alone.dtype, alone.flags.writeable) == ([[1, 2], [3, 40]], np.float16, False)
    np.testing.assert_allclose(features(tmp_path, "1|3", "x, x.npy"), [[-1, 1, 2], [1, 3, 40]])
    assert "has 3 rows" in refusal(features, tmp_path, "1|2|3", "x.npy")
    np.save(tmp_path / "bad.npy", [1, np.nan])
    assert "at index 1" in refusal(features, tmp_path, "1|3", "bad.npy")
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    assert "objects.npy" in refusal(features, tmp_path, "1|3", "objects.npy")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1|#DIV/0!|3", "row 3: column 'x' has '#DIV/0!', which is not a number"),
        ("1|inf|3", "row 3: column 'x' has 'inf', which is not a finite number"),
        ("1.5|2,5|3.5", "row 3: column 'x' has '2,5', which is not a number with a decimal point"),
        ("2024-01-01|2024-02-30|2024-03-01", "row 3: column 'x' has '2024-02-30', which is not a date"),
        ("[1, 2]|[1]|[3, 4]", "row 3: column 'x' has '[1]', but most of its vectors have 2"),
        ("[1, 2]|[1, x]|[3, 4]", "row 3: column 'x' has '[1, x]', which is not a list of finite numbers"),
        ([[1.0], [None]], "row 2: column 'x'"),
        ([{"a": 1}, {"a": 2}], "cannot be read as text"),
    ],
)
def test_a_cell_of_the_wrong_kind_is_named(tmp_path, cells, expected):
    assert expected in refusal(features, tmp_path, cells)
