"""Tables' checks, and how a frame finds a covariate among them."""

import pickle

import numpy as np
import pandas as pd
import pytest

from mcmc_engine import InputError
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.reading import table_of_frame
from mcmc_engine.inputs.table import sort_labels


def table(source="t", **columns):
    return table_of_frame(pd.DataFrame(columns), source)


def frame(size, **keywords):
    return Frame(size, lambda row: f"site {row}", **keywords)


def test_labels_sort_as_people_count():
    ordered = ["-1", "0.5", "007", "7", "9", "10", "a", "B", "plot 9", "Plot 10", "plot 10b"]
    assert sort_labels(ordered[::-1]) == ordered


def test_all_bad_counts_are_named_at_once():
    with pytest.raises(InputError) as caught:
        table(count=["1", "2.5", "-1", "2e9", "inf", "2.5", "1_0"]).counts("count")
    places = [problem.partition(",")[2].partition(", column")[0] for problem in caught.value.problems]
    assert places == [" rows 2, 6", " row 5", " row 7", " row 3", " row 4"]
    assert pickle.loads(pickle.dumps(caught.value)).problems == caught.value.problems


def test_a_label_that_nearly_matches_is_pointed_out():
    with pytest.raises(InputError, match=r'row 2, .* "7" is not "007"'):
        table(site=["8", "7"]).match("site", ["007", "8"], "sites.csv")


def test_many_rows_collapse_to_one_if_they_agree():
    rows = table(x=["1", None, "1.0", "2"], y=["1", "2", "3", "4"], z=["007", "7", "7", "7"])
    collapsed = frame(3).collapse(rows, np.array([0, 0, 0, 1]))
    np.testing.assert_array_equal(collapsed.column("X").labels.numbers(), [1, 2, np.nan])
    for name in ("y", "z"):
        with pytest.raises(InputError, match=f'rows 1, 2, column "{name}": these differ.* for site 0'):
            collapsed.column(name)


def test_a_row_without_data_takes_its_groups_value_only_if_that_is_constant():
    rows, sites = table(elevation=[5, 5, 8], snow=[1, 2, 3]), (np.array([0, 0, 1]), np.array([0, 0, 1, 1]))
    collapsed = frame(4).collapse(rows, np.arange(3), sites)
    assert collapsed.column("elevation").labels.cells().tolist() == ["5", "5", "8", "8"]
    snow = collapsed.column("snow")
    assert 'no row to give "snow" for site 3' in str(collapsed.error(snow, snow.labels.codes < 0, ""))


def test_a_column_in_two_tables_must_agree():
    both = frame(2).join(table("a", k=0, x=[1, None], y=[1, 2]), np.arange(2))
    both.join(table("b", x=[3, 1], y=[3, 1]), np.array([1, 0]))
    assert both.column("x").labels.numbers().tolist() == [1, 3]
    with pytest.raises(InputError, match='a, row 2, column "y": b gives another value'):
        both.column("y")
