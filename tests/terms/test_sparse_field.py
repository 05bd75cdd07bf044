"""The nearest-neighbour form of gp(), against plain linear algebra and against the exact form's posterior."""

import numpy as np
import pytest
from term_studies import matern, model_of, survey

from mcmc_engine.analysis import diagnostics
from mcmc_engine.inference.calibration import sample_in_memory
from mcmc_engine.inference.target import Target
from mcmc_engine.terms import kriging, spatial

PLACES, DRAWS = spatial.MOST_EXACT + 10, 2000


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_weights_are_those_of_kriging_in_either_order(nu):
    points = np.random.default_rng(1).uniform(0, 10, (45, 2))
    before = kriging.earlier_neighbours(points, 7)
    walk, neighbours = kriging.walk_by_place(points, before)
    assert (neighbours < np.arange(45)[:, None]).all()
    assert (np.where(neighbours >= 0, walk[neighbours], -1) == before[walk]).all()

    weights, log_sds = kriging.given_neighbours(points[walk], points[walk], neighbours, nu)(3.0)
    covariance, expected = matern(points[walk], 3.0, nu), []
    for place, row in enumerate(neighbours):
        row = row[row >= 0]
        expected.append(np.linalg.solve(covariance[np.ix_(row, row)], covariance[row, place]))
        assert np.exp(2 * log_sds[place]) == pytest.approx(
            1 - expected[-1] @ covariance[row, place], abs=1e-6
        )
    np.testing.assert_allclose(weights, np.concatenate(expected), atol=1e-5)


def field_study(formula="~ gp(x, y)", seed=1):
    rng, data = np.random.default_rng(2), survey(PLACES, years=[1])
    root = np.linalg.cholesky(matern(data["sites"][["x", "y"]].to_numpy(), 2.5, 1.5) + 1e-8 * np.eye(PLACES))
    animals = rng.poisson(np.exp(1 + 0.8 * root @ rng.standard_normal(PLACES)))
    data["counts"]["count"] = rng.binomial(animals[data["counts"]["site"]], 0.6)
    sampling = {"chains": 1, "warmup": 400, "draws": DRAWS, "seed": seed}
    return model_of(formula, data=data, priors={"abundance_range": "uniform(0.5, 10)"}, sampling=sampling)


def test_gradient_with_a_field_for_each_level():
    target, rng = Target(field_study("~ z + gp(x, y, by = habitat)")), np.random.default_rng(1)
    position = target.find_mode(rng).position + 0.3 * rng.standard_normal(target.position.size)
    gradient = np.zeros(position.size)
    target.density(position, gradient)
    for step in 1e-5 * np.vstack([np.eye(6, position.size), rng.standard_normal((3, position.size))]):
        change = target.density(position + step) - target.density(position - step)
        assert change / 2e-5 == pytest.approx(gradient @ step / 1e-5, rel=1e-5, abs=1e-5)


def moments(monkeypatch, seed, **constants):
    """The first two posterior moments of each parameter and effect, and their Monte Carlo errors."""
    with monkeypatch.context() as patch:
        for name, value in constants.items():
            patch.setattr(spatial, name, value)
        model = field_study(seed=seed)
        assert model.parameters.terms[0].is_exact == ("MOST_EXACT" in constants)
        drawn = sample_in_memory(model)
    draws = np.vstack(
        [drawn[name][0].reshape(DRAWS, -1).T for name in (*model.parameters.all, "total_abundance")]
    )
    squares = (draws - draws.mean(axis=1, keepdims=True)) ** 2
    table = diagnostics.summarise(np.vstack([draws, squares])[:, None])
    mean, sd, error = (table[:, diagnostics.COLUMNS.index(name)] for name in ("mean", "sd", "mcse"))
    assert (error < 0.1 * sd).all(), "too few effective draws to tell"
    return mean, error


def test_the_sparse_posterior_is_the_exact_one_and_two_neighbours_are_told_from_it(monkeypatch):
    """Of 830 z-scores, one passes 4.5 by chance in under 1% of seeds."""
    exact, error = moments(monkeypatch, 1, MOST_EXACT=PLACES)
    largest = []
    for neighbours in (spatial.NEIGHBOURS, 2):
        sparse, own_error = moments(monkeypatch, 2, NEIGHBOURS=neighbours)
        largest.append(np.abs((sparse - exact) / np.hypot(error, own_error)).max())
    assert largest[0] < 4.5 and largest[1] > 6
