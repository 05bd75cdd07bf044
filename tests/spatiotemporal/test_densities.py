"""The samplers' densities and maps, against dense algebra, brute force and finite differences."""

import numpy as np
import pytest
from calibrations.spatiotemporal import SWEEPS, config
from scipy import integrate, linalg, stats
from support import model_of

from mcmc_engine.kernels.compiler.jit import kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.normals import fill_normal
from mcmc_engine.kernels.spatiotemporal.effects import (
    fit_effect_map,
    new_effect_map,
    set_effects,
    standardise_effects,
)
from mcmc_engine.models.spatiotemporal.checks import log_poisson_lognormal
from mcmc_engine.samplers.langevin import move_noise


def started(study, counts=None, seed=1):
    rng = np.random.default_rng(seed)
    table = study["data"]["counts"]
    table["count"] = rng.poisson(counts or 3, len(table))
    model = model_of(study)
    sampler = model.sampler(np.zeros(model.parameters.size))
    sampler.start(rng)
    return model, sampler, rng


@pytest.mark.parametrize("name", SWEEPS)
def test_gradient_matches_finite_differences(name):
    study = SWEEPS[name]()
    if "population" in study["priors"]:
        # So large that rounding it is lost in the differences.
        study["priors"]["population"], study["data"]["counts"]["fraction"] = "lognormal(20, 1)", 1e-7
    _, sampler, rng = started(study)
    x, gradient = sampler.x + 0.1 * rng.standard_normal(sampler.x.size), np.zeros(sampler.x.size)
    sampler.excess(x, gradient)
    step = 0.02 if "population" in study["priors"] else 1e-5
    differences = [
        (sampler.excess(x + h) - sampler.excess(x - h)) / (2 * step) for h in step * np.eye(x.size)
    ]
    np.testing.assert_allclose(gradient, differences, atol=3e-3 if step > 1e-3 else 1e-5, rtol=1e-3)


def prior_covariance(model, temporal, spatial):
    """Of the sites' log intensities before their noise, with the RW2's as a pseudo-inverse."""
    t, s, positions = model.transects.site_time, model.transects.site_cell, model.timeline.positions
    differences, overlap = model.timeline.differences(), (model.grid.basis.T @ model.grid.basis)[np.ix_(s, s)]
    walk, line = (
        linalg.pinv(differences.T @ differences, atol=1e-9) / temporal,
        np.outer(positions, positions),
    )
    ice = model.regression.site_design[1]
    regression = 0.4**2 * (1 + np.outer(ice, ice))
    if model.has_moving_knots:
        return 1.8 + 0.3 * ice, regression + (1 + line / 10 + walk)[np.ix_(t, t)] * overlap
    return 1.8 + 0.3 * ice, regression + (0.15**2 * line + walk)[np.ix_(t, t)] + overlap / spatial


@pytest.mark.parametrize("name", ["additive", "process_convolution", "process_convolution_uneven"])
def test_the_map_gives_the_gaussian_posterior_and_evidence(name):
    model, sampler, _ = started(SWEEPS[name]())
    gaps = []
    for precisions in ([5.0, 2.0, 0.7], [0.6, 40.0, 3.0]):
        mean, covariance = prior_covariance(model, *precisions[1:])
        covariance += np.eye(mean.size) / precisions[0]
        marginal = covariance + np.diag(1 / sampler.weight)
        evidence = sampler.evidence(precisions)
        gaps.append(evidence - stats.multivariate_normal(mean, marginal).logpdf(sampler.target))
        images = []
        for x in np.vstack([np.zeros(sampler.x.size), np.eye(sampler.x.size)]):
            sampler.excess(x)
            images.append(sampler._latent(sampler.point))
        root, gain = np.array(images[1:]) - images[0], covariance @ np.linalg.inv(marginal)
        # The tolerance is for the pins at both ends, which the excess undoes.
        np.testing.assert_allclose(images[0], mean + gain @ (sampler.target - mean), atol=1e-3)
        np.testing.assert_allclose(root.T @ root, covariance - gain @ covariance, atol=1e-4)
    assert gaps[0] == pytest.approx(gaps[1], abs=2e-3)


@pytest.mark.parametrize("dispersal", ["gamma(5, 3)", "fixed(1000)"])
def test_movement_matches_the_dense_transition(dispersal):
    study = config("resource_selection", side=5)
    study["priors"]["dispersal_precision"] = dispersal
    model, sampler, rng = started(study)
    sampler.excess(x := sampler.x + 0.5 * rng.standard_normal(sampler.x.size))
    process, places = sampler.process, model.grid.places
    squares = ((places[:, None] - places) ** 2).sum(axis=2)
    noise = x[sampler.places.noise : sampler.places.sites].reshape(5, -1) / np.sqrt(sampler.parameters[0])
    noise[model.transects.site_time, model.transects.site_cell] = process.site_shocks
    for t, weights in list(enumerate(np.exp(model.regression.log_intensity(sampler.values))))[1:]:
        moves = weights[:, None] * np.exp(-sampler.parameters[4] * squares / 2) * (squares <= 2.3**2)
        expected = (
            moves / moves.sum(axis=0) @ process.means[t - 1]
            + sampler.head[sampler.places.levels + t - 1]
            + noise[t]
        )
        np.testing.assert_allclose(process.means[t], expected)


@kernel
def effects_of(mapping, precisions, standard, effects, recovered):
    log_jacobian = set_effects(mapping, precisions, at(standard, 0), at(effects, 0))
    standardise_effects(mapping, precisions, at(effects, 0), at(recovered, 0))
    return log_jacobian


def test_the_effect_map_gives_the_gaussian_posterior():
    """Also where the first precision has moved since the fit, and for a covariate in metres."""
    rng, mapping = np.random.default_rng(1), new_effect_map(9)
    slopes = rng.normal(size=(9, 6)) * np.array([*[1] * 8, 1e5])[:, None]
    information, linear = slopes @ slopes.T + np.diag([*[0] * 7, 1, 1e8]), slopes @ rng.normal(size=6)
    fit_effect_map(mapping, information, linear, [(4, 1), (3, 0)], np.array([2.0, 50.0]))
    precisions, standard = np.array([2.0, 0.3]), np.vstack([np.zeros(9), np.eye(9)])
    effects, recovered = np.zeros((2, 10, 9))
    log_jacobians = [effects_of(mapping, precisions, *rows) for rows in zip(standard, effects, recovered)]
    covariance = np.linalg.inv(information + np.diag([*[0.3] * 4, *[2.0] * 3, 0, 0]))
    root = effects[1:] - effects[0]
    np.testing.assert_allclose(effects[0], covariance @ linear, rtol=1e-6)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-6)
    np.testing.assert_allclose(log_jacobians, np.linalg.slogdet(covariance)[1] / 2)
    np.testing.assert_allclose(recovered, standard, atol=1e-8)


def test_uneven_walk_integrates_the_squared_second_derivative():
    timeline = model_of(config("additive", (1, 2, 5, 6, 8))).timeline
    t, differences = timeline.positions, timeline.differences()
    np.testing.assert_allclose(np.diff(t), np.array([1, 3, 1, 2]) / 1.5)
    np.testing.assert_allclose(differences @ (3 + 2 * t), 0, atol=1e-12)
    between_midpoints = (t[-1] + t[-2] - t[1] - t[0]) / 2
    assert ((differences @ t**2) ** 2).sum() == pytest.approx(4 * between_midpoints)
    np.testing.assert_allclose(
        model_of(config("additive")).timeline.differences(), np.diff(np.eye(5), 2, axis=0)
    )


@pytest.mark.parametrize("sd", [0.05, 0.5, 2.5])
def test_poisson_lognormal_matches_quadrature(sd):
    counts, means = np.array([0, 0, 1, 7, 300.0]), np.array([-6, 3, -2, 1.5, 5.5])
    grid = np.linspace(-30, 9, 400_001)[:, None]
    terms = stats.poisson.pmf(counts, np.exp(grid)) * stats.norm.pdf(grid, means, sd)
    expected = np.log(integrate.trapezoid(terms, grid, axis=0)) - stats.poisson.logpmf(counts, 1) - 1
    np.testing.assert_allclose(log_poisson_lognormal(counts, means, sd), expected, atol=1e-4)


def test_langevin_steps_reach_the_conditional():
    rng, size, grid = np.random.default_rng(1), 3000, np.linspace(-6, 6, 6000)
    noise, expected = np.zeros(size), np.full(size, 0.8)
    for _ in range(40):
        move_noise(rng, noise, 0.9, np.full(size, 3.0), expected, np.full(size, 2.0))
    below = np.cumsum(np.exp(3 * grid - 0.8 * np.exp(grid) - 0.45 * grid**2))
    assert stats.kstest(np.interp(noise, grid, below / below[-1]), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(expected, 0.8 * np.exp(noise))


@kernel
def normals(rng, out):
    fill_normal(rng, at(out, 0), out.size)


def test_bulk_normals_are_independent_and_standard():
    normals(np.random.default_rng(1), draws := np.zeros(400_001))
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert 8 < (np.abs(draws) > 4).sum() < 48
    for lag in (1, 2, 200_000):
        for power in (1, 2):
            assert abs(np.corrcoef(draws[lag:] ** power, draws[:-lag] ** power)[0, 1]) < 0.01
