"""At new times and places, a term's effects follow the normal distribution given the fitted ones."""

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES
from term_studies import TIMES, config_of, matern, model_of, survey

from mcmc_engine.analysis.prediction import read_new_rows
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.models.loading import build_model, load_study
from mcmc_engine.terms import spatial

DRAWS = 6000


def predicted(formula, new, **given):
    """The term, its fitted effects, and its prediction from many copies of one draw."""
    model = model_of(f"~ {formula}")
    draw = model.draw_prior(np.random.default_rng(1), {f"abundance_{k}": x for k, x in given.items()})
    rate = model.parameters.rates["abundance"]
    design = rate.design.apply(Frame.of_table(read_new_rows(new)))
    prediction = rate.terms[0].predict(design, lambda name: np.tile(draw[name], (DRAWS, 1)), 1)
    return rate.terms[0], draw["abundance_effects"], prediction


def assert_conditional(draws, covariance, effects):
    known = effects.size
    weights = np.linalg.solve(covariance[:known, :known], covariance[:known, known:])
    left = covariance[known:, known:] - covariance[known:, :known] @ weights
    scale = np.sqrt(np.diag(left)) + 1e-3
    assert np.abs((draws.mean(axis=0) - effects @ weights) / scale).max() < 0.07
    assert np.abs((np.cov(draws.T) - left) / np.outer(scale, scale)).max() < 0.08


@pytest.mark.parametrize("term", ["rw1", "ar1"])
def test_new_times(term):
    new = np.array([2012, 1998, 2004, 2007, 2008, 2003, 2010, 2000])
    given = {"autocorrelation": 0.7} if term == "ar1" else {}
    _, effects, prediction = predicted(f"{term}(period)", {"period": new}, sd=0.5, **given)
    times = np.append(TIMES, new)
    gaps = np.abs(times[:, None] - times)
    covariance = 0.25 * (0.7**gaps if term == "ar1" else 1e6 - gaps / 2)
    draws = np.hstack([prediction.draws(slice(0, 3)), prediction.draws(slice(3, None))])
    assert_conditional(draws, covariance, effects)
    np.testing.assert_array_equal(draws, prediction.draws(slice(None)))
    assert prediction.is_fitted()[0].tolist() == list(new == 2003)


def test_rw2_goes_on_with_its_last_slope():
    _, effects, prediction = predicted("rw2(period)", {"period": [2010]}, sd=0.5)
    draws = prediction.draws(slice(None))
    assert draws.mean() == pytest.approx(effects[-1] + (effects[-1] - effects[-2]) / 3, abs=0.04)
    assert draws.var() == pytest.approx(0.25 * (3 + 1) / 2, rel=0.07)


def test_new_places():
    new = np.array([[1, 1], [1.3, 1.2], [5, 3], [12, 7], [12.5, 7]])
    term, effects, prediction = predicted("gp(x, y)", {"x": new[:, 0], "y": new[:, 1]}, sd=0.8, range=4)
    covariance = 0.64 * matern(np.vstack([term.points, new]), 4, 1.5)
    assert_conditional(prediction.draws(slice(None)), covariance, effects)


def test_a_large_grid_keeps_the_spread_of_its_mean(monkeypatch):
    monkeypatch.setattr(spatial, "_MOST_JOINT", 100)
    new = np.indices((25, 15)).reshape(2, -1).T * 0.4
    term, effects, prediction = predicted("gp(x, y)", {"x": new[:, 0], "y": new[:, 1]}, sd=0.8, range=4)
    draws = np.hstack([prediction.draws(slice(at, at + 200)) for at in (0, 200)])
    np.testing.assert_allclose(draws[:, 190:210], prediction.draws(slice(190, 210)), atol=1e-12)
    means = np.zeros((effects.size + 2, effects.size + len(new)))
    means[: effects.size, : effects.size], means[-2, effects.size :], means[-1, -1] = (
        np.eye(effects.size),
        1 / len(new),
        1,
    )
    covariance = means @ (0.64 * matern(np.vstack([term.points, new]), 4, 1.5)) @ means.T
    assert_conditional(np.column_stack([draws.mean(axis=1), draws[:, -1]]), covariance, effects)


def test_a_new_level_has_correlated_effects():
    new = {"site": ["new", "new"], "z": [0, 2]}
    _, _, prediction = predicted("(1 + z | site)", new, sd=[1, 0.5], correlation=-0.6)
    np.testing.assert_allclose(np.cov(prediction.draws(slice(None)).T), [[1, 0.4], [0.4, 0.8]], atol=0.06)
    np.testing.assert_allclose(prediction.variance(slice(None))[0], [1, 0.8])


def test_a_forecast_leaves_the_fitted_walk_as_it_was():
    def covariance(forecast):
        config = config_of("~ 1", data=survey(years=[1, 2, 3, 4]), options={"forecast": forecast})
        config |= {"model": "open_nmixture", "formulas": {"survival": "~ rw1(period)"}}
        model = build_model(load_study(config))
        return model.parameters.terms[0].basis.T @ model.parameters.terms[0].basis, model.resolved_config()

    (fitted, first), (ahead, second) = covariance(0), covariance(2)
    np.testing.assert_allclose(ahead[:3, :3], fitted, atol=1e-12)
    assert ahead[4, 4] - 2 * ahead[2, 4] + ahead[2, 2] == pytest.approx(2)
    assert first["priors"] == second["priors"]


def test_a_forecast_of_known_fates_leaves_the_fitted_walk_as_it_was():
    config, bases = EXAMPLES / "known_fate_nmixture/config.yaml", []
    for forecast in (0, 2):
        settings = {"formulas.survival": "~ rw1(period)", "options.forecast": forecast}
        (term,) = build_model(load_study(config, settings)).parameters.rates["survival"].terms
        bases.append(term.basis[:, term.is_fitted])
    np.testing.assert_allclose(bases[1].T @ bases[1], bases[0].T @ bases[0], atol=1e-9)


def test_named_periods_are_counted_in_order():
    data = survey(years=["spring", "summer", "autumn"])
    data["periods"] = pd.DataFrame({"period": ["spring", "summer", "autumn"], "time": [1, 2, 3]})
    assert model_of("~ rw1(period)", data=data).parameters.terms[0].levels == ["spring", "summer", "autumn"]


def test_the_interval_into_a_robust_design_stands_before_its_first_period():
    periods = pd.DataFrame({"period": [2001, 2003, 2005, 2011, 2013]})
    settings = {"data.periods": periods, "formulas.emigration": "~ rw1(period)"}
    model = build_model(load_study(EXAMPLES / "robust_design/config.yaml", settings))
    assert model.parameters.rates["emigration"].terms[0].points.ravel().tolist() == [
        1999,
        2001,
        2003,
        2005,
        2011,
    ]
