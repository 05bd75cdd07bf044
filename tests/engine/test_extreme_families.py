"""The likelihoods of protocols, marked animals, populations and grids, against mpmath at extreme predictors.

A false mode needs a likelihood that is too high. So where 1 − p rounds away beyond a logit of 37, and makes
data that were all but impossible wholly so, a kernel may be lower than the truth, but never higher.
"""

import functools
import itertools
import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from calibrations.spatiotemporal import survey
from captures.test_capture_likelihoods import enumerated
from engine.test_extreme_predictors import (
    assert_close,
    binomial_mass,
    expit,
    given_first_period,
    likelihood_of,
    poisson_mass,
)
from integrated.test_life_cycle_kernels import offers
from mpmath import exp, factorial, log, mpf
from support import model_of

from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.spatiotemporal.joint_counts import Counts, plain_counts

LOGITS = (-40.0, -20.0, 20.0, 40.0)
LOW = (-40.0, -20.0)


def extremes(usual, most=2, **own):
    """The usual values, with up to `most` of them at an extreme."""
    for count in range(most + 1):
        for names in itertools.combinations(usual, count):
            for values in itertools.product(*(own.get(name, LOGITS) for name in names)):
                yield usual | dict(zip(names, values))


def assert_never_higher(got, exact, draw):
    if max(np.max(value) for value in draw.values()) < 37:
        assert_close(got, exact, draw)
    else:
        assert got < max(float(exact) + 1e-5, -600), draw


def negative_binomial_mass(n, mean, size):
    return mpmath.rf(size, n) / factorial(n) * (mean / (mean + size)) ** n * (1 + mean / size) ** -size


def removal_cells(draw):
    p = expit(draw["detection_coef"])
    return [p * (1 - p) ** j for j in range(3)]


def timed_cells(draw):
    missed = 1 - expit(draw["detection_coef"])
    return [missed**start - missed**end for start, end in itertools.pairwise([0, 3, 5, 10])]


def observer_cells(draw):
    p = expit(draw["detection_coef"])
    return [p * (1 - p), p * (1 - p), p * p]


def band_cells(transect, key):
    """Over three bands of width 1. Each function is an antiderivative of g(r), or of r g(r)."""

    @functools.cache
    def cells(log_scale, log_shape):
        scale, power = exp(log_scale), 1 if transect == "line" else 2
        if key == "hazard_rate":
            shape = exp(log_shape)

            def area(r):
                gamma = mpmath.gammainc(-power / shape, (r / scale) ** -shape) if r else 0
                return mpf(r) ** power / power - scale**power / shape * gamma
        else:
            steep = 2 if key == "half_normal" else 1
            unit = scale * mpmath.sqrt(steep)

            def area(r):
                return -(unit**power) / steep * mpmath.gammainc(mpf(power) / steep, (r / unit) ** steep)

        return [power * (area(r + 1) - area(r)) / 3**power for r in range(3)]

    return lambda draw: cells(draw["distance_scale_coef"], draw.get("distance_shape_coef"))


PROTOCOLS = {
    "removal": ({"removal": {"passes": 3}}, "pass", removal_cells),
    "timed": ({"removal": {"intervals": [3, 2, 5]}}, "pass", timed_cells),
    "observers": ({"double_observer": "independent"}, "seen_by", observer_cells),
} | {
    f"{key} {transect}": (
        {"distance": {"transect": transect, "breaks": [0, 1, 2, 3], "key": key}},
        "band",
        band_cells(transect, key),
    )
    for transect, key in [
        *itertools.product(["line", "point"], ["half_normal", "exponential"]),
        ("line", "hazard_rate"),
    ]
}


@pytest.mark.parametrize("size", [None, 1.5], ids=["poisson", "negative_binomial"])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_protocols(name, size):
    """The total recorded has the mixture's distribution, and its cells are multinomial."""
    options, column, cells_at = PROTOCOLS[name]
    options = options | {"mixture": "negative_binomial" if size else "poisson"}
    labels = ["1", "2", "both"] if column == "seen_by" else [1, 2, 3]
    usual = {"abundance_coef": 1.0, "distance_scale_coef" if column == "band" else "detection_coef": 0.3}
    usual |= {"distance_shape_coef": 0.9} if "hazard" in name else {}
    # With all in the first cell, a detection function that is a spike is as good as any.
    for counts in ([3, 1, 2], [4, 0, 0]):
        table = pd.DataFrame({"site": 1, column: labels, "count": counts})
        likelihood = likelihood_of({"model": "nmixture", "data": {"counts": table}, "options": options})
        for draw in extremes(usual, distance_scale_coef=(-20.0, -4.0, 20.0), distance_shape_coef=(-3.0, 2.0)):
            with mpmath.workdps(200 if "hazard" not in name else 90):
                cells, total = cells_at(draw), sum(counts)
                mean = exp(draw["abundance_coef"]) * sum(cells)
                exact = negative_binomial_mass(total, mean, mpf(size)) if size else poisson_mass(total, mean)
                for cell, count in zip(cells, counts):
                    exact *= (cell / sum(cells)) ** count / factorial(count)
                exact = log(exact * factorial(total))
            assert_close(likelihood(draw | {"dispersion": size}), exact, (counts, draw))


@pytest.mark.parametrize("states", ["1", "AB"])
def test_recaptures_and_recoveries(states):
    a, b = states[0], states[-1]
    animals = [(f"{a}0{b}", "000"), (f"{b}00", "010"), (f"0{a}{a}", "000"), (f"{a}00", "000")]
    table = pd.DataFrame({"history": ["".join(map(str.__add__, *animal)) for animal in animals]})
    options = {"intervals": [1, 0.5, 2]} | ({"states": list(states)} if a != b else {})
    formulas = {"survival": "~ 1", "recapture": "~ 1", "reporting": "~ 1"}
    formulas |= {"transition": "~ 1"} if a != b else {}
    config = {"model": "cjs", "data": {"histories": table}, "formulas": formulas, "options": options}
    likelihood = likelihood_of(config)
    for draw in extremes({f"{rate}_coef": 0.4 for rate in formulas}):
        survival, recapture, reporting, *moving = map(expit, draw.values())
        move = moving[0] if moving else 0
        rates = (
            lambda t, state, chance=survival: chance ** mpf(options["intervals"][t]),
            lambda t, state, to, chance=move: chance if state != to else 1 - chance,
            lambda t, state, chance=recapture: chance,
            lambda t, state, chance=reporting: chance,
        )
        exact = sum(log(enumerated(live + ".", dead, False, states, *rates)) for live, dead in animals)
        assert_close(likelihood(draw), exact, draw)


HISTORIES = ["1010", "0110", "0001", "1000"]


def test_jolly_seber():
    config = {"model": "jolly_seber", "data": {"histories": pd.DataFrame({"history": HISTORIES})}}
    likelihood = likelihood_of(config | {"formulas": {"entry": "~ 1"}})

    def chance_of(history, survival, p, odds):
        total = 0
        for born, last in itertools.combinations_with_replacement(range(4), 2):
            if "1" not in history[:born] + history[last + 1 :]:
                life = (odds if born else 1) / (1 + 3 * odds) * survival ** (last - born)
                caught = history.count("1")
                total += (
                    life * (1 - survival * (last < 3)) * p**caught * (1 - p) ** (last + 1 - born - caught)
                )
        return total

    for draw in extremes({"survival_coef": 0.8, "detection_coef": -0.2, "entry_coef": -0.5}):
        rates = expit(draw["survival_coef"]), expit(draw["detection_coef"]), exp(draw["entry_coef"])
        exact = sum(log(chance_of(each, *rates) / (1 - chance_of("0000", *rates))) for each in HISTORIES)
        assert_close(likelihood(draw), exact, draw)


@pytest.mark.parametrize("histories", [HISTORIES, ["1000", "0010"]], ids=["recaptures", "none"])
def test_closed_captures(histories):
    """Without recaptures, the likelihood rises to a limit as detection falls to 0."""
    config = {"model": "closed_captures", "data": {"histories": pd.DataFrame({"history": histories})}}
    likelihood = likelihood_of(config | {"options": {"mixture_classes": 2}})
    usual = {"detection_coef": -0.2, "class_gap": 1.0, "class_split": 0.3}
    for draw in extremes(usual, class_gap=(1e-12, 20.0, 60.0), class_split=(1e-15, 1 - 1e-12)):
        split = mpf(draw["class_split"])
        chances = expit(draw["detection_coef"]), expit(mpf(draw["detection_coef"]) + draw["class_gap"])
        masses = [
            mpmath.fdot([split, 1 - split], [p**caught * (1 - p) ** (4 - caught) for p in chances])
            for caught in range(5)
        ]
        exact = sum(log(masses[history.count("1")] / (1 - masses[0])) for history in histories)
        assert_close(likelihood(draw), exact, draw)


def test_the_robust_design_with_two_rates_at_an_extreme():
    histories = ["110010", "101100", "001001", "100000"]
    options = {"occasions": [2, 2, 2], "conditioning": "first_capture"}
    data = {"histories": pd.DataFrame({"history": histories})}
    likelihood = likelihood_of({"model": "robust_design", "data": data, "options": options})
    usual = {"survival_coef": 1.0, "emigration_coef": -1.0, "staying_away_coef": 0.2, "detection_coef": 0.3}
    for draw in extremes(usual):
        exact = sum(given_first_period(history, *map(expit, draw.values())) for history in histories)
        assert_never_higher(likelihood(draw), exact, draw)


@functools.cache
def survivors(n, survival):
    return [binomial_mass(s, n, survival) for s in range(n + 1)]


@functools.cache
def newcomers(mean, size):
    return [poisson_mass(k, mean) for k in range(size)]


def step_forward(masses, survival, arrivals):
    """Binomial survivors plus Poisson arrivals, whose mean may depend on the number before."""
    size, after = len(masses), [0] * len(masses)
    for n, mass in enumerate(masses):
        if mass:
            stay, come = survivors(n, survival), newcomers(arrivals(n), size)
            for k in range(size):
                after[k] += mass * mpmath.fdot(stay[: k + 1], come[k::-1])
    return after


def test_known_fates():
    """A complete first count of 2 fixes N, so only a constant depends on its prior."""
    counts = {"count": [2, 1, 2], "newly_marked": [2, 0, 0], "fixed_detection": [1, None, None]}
    fates = {"animal": list("aaabbb"), "period": [1, 2, 3] * 2, "alive": [1, 1, 1, 1, None, 0]}
    data = {"counts": {"site": 1, "period": [1, 2, 3], **counts}, "fates": {"site": 1, **fates}}
    data = {name: pd.DataFrame(columns) for name, columns in data.items()}
    likelihood, constant = likelihood_of({"model": "known_fate_nmixture", "data": data}), None
    usual = {"survival_coef": 0.7, "recruitment_coef": -0.5, "detection_coef": 0.3}
    for draw in extremes(usual, recruitment_coef=LOW):
        survival, p = expit(draw["survival_coef"]), expit(draw["detection_coef"])
        masses, recruits = [int(n == 2) for n in range(15)], exp(draw["recruitment_coef"])
        for count in counts["count"][1:]:
            masses = step_forward(masses, survival, lambda n, mean=recruits: mean)
            masses = [mass * binomial_mass(count, n, p) for n, mass in enumerate(masses)]
        exact = log(sum(masses) * survival**2 * (1 - survival**2))
        constant = likelihood(draw) - exact if constant is None else constant
        assert_never_higher(likelihood(draw), exact + constant, draw)


@pytest.mark.parametrize(("table", "rate"), [("recaptures", "recapture"), ("recoveries", "reporting")])
def test_the_m_arrays_and_nests_of_an_integrated_model(table, rate):
    marks = pd.DataFrame({"year": [1, 2], "age": 1, "released": [5, 4], "2": [2, 0], "3": [1, 2]})
    nests = pd.DataFrame({"year": [1, 2], "broods": [3, 2], "young": [5, 0]})
    formulas = dict.fromkeys(["survival", rate, "productivity"], "~ 1")
    config = {"model": "integrated", "data": {table: marks, "productivity": nests}, "formulas": formulas}
    likelihood, constant = likelihood_of(config), None
    for draw in extremes({f"{name}_coef": 0.3 for name in formulas}):
        survival, p, young = (
            expit(draw["survival_coef"]),
            expit(draw[f"{rate}_coef"]),
            draw["productivity_coef"],
        )
        soon = survival * p if rate == "recapture" else (1 - survival) * p
        later = soon * survival * (1 - p * (rate == "recapture"))
        exact = log(soon**4 * later * (1 - soon - later) ** 2 * (1 - soon) ** 2) + 5 * young - 5 * exp(young)
        constant = likelihood(draw) - exact if constant is None else constant
        if young == 40:
            assert_close(likelihood(draw), exact, draw)
        else:
            assert_never_higher(likelihood(draw), exact + constant, draw)


COUNTS = [2, 1, 2]
POPULATION = {"survival_coef": 0.3, "productivity_coef": -0.2, "initial_rate": 1.5}


def population_counts(draw):
    survival, young = expit(draw["survival_coef"]), exp(draw["productivity_coef"])
    masses = [poisson_mass(n, mpf(draw["initial_rate"])) for n in range(18)]
    for t, count in enumerate(COUNTS):
        masses = step_forward(masses, survival, lambda n: n * young / 2 * survival) if t else masses
        masses = [mass * poisson_mass(count, n) for n, mass in enumerate(masses)]
    return log(sum(masses))


def population(**options):
    table = pd.DataFrame({"year": range(3), "count": COUNTS})
    formulas = {"survival": "~ 1", "productivity": "~ 1"}
    return {"model": "integrated", "data": {"counts": table}, "formulas": formulas, "options": options}


def test_the_counts_of_an_integrated_model():
    likelihood = likelihood_of(population())
    for draw in extremes(POPULATION, productivity_coef=LOW, initial_rate=(1e-17,)):
        assert_never_higher(likelihood(draw), population_counts(draw), draw)


def test_the_estimate_of_a_declared_life_cycle():
    """It is unbiased, so its mean may fall short where it seldom finds the paths, but not be too high."""
    flow = {"from": "adult", "to": "adult"}
    cycle = {
        "stages": ["adult"],
        "moves": [flow | {"chance": "survival"}],
        "births": [flow | {"mean": "productivity / 2 * survival"}],
        "counted": "adult",
    }
    model = model_of(population(life_cycle=cycle))
    for draw in extremes(POPULATION, 1, productivity_coef=LOW, initial_rate=(1e-17,)):
        logs = offers(model, model.parameters.values_from(draw), 2000)[0]
        got, exact = np.logaddexp.reduce(logs) - np.log(logs.size), float(population_counts(draw))
        assert got < exact + 0.15, draw
        assert got > exact - 0.15 or exact < -15, draw


@pytest.mark.parametrize("size", [None, 1e-12, 2.0, 9e7, 1e15])
def test_transects_under_the_general_sampler(size):
    counts = np.array([0.0, 1.0, 300.0])
    constant = -sum(math.lgamma(count + 1) for count in counts)
    data = Counts(np.zeros(3, np.int64), counts, np.ones(3), 1 if size else -1, constant)
    likelihood = Density(plain_counts, data)
    for level in (*LOGITS, 1.0):
        masses = (
            negative_binomial_mass(int(n), exp(level), mpf(size))
            if size
            else poisson_mass(int(n), exp(level))
            for n in counts
        )
        assert_close(likelihood(np.array([level, size or 0.0])), sum(map(log, masses)), level)


def grid_sampler(process, fraction):
    tables = survey(4, (1, 2, 3))
    tables["counts"] = tables["counts"].assign(count=3, fraction=fraction)
    model = model_of({"model": "spatiotemporal", "data": tables, "options": {"process": process}})
    sampler = model.sampler(np.zeros(model.parameters.size))
    sampler.start(np.random.default_rng(1))
    return sampler


def test_transects_under_the_sweeps():
    """Only one site's noise changes, which leaves the priors in this density as they were."""
    sampler = grid_sampler("additive", 0.3)
    usual, expected = sampler.likelihood(sampler.point), mpf(sampler.sites.expected[0])
    for change in LOGITS:
        point = sampler.point.copy()
        point[sampler.places.noise] += change
        exact = sampler.sites.counts[0] * change - expected * (exp(change) - 1)
        assert_close(sampler.likelihood(point) - usual, exact, change)


@pytest.mark.parametrize("fraction", [1e-3, 1e-9, 1e-14, 1e-17])
def test_a_vast_closed_population_that_is_hardly_seen(fraction):
    """Only N changes. Its continuous stand-in has the prior density 1 in its logarithm, but for rounding."""
    sampler, heights = grid_sampler("ideal_free", fraction), []
    for size in np.array([2.0, 3.1, 4.7]) * 16 / fraction:
        sampler.set_population(size)
        got, n = sampler.likelihood(sampler.point), mpf(sampler.model.population.of(sampler.values)[0])
        seen = zip(sampler.data.totals.astype(int).tolist(), map(mpf, sampler.data.seen))
        exact = sum(log(mpmath.ff(n, total)) + (n - total) * log(1 - share) for total, share in seen)
        heights.append(float(got - exact))
    assert np.ptp(heights) < 1e-4
