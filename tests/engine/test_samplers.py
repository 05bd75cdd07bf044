"""Each move must leave its target unchanged. The targets here can be drawn from exactly."""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from mcmc_engine.analysis import diagnostics
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.samplers import state
from mcmc_engine.samplers.adaptation import METHODS, AdaptiveStep
from mcmc_engine.samplers.metric import whiten_rows
from mcmc_engine.samplers.modes import NoStartError, find_mode, with_numerical_gradient
from mcmc_engine.samplers.step_size import set_step_size
from mcmc_engine.samplers.sweep import Chain


class Twisted(NamedTuple):
    """u = mixing x. exp(u₀) is Gamma(shape), u₁ − curve u₀² is standard normal, and so is the rest of u."""

    mixing: np.ndarray
    shape: float
    curve: float
    position: np.ndarray


@kernel
def twisted_density(x, gradient, data):
    u = np.zeros(x.size)
    for i in range(x.size):
        for j in range(x.size):
            u[i] += data.mixing[i, j] * x[j]
    first = u[0]
    u[1] -= data.curve * first**2
    value = data.shape * first - np.exp(first)
    for i in range(1, x.size):
        value -= 0.5 * u[i] ** 2
    u[0] = np.exp(first) - data.shape - 2 * data.curve * first * u[1]
    for j in range(gradient.size):
        gradient[j] = 0.0
        for i in range(x.size):
            gradient[j] -= u[i] * data.mixing[i, j]
    return value


@kernel
def record_position(rng, out, data):
    for i in range(out.size):
        out[i] = data.position[i]


def twisted(size, curve=2.0, shape=4.0):
    rng = np.random.default_rng(size)
    mixing = (np.eye(size) + np.tril(rng.normal(0, 1 / size**0.5, (size, size)), -1)) * rng.lognormal(
        0, 1, size
    )
    return Twisted(mixing, shape, curve, np.zeros(size))


def started(data, method, **options):
    rng, density = np.random.default_rng(1), Density(twisted_density, data)
    step = AdaptiveStep(density, data.position, method, **options)
    step.start(find_mode(density, np.zeros(data.position.size), rng), rng)
    return step, Chain([step], Recorder(record_position, data), rng, 1000, data.position.size)


def largest_z_score(data, chain, draws):
    """Over the shares of draws below the exact 5%, 50% and 95% points of each independent coordinate."""
    while chain.warmed < chain.warmup:
        chain.warm_up(1000)
    u = chain.sample(draws)[0] @ data.mixing.T
    u[:, 1] -= data.curve * u[:, 0] ** 2
    uniform = np.column_stack([stats.gamma(data.shape).cdf(np.exp(u[:, 0])), stats.norm.cdf(u[:, 1:])])
    scores = []
    for share in (0.05, 0.5, 0.95):
        table = diagnostics.summarise((uniform.T[:, None] < share).astype(float))
        assert table[:, 5].max() < 0.03 * (share * (1 - share)) ** 0.5, "too few effective draws to tell"
        scores.append(np.abs(table[:, 0] - share) / table[:, 5])
    return np.max(scores)


@pytest.mark.parametrize("conditional", [False, True], ids=["mapped", "straight"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_draws_its_target(method, conditional):
    data = twisted(4, curve=0.3 if conditional else 2.0)
    step, chain = started(data, method, conditional=conditional)
    assert largest_z_score(data, chain, 100_000) < 4
    assert step.method == method
    assert (step.state["transport_used"][0] == 0) == conditional


@kernel
def funnel_density(x, gradient, data):
    """x₀ is normal with sd 2, and is the log variance of the rest."""
    precision, value, by_first = np.exp(-x[0]), -(x[0] ** 2) / 8, -x[0] / 4
    for i in range(1, x.size):
        value -= (x[0] + precision * x[i] ** 2) / 2
        by_first -= (1 - precision * x[i] ** 2) / 2
    for i in range(gradient.size):
        gradient[i] = -precision * x[i] if i else by_first
    return value


@pytest.mark.parametrize("method", ["hamiltonian", "nuts"])
def test_split_steps_reach_the_neck_of_a_funnel(method):
    data, rng = twisted(3), np.random.default_rng(1)
    step = AdaptiveStep(Density(funnel_density, data), data.position, method, conditional=True)
    set_step_size(step.sampler.tuning, 0.9)  # unstable for a third of the mass, unless split
    draws = Chain([step], Recorder(record_position, data), rng, 0, 3).sample(1_000_000)[0]
    normal = np.array([draws[:, 0] / 2, draws[:, 1] * np.exp(-draws[:, 0] / 2)])
    for share in (0.01, 0.1, 0.5, 0.9):
        table = diagnostics.summarise((normal[:, None] < stats.norm.ppf(share)).astype(float))
        assert table[:, 5].max() < 0.1 * share
        assert np.abs((table[:, 0] - share) / table[:, 5]).max() < 4


def test_a_wrong_density_fails_the_same_check():
    data = twisted(4)
    assert largest_z_score(data._replace(shape=4.1), started(data, "nuts")[1], 100_000) > 5


@pytest.mark.parametrize(("size", "method"), [(5, "independence"), (50, "hamiltonian"), (200, "hamiltonian")])
def test_warm_up_picks_a_method_for_the_dimension(size, method):
    data = twisted(size, curve=0.2, shape=20.0)
    step, chain = started(data, "auto")
    assert largest_z_score(data, chain, 6000) < 4.5
    assert step.method == method


@pytest.mark.parametrize("method", ["hamiltonian", "nuts"])
def test_steps_that_rotate_draw_a_skewed_target(method):
    data = twisted(45, curve=0.5)
    assert largest_z_score(data, started(data, method)[1], 15_000) < 4.5


@kernel
def normal_density(x, gradient, data):
    value = 0.0
    for i in range(x.size):
        value -= x[i] ** 2 / 2
    for i in range(gradient.size):
        gradient[i] = -x[i]
    return value


def test_a_normal_of_any_dimension_takes_few_steps():
    data, rng = twisted(2)._replace(position=np.zeros(5000)), np.random.default_rng(1)
    density = Density(normal_density, data)
    step = AdaptiveStep(density, data.position, "nuts")
    step.start(find_mode(density, np.zeros(5000), rng), rng)
    chain = Chain([step], Recorder(record_position, data), rng, 200, 5000)
    while chain.warmed < chain.warmup:
        chain.warm_up(200)
    assert chain.sample(100)[0].var() == pytest.approx(1, abs=0.02)
    assert step.statistics["n_steps"] <= 7


def test_mapped_gradient_matches_finite_differences():
    step, _ = started(twisted(4), "nuts")
    exact, differenced = np.zeros((2, 4))

    def density(position, gradient):
        return state.evaluate(step.sampler, position, exact[:0] if gradient is None else gradient)

    driver, (centre, sd) = step.state["transport_drivers"][0], step.state["transport_frames"][0]
    for t in (-7.0, -2.2, 0.1, 3.3, 5.2):
        position = step.state["centre"].copy()
        position[driver] = centre + t * sd
        density(position, exact)
        with_numerical_gradient(density)(position, differenced)
        assert exact == pytest.approx(differenced, rel=1e-5, abs=1e-5)


def test_peak_of_a_badly_scaled_normal():
    rng = np.random.default_rng(1)
    factor = np.linalg.qr(rng.normal(size=(6, 6)))[0] * np.geomspace(1e-4, 1, 6)
    mean, precision = rng.normal(size=6), np.linalg.inv(factor @ factor.T)

    def density(position, gradient):
        if gradient is not None:
            gradient[:] = precision @ (mean - position)
        return -0.5 * (position - mean) @ precision @ (position - mean)

    mode = find_mode(density, np.zeros(6), rng)
    assert mode.log_density > -0.01
    assert np.linalg.svd(whiten_rows(mode.metric, factor.T))[1] == pytest.approx(1, abs=0.03)


def test_a_start_is_retried_and_then_given_up():
    def beyond(edge):
        def density(position, gradient):
            gradient[:] = 3 - position
            return -0.5 * (position[0] - 3) ** 2 if position[0] > edge else -np.inf

        return density

    assert find_mode(beyond(1), np.zeros(1), np.random.default_rng(1)).position == pytest.approx(3, abs=0.02)
    with pytest.raises(NoStartError):
        find_mode(beyond(100), np.zeros(1), np.random.default_rng(1))
