"""The maps behind which the samplers see a posterior: transport layers with widths, and skewed margins."""

import math

import numpy as np
import pytest
from scipy import stats

from mcmc_engine.analysis import diagnostics
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.samplers import margins
from mcmc_engine.samplers.adaptation import AdaptiveStep
from mcmc_engine.samplers.modes import find_mode, with_numerical_gradient
from mcmc_engine.samplers.state import evaluate
from mcmc_engine.samplers.sweep import Chain
from mcmc_engine.samplers.transport import apply_map, invert_map


@kernel
def narrowing_ridge(x, gradient, unused):
    """x₀ is standard normal. The others are normal about curves in it, with the sd exp(−0.6 x₀) / 4."""
    precision, value, by_first = 16 * math.exp(1.2 * x[0]), -(x[0] ** 2) / 2, -x[0]
    for i in range(1, x.size):
        gap = x[i] - i * x[0] ** 2
        value += 0.6 * x[0] - precision * gap**2 / 2
        by_first += 0.6 - 0.6 * precision * gap**2 + 2 * i * x[0] * precision * gap
        if gradient.size:
            gradient[i] = -precision * gap
    if gradient.size:
        gradient[0] = by_first
    return value


@kernel
def log_of_sds(x, gradient, unused):
    """Each exp(x) is half-normal."""
    for i in range(gradient.size):
        gradient[i] = 1 - math.exp(2 * x[i])
    return (x - np.exp(2 * x) / 2).sum()


@kernel
def beside_a_wall(x, gradient, unused):
    """A standard normal, cut off at x₀ = 0.3."""
    for i in range(gradient.size):
        gradient[i] = -x[i]
    return -(x**2).sum() / 2 if x[0] < 0.3 else -math.inf


@kernel
def record(rng, out, position):
    for i in range(out.size):
        out[i] = position[i]


def warmed_up(function, size, method="auto", conditional=False):
    density, position, rng = Density(function, 0.0), np.zeros(size), np.random.default_rng(1)
    step = AdaptiveStep(density, position, method, conditional=conditional)
    step.start(find_mode(density, position.copy(), rng), rng)
    chain = Chain([step], Recorder(record, position), rng, 1000, size)
    while chain.warmed < chain.warmup:
        chain.warm_up(1000)
    return step, chain


def assert_uniform(columns, least_ess):
    for share in (0.05, 0.5, 0.95):
        table = diagnostics.summarise((np.ascontiguousarray(columns.T)[:, None] < share).astype(float))
        assert table[:, 5].max() < math.sqrt(share * (1 - share) / least_ess)
        assert np.abs((table[:, 0] - share) / table[:, 5]).max() < 4


def assert_gradient_is_right(step, points):
    def density(position, gradient):
        return evaluate(step.sampler, position, position[:0] if gradient is None else gradient)

    for point in points:
        exact, differenced = np.zeros((2, point.size))
        density(point, exact)
        with_numerical_gradient(density)(point, differenced)
        assert exact == pytest.approx(differenced, rel=1e-4, abs=1e-4)


def test_a_ridge_that_narrows_is_drawn_by_independence_proposals():
    step, chain = warmed_up(narrowing_ridge, 3)
    assert step.method == "independence" and step.sampler.transport.ranks.any()
    x = chain.sample(40_000)[0]
    across = 4 * np.exp(0.6 * x[:, :1]) * (x[:, 1:] - x[:, :1] ** 2 * [1, 2])
    assert_uniform(stats.norm.cdf(np.column_stack([x[:, 0], across])), least_ess=8000)


def test_layers_with_widths_have_their_jacobian_gradient_and_inverse():
    step, _ = warmed_up(narrowing_ridge, 3)
    transport, (centre, sd) = step.sampler.transport, step.sampler.transport.frames[0]
    points = step.sampler.centre + 0.1 * np.random.default_rng(2).standard_normal((6, 3))
    points[:, transport.drivers[0]] = centre + sd * np.array([-6.2, -2.2, 0.1, 1.7, 4.2, 5.4])
    assert_gradient_is_right(step, points)

    def mapped(point):
        moved = point.copy()
        return moved, apply_map(transport, moved)

    for point in points:
        columns = [(mapped(point + h)[0] - mapped(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
        assert mapped(point)[1] == pytest.approx(np.linalg.slogdet(columns)[1], abs=1e-5)
        assert invert_map(transport, mapped(point)[0]) == pytest.approx(point, abs=1e-7)


@pytest.mark.parametrize("method", ["hamiltonian", "nuts"])
def test_skewed_margins_leave_the_target_unchanged(method):
    step, chain = warmed_up(log_of_sds, 4, method, conditional=True)
    assert step.sampler.margins.used[0] == 4
    assert_uniform(stats.halfnorm.cdf(np.exp(chain.sample(40_000)[0])), least_ess=8000)
    assert_gradient_is_right(step, np.random.default_rng(3).normal(-0.5, 1, (5, 4)))


def test_fitted_margins_take_out_skew_and_can_be_undone():
    rng, fitted = np.random.default_rng(4), margins.straight_margins(2)
    draws = np.column_stack([np.log(np.abs(rng.normal(size=2000))), rng.normal(size=2000)])
    margins.fit_margins(fitted, draws)
    gradients = rng.normal(size=draws.shape)
    rows = draws.copy(), gradients.copy()
    margins.straighten_rows(fitted, *rows)
    assert fitted.used[0] == 1 and abs(stats.skew(rows[0][:, 0])) < 0.25 < -stats.skew(draws[:, 0])
    margins.skew_rows(fitted, *rows)
    np.testing.assert_allclose(rows, (draws, gradients), atol=1e-9)


def test_a_wall_does_not_shrink_the_step_without_end():
    step, chain = warmed_up(beside_a_wall, 3, "nuts", conditional=True)
    assert step.sampler.tuning["target_acceptance"] > 0.9 and step.sampler.tuning["step_size"] > 0.02
    assert_uniform(stats.truncnorm(-np.inf, 0.3).cdf(chain.sample(20_000)[0][:, :1]), least_ess=1000)
