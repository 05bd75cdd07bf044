"""Each Gaussian kernel against dense algebra, in mean and covariance."""

import numpy as np
import pytest
from scipy import stats

from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics import banded, conjugate, kriging, smoother


def assert_normal(draws, mean, covariance):
    """Every mean and covariance is within five standard errors."""
    count, variance = len(draws), np.diag(covariance).clip(0)
    assert (np.abs(draws.mean(axis=0) - mean) <= 5 * np.sqrt(variance / count) + 1e-9).all()
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (np.abs(np.cov(draws.T) - covariance) <= 5 * errors + 1e-9).all()


def conditioned(mean, covariance, rows, values, noise=0.0):
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
    return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance


def random_precision(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + np.eye(size)


def test_conjugate_normal_draws():
    rng = np.random.default_rng(1)
    precision, linear = random_precision(rng, 5), rng.normal(size=5)
    draws = np.tile(linear, (6000, 1))
    for draw in draws:
        conjugate.draw_normal(rng, precision.copy(), draw)
    assert_normal(draws, np.linalg.solve(precision, linear), np.linalg.inv(precision))
    with pytest.raises(ValueError, match="positive definite"):
        conjugate.draw_normal(rng, -precision, linear)


def test_conjugate_gamma_draws_match_prior_times_likelihood():
    rng, grid = np.random.default_rng(2), np.linspace(1e-6, 30, 30000)
    residuals = rng.normal(size=7)
    likelihoods = {
        lambda: conjugate.draw_precision(rng, 2.0, 0.5, 7.0, residuals @ residuals): stats.norm.pdf(
            residuals[:, None], 0, grid**-0.5
        ).prod(axis=0),
        lambda: conjugate.draw_poisson_rate(rng, 2.0, 0.5, 9.0, 3.0): stats.poisson.pmf(9, 3 * grid),
    }
    for draw, likelihood in likelihoods.items():
        below = np.cumsum(stats.gamma.pdf(grid, 2, scale=2) * likelihood)
        shares = np.interp([draw() for _ in range(4000)], grid, below / below[-1])
        assert stats.kstest(shares, "uniform").pvalue > 1e-3


@kernel
def solves(factor, vectors):
    banded.forward(factor, at(vectors[0], 0))
    banded.backward(factor, at(vectors[1], 0))
    banded.multiply(factor, at(vectors[2], 0))


@pytest.mark.parametrize(
    ("size", "reach", "border"),
    [(1, 2, 1), (6, 2, 11), (54, 18, 0), (150, 70, 35), (9, 18, 3), (43, 12, 2), (30, 11, 5)],
)
def test_bordered_band_matches_dense_cholesky(size, reach, border):
    rng, total = np.random.default_rng(3), size + border
    rows, columns = np.indices((total, total))
    dense = np.triu(rng.normal(size=(total, total)) * ((columns - rows <= reach) | (columns >= size)))
    dense = dense + dense.T + 2 * total * np.eye(total) + 5 * np.eye(total)
    matrix = banded.new_bordered(size, reach, border)
    matrix.border[:] = dense[:size, size:]
    for band, block in ((matrix.band, dense[:size, :size]), (matrix.corner, dense[size:, size:])):
        for gap in range(band.reach + 1 if len(block) else 0):
            band.rows[: len(block) - gap, gap] = np.diag(block, gap)
    lower = np.linalg.cholesky(dense)
    assert banded.factorise(matrix) == pytest.approx(np.log(np.diag(lower)).sum())
    vector, right = rng.normal(size=total), rng.normal(size=(total, 19))
    vectors, solved = np.tile(vector, (3, 1)), right.copy()
    solves(matrix, vectors)
    banded.forward_matrix(matrix, solved)
    expected = [np.linalg.solve(lower, vector), np.linalg.solve(lower.T, vector), lower.T @ vector]
    np.testing.assert_allclose(vectors, expected, atol=1e-11)
    np.testing.assert_allclose(solved, np.linalg.solve(lower, right), atol=1e-11)


def test_an_indefinite_band_has_no_factor():
    band = banded.new_band(3, 1)
    band.rows[:, 0], band.rows[:2, 1] = 1, 2
    assert np.isnan(banded.factorise_band(band))


def test_kriging_gives_the_conditional_normal():
    rng = np.random.default_rng(4)
    precision, linear, constraints = random_precision(rng, 6), rng.normal(size=6), rng.normal(size=(2, 6))
    draws = np.tile(linear, (6000, 1))
    for draw in draws:
        conjugate.draw_normal(rng, factor := precision.copy(), draw)
        kriging.condition_by_kriging(draw, factor, constraints)
    assert np.abs(draws @ constraints.T).max() < 1e-10
    covariance = np.linalg.inv(precision)
    assert_normal(draws, *conditioned(covariance @ linear, covariance, constraints, 0))


def test_simulation_smoother_and_likelihood_match_the_joint_normal():
    rng, times, size = np.random.default_rng(5), 6, 3
    transition = np.array([[0.9, 0.3, 0], [0, 0.5, -0.4], [0.2, 0, 1.0]])
    design, observed = np.array([[1.0, 0, 0.5], [0, 2.0, 0]]), rng.normal(size=(times, 2))
    observed[[1, 1, 3, 5, 5], [0, 1, 0, 0, 1]] = np.nan
    model = smoother.state_space(transition, design, observed)
    growth = np.linspace(0.7, 1.2, times)
    model.transition[:] *= growth[:, None]
    model.shifts[:], model.shock_sd[:] = rng.normal(size=(times, size)), rng.uniform(0.3, 1, (times, size))
    model.shock_sd[1:, 2], model.error_sd[:] = 0, rng.uniform(0.2, 1, 2 * times)

    spread = np.linalg.inv(np.eye(times * size) - np.kron(np.diag(growth[1:], -1), transition))
    mean, covariance = spread @ model.shifts.ravel(), spread * model.shock_sd.ravel() ** 2 @ spread.T
    seen = np.isfinite(observed.ravel())
    rows, values = np.kron(np.eye(times), design)[seen], observed.ravel()[seen]
    noise = np.diag(model.error_sd[seen] ** 2)
    expected = stats.multivariate_normal(rows @ mean, rows @ covariance @ rows.T + noise).logpdf(values)
    assert smoother.log_likelihood(model) == pytest.approx(expected)

    draws = np.zeros((6000, times * size))
    for draw in draws:
        smoother.draw_states(rng, model)
        draw[:] = model.states.ravel()
    assert_normal(draws, *conditioned(mean, covariance, rows, values, noise))
    np.testing.assert_allclose(spread @ (model.shifts + model.shocks).ravel(), draws[-1])
