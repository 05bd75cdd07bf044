"""The filters of a declared life cycle, against enumeration, the lattice and plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import CONFIGS as LATTICE_CONFIGS
from calibrations.integrated import study
from calibrations.life_cycle import CONFIGS, flows
from scipy import signal, stats
from scipy.special import expit, logsumexp

from mcmc_engine.inference.calibration import gradient_error, sample_in_memory
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.hmm.stages.kalman import kalman_likelihood
from mcmc_engine.kernels.numerics.quantiles import count_quantiles
from mcmc_engine.models.integrated.filtering import filtered_kernels, kalman_filter
from tests.integrated.test_integrated_kernels import simulated
from tests.support import model_of

SIZE = 18  # states of each stage
STAY, LEAVE, ADULT, BORN, SPLIT, ARRIVE, INITIAL = 0.3, 0.4, 0.6, 0.7, 0.1, 0.5, (2.0, 3.0)
ADULTS, ALL = [3, 1, np.nan, 4, 0], [np.nan, 4.4, 6.1, np.nan, 2.5]


def small_cycle(**options):
    cycle = {
        "stages": ["young", "adult"],
        "rates": {"adult_survival": "logit"},
        "moves": flows(
            "chance",
            ("young", "young", STAY),
            ("adult", "adult", "adult_survival"),
            ("young", "adult", LEAVE),
        ),
        "births": flows("mean", ("adult", "young", BORN), ("adult", "adult", SPLIT)),
        "arrivals": [{"to": "adult", "mean": ARRIVE}],
        "counted": "adult",
        "series": {"adults": {"share": 0.8}, "all": ["young", "adult"]},
    }
    counts = pd.DataFrame(
        {"year": [*range(5)] * 2, "series": np.repeat(["adults", "all"], 5), "count": ADULTS + ALL}
    )
    return {
        "model": "integrated",
        "data": {"counts": counts.assign(se=np.repeat([np.nan, 1.2], 5))},
        "options": {"life_cycle": cycle, "standard_errors": "se", **options},
        "priors": {"initial_rate": [f"fixed({rate})" for rate in INITIAL]},
    }


def enumerated(adult):
    """The likelihood, and each year's posterior over (young, adult)."""
    n, pmf = np.arange(SIZE), stats.poisson.pmf
    young, adults = np.meshgrid(n, n, indexing="ij")
    staying = stats.binom.pmf(young, n[:, None, None], STAY)
    of_young = staying * stats.binom.pmf(adults, np.maximum(n[:, None, None] - young, 0), LEAVE / (1 - STAY))
    kept = [np.convolve(stats.binom.pmf(n, a, adult), pmf(n, SPLIT * a + ARRIVE))[:SIZE] for a in n]
    of_adults = pmf(n, BORN * n[:, None])[:, :, None] * np.array(kept)[:, None]
    step = signal.fftconvolve(of_young[:, None], of_adults[None], axes=(2, 3))[:, :, :SIZE, :SIZE]
    step = np.maximum(step, 0).reshape(SIZE**2, SIZE**2)
    seen = [
        np.nan_to_num(pmf(a, 0.8 * adults), nan=1)
        * np.nan_to_num(stats.norm.pdf(b, young + adults, 1.2), nan=1)
        for a, b in zip(ADULTS, ALL)
    ]
    forward, backward = (
        [(pmf(young, INITIAL[0]) * pmf(adults, INITIAL[1]) * seen[0]).ravel()],
        [np.ones(SIZE**2)],
    )
    for later, earlier in zip(seen[1:], seen[:0:-1]):
        forward.append(forward[-1] @ step * later.ravel())
        backward.insert(0, step @ (earlier.ravel() * backward[0]))
    likelihood = forward[-1].sum()
    return likelihood, (np.array(forward) * backward / likelihood).reshape(-1, SIZE, SIZE)


def offers(model, values, count, particles=4):
    """The logs of estimates of the counts' likelihood, and their paths."""
    kernels, rng = (
        filtered_kernels(model.demography, values, model.binding.rate_rows, []),
        np.random.default_rng(1),
    )
    kernels.exchange.tuning["particles"][0] = particles
    out = np.zeros((count, 1 + kernels.exchange.states.size))
    for row in out:
        kernels.exchange.offer(rng, row)
    return out[:, 0] + kernels.likelihood(values), out[:, 1:]


@pytest.mark.parametrize("particles", [1, 5])
def test_the_estimate_and_its_paths_equal_enumeration(particles):
    model, count = model_of(small_cycle()), 40_000
    values = model.parameters.values_from(
        {"adult_survival_coef": stats.logistic.ppf(ADULT), "initial_rate": INITIAL}
    )
    (likelihood, posterior), (logs, paths) = enumerated(ADULT), offers(model, values, count, particles)
    weights, stages = np.exp(logs) / likelihood, paths[:, :10].reshape(count, 2, 5)
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(count) < 0.03
    for stage, year, cut in itertools.product(range(2), range(5), (0, 2, 4)):
        terms = weights * (stages[:, stage, year] <= cut)
        exact = posterior[year].sum(axis=1 - stage)[: cut + 1].sum()
        assert abs(terms.mean() - exact) < 4.5 * terms.std() / np.sqrt(count) + 1e-4
    stay, leave, survive, born, split, arrive = paths[:, 10:].reshape(count, 6, 4).transpose(1, 0, 2)
    assert np.array_equal(stages[:, :, 1:], np.stack([stay + born, leave + survive + split + arrive], axis=1))
    assert (stay + leave <= stages[:, 0, :-1]).all() and (survive <= stages[:, 1, :-1]).all()
    assert (
        arrive - (split + arrive) * ARRIVE / (ARRIVE + SPLIT * stages[:, 1, :-1])
    ).mean() == pytest.approx(0, abs=0.005)


def test_the_posterior_equals_enumeration():
    grid = np.linspace(-6, 4, 15)
    likelihoods, posteriors = zip(*(enumerated(expit(x)) for x in grid))
    weights = stats.norm.pdf(grid, 0, 1.5) * likelihoods
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    sampling = {"chains": 1, "warmup": 500, "draws": 40_000, "seed": 1}
    draws = sample_in_memory(model_of(small_cycle() | {"sampling": sampling}))
    logits = draws["adult_survival_coef"]
    assert [logits.mean(), logits.std()] == pytest.approx([mean, sd], abs=0.03)
    shares = (draws["abundance"][0, :, :, None] == np.arange(SIZE)).mean(axis=0)
    assert shares == pytest.approx(np.average(posteriors, axis=0, weights=weights).sum(axis=1), abs=0.015)


@pytest.mark.parametrize("name", ["owl", "lapwing", "heron", "late_breeding", "nests_and_pairs"])
def test_the_estimate_equals_the_lattice(name):
    model, values = simulated(LATTICE_CONFIGS[name]())
    exact = model.binding.usual_count_likelihood()(model.plan.filled(values).ravel())
    logs = offers(model, values, 4000)[0] - exact
    assert abs(logsumexp(logs) - np.log(logs.size)) < 4 * np.exp(logs).std() / np.sqrt(logs.size) < 0.04


def test_the_estimate_equals_the_lattice_under_density_dependence():
    config = study(
        formulas={"immigration": "~ (1 | year)"}, density_dependence=["productivity", "immigration"]
    )
    model, values = simulated(config)
    kernels, rng = model.kernels(values), np.random.default_rng(1)
    kernels.exchange.tuning["tries"][0] = 16
    out = np.zeros((6000, 1 + kernels.exchange.states.size))
    for row in out:
        kernels.exchange.offer(rng, row)
    exact = model.for_likelihood().kernels(values).likelihood(values)
    ratios = np.exp(out[:, 0] + kernels.likelihood(values) - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size) < 0.04


def test_the_kalman_filter_equals_a_dense_one():
    model = model_of(small_cycle(likelihood="kalman"))
    values = model.parameters.values_from(
        {"adult_survival_coef": stats.logistic.ppf(ADULT), "initial_rate": INITIAL}
    )
    moves, births = np.array([[STAY, 0], [LEAVE, ADULT]]), np.array([[0, BORN], [0, SPLIT]])
    mean, covariance, total, matrix = np.array(INITIAL), np.diag(INITIAL), 0.0, moves + births
    for adults, both in zip(ADULTS, ALL):
        for count, loading in ((adults, np.array([0, 0.8])), (both, np.ones(2))):
            if not np.isnan(count):
                variance = loading @ covariance @ loading + (1.2**2 if loading[0] else loading @ mean)
                total += stats.norm.logpdf(count, loading @ mean, np.sqrt(variance))
                gain = covariance @ loading / variance
                mean, covariance = (
                    mean + gain * (count - loading @ mean),
                    covariance - np.outer(gain, gain) * variance,
                )
        noise = np.diag(matrix @ mean + [0, ARRIVE]) - moves * mean @ moves.T
        mean, covariance = matrix @ mean + [0, ARRIVE], matrix @ covariance @ matrix.T + noise
    assert Density(kalman_likelihood, kalman_filter(model.demography))(values) == pytest.approx(
        total, abs=1e-10
    )


def every_operation():
    config = CONFIGS["two_sexes_tens"]()
    cycle = config["options"]["life_cycle"]
    cycle["rates"] = {"hazard": "log", "shift": "identity", "seen": "logit"}
    cycle["moves"][1]["chance"] = "exp(-hazard) * survival[1, male] ^ seen / (1 + shift ^ 2)"
    cycle["series"]["singing"] = {"counted": "male", "share": "seen", "observation": "lognormal"}
    priors = {f"{name}_coef": "normal(-0.5, 0.2)" for name in cycle["rates"]}
    return config | {
        "priors": config["priors"] | priors,
        "formulas": config["formulas"] | {"seen": "~ scale(year)"},
    }


@pytest.mark.parametrize(
    "config",
    [
        every_operation(),
        CONFIGS["crowded_tens"](),
        CONFIGS["harvest_thousands"](),
        study(
            300,
            formulas={"nest_success": "~ 1", "productivity": "~ (1 | year)"},
            counts_of="pairs",
            observation="normal",
        ),
        study(30, likelihood="kalman"),
    ],
)
def test_gradient_matches_finite_differences(config):
    model = simulated(config)[0]
    assert model.is_filtered and gradient_error(model, points=2, spread=0.1) < 1e-5


@pytest.mark.parametrize("family", ["poisson", "normal", "negative_binomial", "never_empty"])
def test_broods_equal_scipy(family):
    young, partial = np.array([1, 3, 1, 9, 3, 40, 2]), np.array([0, 0, 1, 1, 0, 1, 1]) > 0
    nests = np.ones(7) if family == "never_empty" else np.array([1, 1, 1, 2, 1, 3, 4])
    table = pd.DataFrame({"year": np.arange(7) // 2, "broods": nests, "young": young, "partial": partial})
    config = {
        "model": "integrated",
        "data": {"productivity": table},
        "options": {"minimum_broods": "partial"},
    }
    if family == "never_empty":
        config["formulas"] = {"nest_success": "~ 1"}
    else:
        config["options"]["brood_size"] = family
    model, mean = model_of(config), nests * np.exp(0.8)
    given = {"productivity_coef": 0.8, "brood_sd": 1.3, "brood_dispersion": 2.5, "nest_success_coef": 40}
    values = model.parameters.values_from(given)
    if family == "normal":
        law = stats.norm(mean, 1.3 * np.sqrt(nests))
        expected = np.where(partial, law.logsf(young), law.logpdf(young))
    else:
        law = (
            stats.nbinom(2.5 * nests, 2.5 / (2.5 + np.exp(0.8)))
            if "binomial" in family
            else stats.poisson(mean)
        )
        expected = np.where(partial, law.logsf(young - 1), law.logpmf(young))
        expected -= law.logsf(0) if family == "never_empty" else 0
    assert model.kernels(values).likelihood(values) == pytest.approx(expected.sum())
    assert model.pointwise(values, {})[-7:] == pytest.approx(expected)
    assert gradient_error(model) < 1e-5


def test_quantiles_equal_scipy():
    rng = np.random.default_rng(1)
    normals, sizes, chances = (
        rng.standard_normal(3000),
        np.round(10 ** rng.uniform(0, 6, 3000)),
        rng.beta(0.5, 0.5, 3000),
    )
    for trials, rates, law in [
        (sizes, chances, stats.binom(sizes, chances)),
        (-np.ones(3000), sizes * chances, stats.poisson(sizes * chances)),
    ]:
        found = np.zeros(3000)
        count_quantiles(normals, trials, rates, found)
        errors = np.abs(found - law.ppf(stats.norm.cdf(normals)))
        assert not errors[law.std() < 100].any() and errors.max() <= 1 and errors.mean() < 0.005
