"""What the tables are taken to mean, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from calibrations.spatiotemporal import config, survey
from support import model_of

from mcmc_engine.errors import InputError


def study(process="additive", times=(1, 2, 3, 4, 5), formula="~ ice", **options):
    data = survey(4, times)
    return {
        "model": "spatiotemporal",
        "data": data,
        "formulas": {"abundance": formula},
        "options": {"process": process, **options},
    }


def refusal(changed):
    with pytest.raises(InputError) as caught:
        model_of(changed)
    return str(caught.value)


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("counts", "fraction", -0.5, "is no share"),
        ("counts", "fraction", 0, "nothing was surveyed"),
        ("counts", "fraction", None, "this is empty"),
        ("counts", "fraction", 80, "not a percentage"),
        ("counts", "cell", 99, '"99" is not in'),
        ("counts", "time", 9, 'no row to give "ice"'),
        ("counts", "count", -1, "negative"),
        ("cells", "area", 0, "is no area"),
        ("cells", "x", None, "empty"),
        ("cells", "cell", 1, "these rows all have"),
        ("habitat", "cell", 1, "these rows all have"),
        ("habitat", "ice", None, '"ice"'),
    ],
)
def test_bad_cells(table, column, value, words):
    changed = study()
    frame = changed["data"][table] = changed["data"][table].astype(object)
    frame.loc[0, column] = value
    assert words in refusal(changed)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"detection": 80}, "is no probability"),
        ({"detection": 0.9, "detection_se": 0.4}, "on the probability scale"),
        ({"availability_se": 0.1}, 'no column "availability"'),
    ],
)
def test_bad_corrections(columns, words):
    changed = study()
    changed["data"]["counts"] = changed["data"]["counts"].assign(**columns)
    assert words in refusal(changed)


def test_degrees_are_refused_with_the_cure():
    changed = study()
    cells = changed["data"]["cells"]
    named = cells.rename(columns={"x": "Longitude", "y": "Latitude"})
    mapped = {"path": named, "columns": {"x": "Longitude", "y": "Latitude"}}
    degrees = cells.assign(x=cells["x"] / 4 - 170, y=cells["y"] / 4 + 58)
    for table in (mapped, degrees):
        changed["data"]["cells"] = table
        assert "st_transform" in refusal(changed)
    changed["options"]["projected"] = True
    assert model_of(changed).grid.spacing == 0.25
    changed["data"]["cells"], changed["options"]["projected"] = cells.assign(x=cells["x"] + 500), False
    assert model_of(changed).grid.spacing == 1


def test_bad_configs():
    assert "cannot honour uneven steps" in refusal(study("resource_selection", (1, 2, 3, 7)))
    assert "units of x and y" in refusal(study("resource_selection", dispersal_radius=0.5))
    assert "zellner(0.01)" in refusal(study() | {"priors": {"abundance_coef": "zellner(-1)"}})
    assert "infinite variance" in refusal(study() | {"priors": {"noise_precision": "fixed(0)"}})
    assert "no smaller" in refusal(study("ideal_free") | {"priors": {"population": "uniform(1, 3)"}})
    changed = study()
    changed["data"]["knots"] = pd.DataFrame({"x": [1000, 1002], "y": [0, 0]})
    assert "far from the cells" in refusal(changed)


def test_times_without_a_survey_and_their_order():
    changed = study(times=(8, 9, 10, 12), formula="~ 1")
    assert model_of(changed).timeline.labels == ["8", "9", "10", "12"]
    del changed["data"]["habitat"]
    changed["data"]["counts"].loc[0, "time"] = 9
    assert model_of(changed).timeline.labels == ["8", "9", "10", "11", "12"]


def test_a_times_table_without_dates_lists_the_times():
    changed = study(times=(1, 2, 4), formula="~ wind")
    del changed["data"]["habitat"]
    changed["data"]["times"] = pd.DataFrame({"time": [4, 1, 2, 7], "wind": [0.4, 0.1, 0.2, 0.7]})
    model = model_of(changed)
    assert model.timeline.labels == ["1", "2", "4", "7"]
    assert list(model.regression.landscape.design[1, :, 0]) == [0.1, 0.2, 0.4, 0.7]
    changed["data"]["times"] = changed["data"]["times"][1:]
    assert '"4" is not in' in refusal(changed)


def test_missed_surveys_are_left_out_and_repeats_are_named():
    changed = study()
    counts = changed["data"]["counts"]
    missed = pd.DataFrame({"cell": [3], "time": [2], "count": [np.nan], "fraction": [np.nan]})
    changed["data"]["counts"] = pd.concat([counts, missed, counts[1:2]])
    model = model_of(changed)
    assert model.transects.counts.size == len(counts) + 1
    assert any("alike in every column" in caution for caution in model.study.cautions)


def test_a_level_only_at_the_last_time():
    changed = study(formula="~ kind")
    habitat = changed["data"]["habitat"]
    habitat["kind"] = np.where(habitat["time"] == 5, "water", "floe")
    assert model_of(changed).regression.rate.design.names == ["Intercept", "kind[water]"]


def test_automatic_knots_follow_an_irregular_grid():
    x, y = np.indices((30, 30)).reshape(2, -1)
    cells = pd.DataFrame({"cell": range(900), "x": 25.0 * x, "y": 25.0 * y})[(x < 6) | (y < 6)]
    counts = pd.DataFrame({"cell": [0], "time": 1, "count": 1, "fraction": 0.1})
    grid = model_of({"model": "spatiotemporal", "data": {"cells": cells, "counts": counts}}).grid
    distances = np.linalg.norm(grid.places[:, None] - grid.knots, axis=2)
    assert 15 <= len(grid.knots) <= 30
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 0.8 * grid.knot_sd
    weights = np.exp(-(distances**2) / (2 * grid.knot_sd**2))
    np.testing.assert_allclose(grid.basis.T, weights / weights.sum(axis=1, keepdims=True))


def test_zellner_is_the_papers_prior_and_survives_the_run_file():
    model = model_of(changed := config("additive") | {"priors": {"abundance_coef": "zellner(0.01)"}})
    rows = model.regression.site_design[:2]
    np.testing.assert_allclose(model.regression.normal_prior()[0][:2, :2], 0.01 * rows @ rows.T)
    for process in ("additive", "ideal_free"):
        changed["options"]["process"] = process
        priors = model_of(changed).resolved_config()["priors"]
        assert model_of(changed | {"priors": priors}).resolved_config()["priors"] == priors
