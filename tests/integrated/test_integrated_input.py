"""What the integrated model makes of its tables, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import m_array, study

from mcmc_engine.errors import InputError
from tests.support import model_of

YEARS = range(2001, 2008)


def changed(table, column, value, row=1):
    config = study()
    frame = config["data"][table] = config["data"][table].astype(object)
    frame.loc[row, column] = value
    return config


def with_table(config, **tables):
    return config | {"data": config["data"] | tables, "priors": {}}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (changed("counts", "year", "2002-05-01"), "cannot honour uneven dates"),
        (changed("counts", "year", 2002.5), "cannot honour uneven dates"),
        (changed("counts", "year", 2001), "rows 1, 2: these rows all have year 2001"),
        (changed("counts", "count", 2.5), "normal or lognormal"),
        (changed("recaptures", "2003", 31), "fewer than the animals met again"),
        (changed("recaptures", "2002", 1, row=4), "not after the release"),
        (changed("recaptures", "2003", None), "Write 0 for none"),
        (changed("recaptures", "age", 0), "these rows all have"),
        (changed("productivity", "broods", 0), "come from no broods"),
        (study(age_classes=3), "at most 2 age classes"),
        (study(counted={"sex": "female"}), 'no marked animal has sex "female"'),
        (study(density_dependence="immigration"), "there is no immigration"),
        (study(formulas={"productivity": "~ C(year)"}, forecast=2), "cannot be projected"),
        (
            with_table(study(formulas={"survival": "~ sex"}), recaptures=m_array(YEARS, 9, sex=["f", "m"])),
            "which group",
        ),
        (
            with_table(
                study(formulas={"survival": "~ frost"}), years=pd.DataFrame({"year": [2001], "frost": 1})
            ),
            "no row",
        ),
        (
            with_table(study(density_dependence="survival"), recaptures=m_array(range(1999, 2005), 9)),
            "1999, 2000",
        ),
        (
            with_table(
                study(marks="histories"), histories=pd.DataFrame({"history": ["101", "11"], "age": 0})
            ),
            "leading zeros",
        ),
        ({"model": "integrated", "data": {"years": pd.DataFrame({"year": [1]})}}, "nothing to fit"),
    ],
)
def test_bad_input_is_explained(config, message):
    with pytest.raises(InputError, match=message):
        model_of(config)


def likelihood_at(config, seed=1):
    model = model_of(config)
    values = model.parameters.values_from(model.draw_prior(np.random.default_rng(seed)))
    return model.kernels(values).likelihood(values)


def test_row_order_and_omitted_years_change_nothing():
    config = changed("recaptures", "2004", 5)
    tables = {name: table.dropna().sample(frac=1, random_state=1) for name, table in config["data"].items()}
    assert likelihood_at(config | {"data": tables}) == pytest.approx(likelihood_at(config))


def test_histories_in_columns_equal_their_m_array():
    histories = pd.DataFrame({"age": [0, 1], "2001": 1, "2002": [1, 0], "2003": [0, 1], "frequency": [3, 2]})
    releases = {"year": [2001, 2001, 2002], "age": [0, 1, 1], "released": [3, 2, 3]}
    array = pd.DataFrame(releases | {"2002": [3, 0, None], "2003": [0, 2, 0]})
    ours, theirs = (
        {"model": "integrated", "data": data} for data in ({"histories": histories}, {"recaptures": array})
    )
    assert likelihood_at(ours) == pytest.approx(likelihood_at(theirs))


def test_a_year_without_a_column_had_no_recapture_effort():
    config = with_table(
        study(formulas={"recapture": "~ 0 + C(year)"}), recaptures=m_array(YEARS, 9).drop(columns="2004")
    )
    model = model_of(config)
    assert "no column for 2004" in model.study.cautions[0]
    assert model.parameters.all["recapture_coef"].variable.size == 5
    assert np.isfinite(likelihood_at(config))
