"""The counts' likelihood and paths against a plain computation on every class."""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import CONFIGS, study
from scipy import stats
from scipy.special import expit, logit

from mcmc_engine.inference.calibration import gradient_error
from mcmc_engine.inference.target import Target
from tests.support import model_of


def counts_only(counts, formulas=None, **options):
    table = pd.DataFrame({"year": range(len(counts)), "count": counts})
    return model_of(
        {"model": "integrated", "data": {"counts": table}, "formulas": formulas, "options": options}
    )


def at_values(model, **given):
    target = Target(model)
    target.values[:] = model.parameters.values_from(given)
    return target


def two_classes(counts, density, size, initial, born, young, adult):
    """The paper's forward pass on (yearlings, breeders). Return the log-likelihood and the last filter."""
    n, total = np.arange(size), 0.0
    mass = np.outer(*stats.poisson.pmf(n, np.array(initial)[:, None]))
    for t, count in enumerate(counts):
        if t:
            maturing = mass.T @ stats.binom.pmf(n, n[:, None], young)
            staying = stats.binom.pmf(n, n[:, None], adult)
            breeders = np.array([np.convolve(a, b)[:size] for a, b in zip(maturing, staying)])
            mass = stats.poisson.pmf(n, born(n)[:, None]).T @ breeders
        mass = mass * (1 if np.isnan(count) else density(count, n))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total, mass


@pytest.mark.parametrize(
    ("counts", "law", "young", "slope"),
    [
        ([3, 0, np.nan, 5, 2], "poisson", 0.8, 0),
        ([0, 0, 0], "poisson", 0.8, 0),
        ([250, 270, np.nan, 390, 240], "poisson", 0.5, 0),
        ([250.5, 270, 230, 280], "normal", 0.8, 0),
        ([250.5, 270, 230, 280], "lognormal", 0.5, -0.7),
    ],
)
def test_two_classes_equal_the_dense_computation(counts, law, young, slope):
    initial, sd = [counts[0] / 4 + 1, counts[0] + 1], {"normal": 25, "lognormal": 0.1}.get(law)
    crowding = {"density_dependence": "productivity", "density_reference": 250} if slope else {}
    model = counts_only(
        counts, {"survival": "~ 0 + age"}, breeding_age=2, age_classes=3, observation=law, **crowding
    )
    logits = stats.logistic.ppf([0.4, young, 0.8])
    target = at_values(
        model,
        survival_coef=logits,
        productivity_coef=0.3,
        initial_rate=initial,
        observation_sd=sd,
        density_coef=slope,
    )
    density = {
        "poisson": stats.poisson.pmf,
        "normal": lambda y, n: stats.norm.pdf(y, n, sd),
        "lognormal": lambda y, n: stats.lognorm.pdf(y, sd, scale=n + 1e-9),
    }[law]
    expected, last = two_classes(
        counts, density, 600, initial, lambda n: n * np.exp(0.3 + slope * (n / 250 - 1)) * 0.2, young, 0.8
    )
    assert target.kernels.likelihood(target.values) == pytest.approx(expected, abs=1e-5)
    rng = np.random.default_rng(1)
    draws = [target.draw_states(rng) for _ in range(600)]
    for margin, drawn in [
        (last.sum(axis=0), np.array([draw["abundance"][-1] for draw in draws])),
        (last.sum(axis=1), np.array([draw["prebreeders"][0, -1] for draw in draws])),
    ]:
        ranks = np.cumsum(margin)[drawn] - rng.random(drawn.size) * margin[drawn]
        assert stats.kstest(ranks, "uniform").pvalue > 0.001
        if counts[0] > 100:
            assert np.unique(drawn % 7).size == 7 and np.unique(drawn).size > 40


def one_class(counts, initial, survival, arrivals, visible=1):
    n = np.arange(450)
    pairs = zip(stats.binom.pmf(n, n[:, None], survival), stats.poisson.pmf(n, arrivals(n)[:, None]))
    step, mass = np.array([np.convolve(a, b)[: n.size] for a, b in pairs]), stats.poisson.pmf(n, initial)
    for t, count in enumerate(counts):
        mass = (mass @ step if t else mass) * (
            1 if np.isnan(count) else stats.poisson.pmf(count, visible * n)
        )
    return np.log(mass.sum()), mass / mass.sum()


@pytest.mark.parametrize(
    ("counts", "adult"),
    [
        ([10, 12, np.nan, 9, 15], 0.2),
        ([30, 36, np.nan, 27, 45], 1.0),  # the recurrence fails in some columns
        ([10, 12, np.nan, 9, 15], 2.5),
        ([10, 12, np.nan, 9, 15], 25.0),  # the chance that all die underflows
        ([55, 50, 2, 3, 40], 0.2),  # surprises, for the careful pass
        ([85, 80, 2, 3, 40], 0.2),  # and for the lattice
        ([80, 85, np.nan, np.nan, np.nan], 1.5),  # outgrows the small pass
        ([150, 180, np.nan, 135, 225], 0.2),
    ],
)
@pytest.mark.parametrize("immigration", ["per_capita", "number"])
def test_one_class_equals_the_dense_computation(counts, adult, immigration):
    formulas = {"survival": "~ 0 + age", "immigration": "~ 1"}
    model = counts_only(counts, formulas, immigration=immigration, sex_ratio=0.4)
    target = at_values(
        model, survival_coef=[-1, adult], productivity_coef=0.5, immigration_coef=-2, initial_rate=counts[0]
    )
    expected, last = one_class(
        counts,
        counts[0],
        expit(adult),
        lambda n: n * np.exp(0.5) * expit(-1) * 0.4 + np.exp(-2) * (n if immigration == "per_capita" else 1),
    )
    assert target.kernels.likelihood(target.values) == pytest.approx(expected, abs=1e-5)
    rng = np.random.default_rng(1)
    drawn = np.array([target.draw_states(rng)["abundance"][-1] for _ in range(300)])
    assert stats.kstest(np.cumsum(last)[drawn] - rng.random(300) * last[drawn], "uniform").pvalue > 0.001


@pytest.mark.parametrize("counts_of", ["females", "pairs"])
def test_nest_success_breeding_and_sex_ratio_equal_the_dense_computation(counts_of):
    counts, success, breeding, daughters, brood = [12, 15, 11, 14], 0.7, 0.8, 0.45, 3.0
    young, sexed = np.array([0, 3, 1, 4]), {"daughters": [0, 1, 1, 3], "sons": [0, 2, 0, 1]}
    data = {
        "counts": pd.DataFrame({"year": range(4), "count": counts}),
        "productivity": pd.DataFrame({"year": [0, 0, 1, 1], "young": young} | sexed),
        "breeding": pd.DataFrame({"year": [2], "females": 9, "bred": 7}),
    }
    config = {"model": "integrated", "data": data, "options": {"counts_of": counts_of}}
    target = at_values(
        model_of(config | {"formulas": {"nest_success": "~ 1", "survival": "~ 0 + age"}}),
        survival_coef=logit([0.4, 0.6]),
        productivity_coef=np.log(brood),
        nest_success_coef=logit(success),
        breeding_coef=logit(breeding),
        sex_ratio_coef=logit(daughters),
        initial_rate=15,
    )
    sizes = np.append(1 - success, success * stats.poisson.pmf(range(1, 40), brood) / -np.expm1(-brood))
    recruits = breeding * (sizes @ np.arange(40)) * daughters * 0.4
    expected = one_class(counts, 15, 0.6, lambda n: n * recruits, breeding if counts_of == "pairs" else 1)[0]
    expected += np.log(sizes[young]).sum() + stats.binom.logpmf(7, 9, breeding)
    expected += stats.binom.logpmf(sexed["daughters"], young, daughters).sum()
    assert target.kernels.likelihood(target.values) == pytest.approx(expected, abs=1e-5)


def test_breeding_at_three_equals_enumeration():
    counts, n, (s0, s1, s2, s3) = [1, 2, 0, 1, 2], np.arange(14), (0.4, 0.5, 0.6, 0.3)
    model = counts_only(counts, {"survival": "~ 0 + age"}, breeding_age=3, age_classes=4)
    logits = stats.logistic.ppf([s0, s1, s2, s3])
    target = at_values(model, survival_coef=logits, productivity_coef=1, initial_rate=[0.5, 0.7, 1.2])
    mass = np.einsum("a,b,c->abc", *stats.poisson.pmf(n, np.array([[0.5], [0.7], [1.2]])))
    one, two, adult = (stats.binom.pmf(n, n[:, None], s) for s in (s1, s2, s3))
    joined = np.array([[np.convolve(a, b)[: n.size] for b in adult] for a in two])
    born = stats.poisson.pmf(n, n[:, None] * np.e * s0 / 2)
    for t, count in enumerate(counts):
        if t:
            mass = np.einsum("abc,cx,ay,bcz->xyz", mass, born, one, joined, optimize=True)
        mass = mass * stats.poisson.pmf(count, n)
    assert target.kernels.likelihood(target.values) == pytest.approx(np.log(mass.sum()), abs=1e-5)


def simulated(config, seed=1):
    template, rng = model_of(config), np.random.default_rng(seed)
    values = template.parameters.values_from(template.draw_prior(rng))
    return model_of(config | {"data": config["data"] | template.simulate(values, rng).tables}), values


VARIANTS = {
    **{name: make() for name, make in CONFIGS.items()},
    "bins": study(600, breeding_age=2, observation="normal", bin_width=20),
    "kalman": study(
        600, formulas={"immigration": "~ 1"}, breeding_age=3, observation="lognormal", likelihood="kalman"
    ),
    "crowded_classes": study(300, length=4, breeding_age=2, density_dependence=["survival", "productivity"]),
    "many_pairs": study(300, formulas={"nest_success": "~ 1", "immigration": "~ 1"}, counts_of="pairs"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_gradient_matches_finite_differences(name):
    assert gradient_error(simulated(VARIANTS[name])[0], points=1, spread=0.1) < 1e-4


def test_the_estimate_is_unbiased():
    model, values = simulated(CONFIGS["lapwing"]())
    kernels, rng = model.kernels(values), np.random.default_rng(1)
    exact = kernels.likelihood(values)
    kernels.may_estimate[0] = 1
    ratios = np.exp(
        [kernels.likelihood(values * rng.normal(1, 1e-6, values.size)) - exact for _ in range(20000)]
    )
    assert 0.02 < ratios.std() < 1
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(ratios.size)


@pytest.mark.parametrize("option", [{"bin_width": 5}, {"bin_width": 10}, {"likelihood": "kalman"}])
def test_approximations_are_near_the_exact_likelihood(option):
    given = {
        "survival_coef": [0, 1.4],
        "productivity_coef": 0,
        "initial_rate": [250, 1000],
        "observation_sd": 80,
    }
    found = []
    for options in ({}, option):
        model = counts_only([1000, 1100, 950, 1050], breeding_age=2, observation="normal", **options)
        target = at_values(model, **given)
        found.append(target.kernels.likelihood(target.values))
    assert 1e-6 < abs(found[0] - found[1]) < 0.03


@pytest.mark.parametrize("name", ["owl", "histories", "lapwing", "heron", "nests_and_pairs"])
def test_pointwise_terms_add_up_and_leave_one_count_out(name):
    model, values = simulated(CONFIGS[name]())
    counts, units, rng = model.study.tables["counts"].to_frame(), model.units(), np.random.default_rng(1)
    counts.loc[1, "count"] = ""
    without = Target(model_of(CONFIGS[name]() | {"data": model.study.config.data | {"counts": counts}}))
    without.values[:] = values
    terms = np.array([model.pointwise(values, without.draw_states(rng)) for _ in range(400)])
    is_count = np.array([label.startswith("count") for label in units.labels])
    whole = model.kernels(values).likelihood(values)
    alone = model.binding.usual_count_likelihood()(model.plan.filled(values).ravel())
    assert (terms[0] * units.weights)[~is_count].sum() + alone == pytest.approx(whole, abs=1e-6)
    # Over paths drawn without a count, its density averages to the ratio of the two likelihoods.
    ratios = np.exp(terms[:, is_count][:, 1] - whole + without.kernels.likelihood(values))
    if model.binding.is_small:
        assert ratios == pytest.approx(1, abs=1e-3)
    else:
        assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20 < 0.3


def test_histories_equal_the_sum_over_times_of_death():
    histories = ["".join(digits) for digits in itertools.product("01", repeat=4)][1:]
    table = pd.DataFrame({"history": histories, "age": np.arange(15) % 2, "frequency": np.arange(1, 16)})
    config = {"model": "integrated", "data": {"histories": table}, "options": {"first_history_year": 2001}}
    model = model_of(config | {"formulas": {"recapture": "~ 0 + C(year)"}})
    target = at_values(model, survival_coef=[-0.5, 1], recapture_coef=[0.1, 0.5, -0.4])
    caught, chances = [0, *expit([0.1, 0.5, -0.4])], defaultdict(float)
    for history, age, _ in table.to_numpy():
        first = history.index("1")
        survival = [expit(-0.5 + (age + t > first)) for t in range(3)] + [0]
        for last in range(history.rindex("1"), 4):
            seen = [caught[t] if history[t] == "1" else 1 - caught[t] for t in range(first + 1, last + 1)]
            chances[history] += np.prod(survival[first:last]) * (1 - survival[last]) * np.prod(seen)
    assert target.kernels.likelihood(target.values) == pytest.approx(
        table.frequency @ np.log(list(chances.values()))
    )


def test_nests_give_the_same_likelihood_by_row_and_in_total():
    young, given = np.array([0, 3, 1, 0, 4]), {"productivity_coef": 0.8, "nest_success_coef": 0.3}
    totals = {"year": [2001], "broods": 5, "successful": 3, "young": 8}
    found = []
    for table in ({"year": 2001, "young": young}, totals):
        config = {"model": "integrated", "data": {"productivity": pd.DataFrame(table)}}
        target = at_values(model_of(config | {"formulas": {"nest_success": "~ 1"}}), **given)
        found.append(target.kernels.likelihood(target.values))
    brood = stats.poisson.pmf(np.arange(9), np.exp(0.8)) / -np.expm1(-np.exp(0.8))
    brood[0] = 0
    by_row = np.where(young > 0, expit(0.3) * brood[young], expit(-0.3)).prod()
    in_total = stats.binom.pmf(3, 5, expit(0.3)) * np.convolve(np.convolve(brood, brood), brood)[8]
    assert found == pytest.approx(np.log([by_row, in_total]))
