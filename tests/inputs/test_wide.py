"""Wide tables give the long table that they stand for."""

import itertools

import pandas as pd
import pytest
from support import model_of

from mcmc_engine import InputError
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.table import TableSpec

CLOSED = TableSpec(("site", "visit", "count"), ("period",))
OPEN = TableSpec(("site", "period", "visit", "count"))


def rows(frame, spec, *names, **keys):
    table = read_table("counts", {"path": pd.DataFrame(frame), **keys}, spec, Origin())
    return sorted(zip(*(table[name].cells() for name in names)))


@pytest.mark.parametrize("mark", [".", "_", " ", ""])
@pytest.mark.parametrize("stem", ["y", "Count", "visit"])
def test_counts_and_covariates_by_visit(stem, mark):
    columns = {"site": ["A", "B"], "elev": [5, 6], f"{stem}{mark}10": [3, None], f"{stem}{mark}9": [1, 2]}
    columns |= {f"wind{mark}9": [0.1, 0.2], f"wind{mark}10": [0.3, None]}
    assert rows(columns, CLOSED, "site", "visit", "count", "wind", "elev") == [
        ("A", "10", "3", "0.3", "5"),
        ("A", "9", "1", "0.1", "5"),
        ("B", "10", "", "", "6"),
        ("B", "9", "2", "0.2", "6"),
    ]


def test_numbered_covariates_of_the_site_stay_as_they_are():
    columns = {"site": ["A"], "y.1": 1, "y.2": 2, "pc1": 7, "pc2": 8, "bio12": 9, "pm10.1": 4, "pm10.2": 5}
    assert rows(columns, CLOSED, "count", "pc1", "pc2", "bio12", "pm10") == [
        ("1", "7", "8", "9", "4"),
        ("2", "7", "8", "9", "5"),
    ]


def test_the_config_may_name_the_stem_or_list_the_columns():
    expected = [("1", "4"), ("2", "5")]
    assert (
        rows({"site": ["A"], "n1": 4, "n2": 5}, CLOSED, "visit", "count", columns={"count": "n"}) == expected
    )
    columns = {"site": ["A"], "June": 5, "May": 4}
    assert rows(columns, CLOSED, "visit", "count", columns={"count": ["May", "June"]}) == expected


def test_counts_under_dates_or_years():
    dated = {"site": ["A"], "13/05/2019": 4, "01/06/2019": 5}
    assert rows(dated, CLOSED, "visit", "count") == [("2019-05-13", "4"), ("2019-06-01", "5")]
    years = {"site": ["A"], 2019: 4, 2020: 5}
    assert rows(years, OPEN, "period", "visit", "count") == [("2019", "1", "4"), ("2020", "1", "5")]


BY_PERIOD = [
    ("1", "1", "1", "10", "0.5"),
    ("1", "2", "2", "20", "0.5"),
    ("2", "1", "3", "30", "0.7"),
    ("2", "2", "4", "40", "0.7"),
]
NAMES = "period", "visit", "count", "wind", "snow"


def test_periods_and_visits_from_two_numbers():
    columns = {"site": ["A"], "snow.1": 0.5, "snow.2": 0.7}
    for count, (period, visit) in enumerate(itertools.product((1, 2), (1, 2)), 1):
        columns |= {f"y.{period}.{visit}": count, f"wind.{period}.{visit}": 10 * count}
    assert rows(columns, OPEN, *NAMES) == rows(columns, CLOSED, *NAMES) == BY_PERIOD


def test_unmarkeds_running_numbers_need_the_visits_per_period():
    columns = {"site": ["A"], "snow.1": 0.5, "snow.2": 0.7}
    columns |= {f"y.{k}": k for k in range(1, 5)} | {f"wind.{k}": 10 * k for k in range(1, 5)}
    assert rows(columns, OPEN, *NAMES, visits_per_period=2) == BY_PERIOD
    with pytest.raises(InputError, match="do not say which period"):
        rows(columns, OPEN)
    with pytest.raises(InputError, match="a multiple of 3"):
        rows(columns, OPEN, visits_per_period=3)


def test_other_tables_by_time():
    habitat = {"cell": [1], "ice.1": 0.5, "ice.2": 0.4, "edge.1": 3, "edge.2": 4}
    assert rows(habitat, TableSpec(("cell", "time")), "time", "ice", "edge") == [
        ("1", "0.5", "3"),
        ("2", "0.4", "4"),
    ]
    trend = {"period": [2019], "y.1": 200, "y.2": 210}
    assert rows(trend, TableSpec(("period", "visit", "count")), "visit", "count") == [
        ("1", "200"),
        ("2", "210"),
    ]


def test_an_m_array_is_not_taken_for_a_wide_table():
    with pytest.raises(InputError, match='the column "year" is missing'):
        rows({"cohort": [1978], "age": 0, 1979: 1, 1980: 2}, TableSpec(("year", "age")))


def test_errors_name_the_wide_cell(tmp_path):
    def build(text):
        (tmp_path / "wide.csv").write_text(text)
        model_of(
            {
                "model": "nmixture",
                "data": {"counts": tmp_path / "wide.csv"},
                "formulas": {"detection": "~ wind"},
            }
        )

    with pytest.raises(InputError, match=r'line 3, column "y.2": "x" is not a whole number'):
        build("site,y.1,y.2,wind.1,wind.2\nA,0,1,2,3\nB,1,x,2,3\n")
    with pytest.raises(InputError, match=r'line 2, column "wind.2": this is empty'):
        build("site,y.1,y.2,wind.1,wind.2\nA,0,1,2,\nB,1,,2,\n")


def test_a_table_without_sites_takes_rs_row_names_or_numbers_its_rows(tmp_path):
    path = tmp_path / "wide.csv"
    config = {"model": "nmixture", "data": {"counts": path}}
    path.write_text('"","y.1","y.2"\n"a",0,1\n"b",2,3\n')
    assert model_of(config).parts[0].surveys.sites == ["a", "b"]
    path.write_text("y.1,y.2\n0,1\n0,NA\n2,3\n")
    assert model_of(config).parts[0].surveys.sites == ["1", "2", "3"]
    with pytest.raises(InputError, match='the column "site" is missing'):
        model_of(config, {"data.sites": pd.DataFrame({"site": [1, 2, 3]})})
    path.write_text("y.1,y.2\n0,1\nNA,NA\n2,3\n")
    with pytest.raises(InputError, match='the column "site" is missing'):
        model_of(config)
