"""Formulas and priors that mean what R users expect, or else say what they do mean."""

import numpy as np
import pandas as pd
import pytest
from field_files import (
    codes,
    config_of,
    design,
    point_counts,
    refusal,
    saved,
)
from scipy import special
from support import model_of

from mcmc_engine.analysis.new_rows import far_outside, settled_as_fitted
from mcmc_engine.analysis.prediction import read_new_rows
from mcmc_engine.inputs.frame import Frame

X = np.arange(72.0)
FLAG = X % 3 == 0
COUNTS = point_counts().assign(x=X, flag=FLAG)


def detection(formula, counts=COUNTS):
    return model_of(config_of(counts, detection=formula))


def notes(model):
    return {note.code: note for note in model.study.notes}


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("poly(x, degree = 2, raw = TRUE)", [X, X**2]),
        ("poly(x, 2, raw = T)", [X, X**2]),
        ("scale(x, scale = FALSE)", [X - X.mean()]),
        ("scale(x, center = FALSE)", [X / np.sqrt((X**2).sum() / 71)]),
        ("scale(x, center = -10, scale = 5)", [(X + 10) / 5]),
        ("I(flag == TRUE)", [FLAG]),
        ("I(flag == FALSE)", [~FLAG]),
        ("I(flag * x)", [FLAG * X]),
    ],
)
def test_arguments_have_rs_meaning(term, expected):
    assert (
        pytest.approx(np.array(expected, float))
        == design(detection(f"~ {term}"), "detection").matrix[:, 1:].T
    )


@pytest.mark.parametrize(("formula", "ours", "in_r"), [("~ I(x > 5):wind", 2, 3), ("~ 0 + I(x > 5)", 1, 2)])
def test_a_comparison_keeps_its_columns_with_a_note_on_rs(formula, ours, in_r):
    model = detection(formula)
    assert len(design(model, "detection").names) == ours
    advised = notes(model)["comparison_is_a_number"].rpartition("write ")[2].removesuffix(".")
    assert len(design(detection(formula.replace("I(x > 5)", advised)), "detection").names) == in_r
    assert not notes(detection("~ I(x > 5) * wind"))


def test_a_spline_keeps_its_rank_where_values_tie():
    matrix = design(detection("~ bs(x, df = 5)", COUNTS.assign(x=np.maximum(X - 40, 0))), "detection").matrix
    assert np.linalg.matrix_rank(matrix) == 6


@pytest.mark.parametrize("form", ["%H:%M:%S", "%H:%M", "%I:%M %p", "%Hh%M", "time", "timedelta"])
@pytest.mark.parametrize("first", [300, 1200])
def test_a_time_of_day_is_a_slope_per_minute_even_through_midnight(form, first):
    minutes = first + 7 * X
    moments = pd.Timestamp("2020-01-01") + pd.to_timedelta(minutes, "min")
    start = {"time": moments.time, "timedelta": moments - moments.normalize()}.get(form)
    model = detection("~ start", COUNTS.assign(start=moments.strftime(form) if start is None else start))
    fitted = design(model, "detection")
    assert (fitted.matrix[:, 1] == minutes).all() and "time_of_day" in notes(model)
    new = fitted.apply(Frame.of_table(read_new_rows({"start": "01:00"})))
    assert new.matrix[0, 1] == (60 if first == 300 else 1500)


def test_few_times_stay_levels_and_times_without_a_colon_are_queried():
    counts = COUNTS.assign(start=["06:00", "18:00"] * 36)
    advised = notes(detection("~ start", counts))["times_as_levels"].rpartition("write ")[2].removesuffix(".")
    assert set(design(detection(f"~ {advised}", counts), "detection").matrix[:, 1]) == {360, 1080}
    minutes = 300 + 7 * X
    assert codes(detection("~ x", COUNTS.assign(x=minutes // 60 * 100 + minutes % 60))) == ["clock_as_number"]


@pytest.mark.parametrize(
    ("rate", "value", "implied"),
    [("recruitment", 0, "is 1."), ("survival", 1, "is 0.7311"), ("detection", 0.25, "is 0.5622")],
)
def test_a_fixed_coefficient_states_its_rate_and_fixed_rate_fixes_that(rate, value, implied):
    config = config_of(point_counts(periods=[1, 2]), "open_nmixture")
    note = notes(model_of(config | {"priors": {f"{rate}_coef": f"fixed({value})"}}))["rate_implied"]
    assert implied in note
    model = model_of(config | {"priors": {f"{rate}_coef": note.rpartition("write ")[2].removesuffix(".")}})
    stored = model_of(config | {"priors": model.resolved_config()["priors"]})
    for fixed in (each.parameters.rates[rate] for each in (model, stored)):
        assert fixed.inverse_link(fixed.coefficients.priors[0].low) == pytest.approx(value, abs=1e-12)


def test_fixed_rate_needs_a_coefficient_that_is_the_whole_rate():
    def config(formula, prior):
        return config_of(COUNTS, detection=formula) | {"priors": {"detection_coef": prior}}

    priors = (
        model_of(config("~ 0 + visit", {"visit[2]": "fixed_rate(0.9)"}))
        .parameters.all["detection_coef"]
        .priors
    )
    assert priors[1].low == pytest.approx(special.logit(0.9)) and not priors[0].is_fixed
    assert "alone gives the rate" in refusal(config("~ x", "fixed_rate(0.9)"))
    assert "from 0 to 1" in refusal(config("~ 1", "fixed_rate(2)"))


def test_a_level_with_only_zeros_gets_a_note():
    config = config_of(COUNTS.assign(count=COUNTS["count"].where(X >= 18, 0)), abundance="~ habitat")
    config["data"]["sites"] = pd.DataFrame(
        {"site": COUNTS.site.unique(), "habitat": np.repeat(list("abcd"), 6)}
    )
    assert "habitat is a." in notes(model_of(config))["level_without_animals"]
    config["data"]["counts"] = COUNTS
    assert not notes(model_of(config))


def test_new_rows_are_read_as_the_fits_were(tmp_path):
    counts = COUNTS.assign(date=["01/05/2021", "08/06/2021"] * 36)
    model = model_of(
        config_of({"path": counts, "dates": "dmy", "decimal": "comma"}, detection="~ yday(date) + x")
    )
    table = settled_as_fitted(
        read_new_rows(saved(tmp_path, "date;x\n01/06/2021;1,250\n02/06/2021;-9999\n")), model.study
    )
    new = design(model, "detection").apply(Frame.of_table(table))
    assert new.matrix[0].tolist() == [1, 152, 1.25]
    (found,) = far_outside(design(model, "detection"), new)
    assert 'line 3, column "x": -9999 lies far outside' in found


def test_a_run_says_which_rates_an_m_array_cannot_separate():
    def warned(years, **formulas):
        table = pd.DataFrame({"year": years, "age": 1, "released": 30})
        table = table.assign(**{str(year + 1): 5 * (table.year <= year) for year in years})
        model = model_of(
            {"model": "integrated", "data": {"recaptures": table}, "formulas": {"survival": "~ 1"} | formulas}
        )
        return "".join(caution for caution in model.study.cautions if caution.code == "not_separable")

    assert "survival_coef[Intercept], recapture_coef[Intercept]:" in warned([2011])
    assert not warned([2011, 2012, 2013])
    by_year = warned([2011, 2012, 2013], survival="~ 0 + C(year)", recapture="~ 0 + C(year)")
    assert "separate survival_coef[C(year)[2013]], recapture_coef[C(year)[2014]]:" in by_year
