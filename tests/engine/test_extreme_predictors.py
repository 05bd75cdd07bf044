"""Likelihoods at extreme values of each predictor, where rounding once made a false mode."""

import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
from mpmath import binomial, exp, factorial, log, mpf
from support import EXAMPLES, model_of

from mcmc_engine.inference.target import Target

mpmath.mp.dps = 80
COUNTS = np.array([[2, 0, 1], [0, 0, 0], [3, 3, 1]])
EXTREMES = (-40.0, -20.0, 20.0, 40.0)


def expit(x):
    return 1 / (1 + exp(-mpf(x)))


def binomial_mass(y, n, p):
    return binomial(n, y) * p**y * (1 - p) ** (n - y) if 0 <= y <= n else 0


def poisson_mass(n, rate):
    return exp(-rate) * rate**n / factorial(n)


def likelihood_of(config):
    model = model_of(config)
    likelihood = model.for_likelihood().kernels(np.zeros(model.parameters.size)).likelihood
    return lambda draw: likelihood(model.parameters.values_from(draw))


def assert_close(got, exact, place):
    """Where the data are impossible to double precision, it is enough that the kernel says so too."""
    if exact < -700 or (exact < -100 and got == -np.inf):
        assert got < -600, place
    else:
        assert got == pytest.approx(float(exact), rel=1e-6, abs=1e-6), place


def closed_site(counts, rate, p, dispersion=None, zero=0):
    """Π C(N, y) is a polynomial in N, so Newton's differences give its mean from the factorial moments."""
    degree, unseen = int(counts.sum()), (1 - p) ** len(counts)
    column, total = [mpmath.fprod(binomial(n, y) for y in counts.tolist()) for n in range(degree + 1)], 0
    for k in range(degree + 1):
        moment = (rate * unseen) ** k * exp(-rate * (1 - unseen))
        if dispersion:
            widened = 1 + rate * (1 - unseen) / dispersion
            moment = (
                mpmath.rf(dispersion, k) * (rate * unseen / dispersion) ** k / widened ** (dispersion + k)
            )
        total += column[0] / factorial(k) * moment
        column = [after - before for before, after in itertools.pairwise(column)]
    return (1 - zero) * total * (p / (1 - p)) ** degree + zero * (degree == 0)


@pytest.mark.parametrize(
    ("mixture", "extra"),
    [
        ("poisson", {}),
        ("zero_inflated_poisson", {"zero_inflation": 0.3}),
        *(("negative_binomial", {"dispersion": size}) for size in (1e-12, 2.0, 1e15)),
    ],
)
@pytest.mark.parametrize("counts", [COUNTS, COUNTS[:1] * 100], ids=["few", "hundreds"])
def test_closed_counts(mixture, extra, counts):
    site, visit = np.indices(counts.shape).reshape(2, -1)
    table = pd.DataFrame({"site": site, "visit": visit, "count": counts.ravel()})
    likelihood = likelihood_of(
        {"model": "nmixture", "data": {"counts": table}, "options": {"mixture": mixture}}
    )
    level = float(np.log(counts.mean()))
    points = [(level + 40, -40), (level + 25, -25), (level, 20), (-40, 0), (level, -40), (5, 40), (40, 0)]
    for abundance, detection in points if counts.max() < 10 else points[:2]:
        with mpmath.workdps(400):
            shape = mpf(extra.get("dispersion", 0)), mpf(extra.get("zero_inflation", 0))
            exact = sum(log(closed_site(row, exp(abundance), expit(detection), *shape)) for row in counts)
        got = likelihood({"abundance_coef": abundance, "detection_coef": detection, **extra})
        assert_close(got, exact, (abundance, detection))


def series(counts, first, step, p, most=22):
    """The forward algorithm over N, for one count in each period."""
    forward = [first(n) for n in range(most)]
    steps = [[step(before, n) for before in range(most)] for n in range(most)]
    for t, count in enumerate(counts.tolist()):
        forward = [mpmath.fdot(row, forward) for row in steps] if t else forward
        forward = [mass * binomial_mass(count, n, p) for n, mass in enumerate(forward)]
    return log(sum(forward))


def one_at_a_time(usual, extremes):
    return [usual | {name: value} for name in usual for value in extremes.get(name, EXTREMES)]


def test_open_counts():
    table = pd.DataFrame({"site": 1, "period": range(3), "count": COUNTS[0]})
    likelihood = likelihood_of({"model": "open_nmixture", "data": {"counts": table}})
    usual = {"abundance_coef": 0.3, "survival_coef": 0.2, "recruitment_coef": -0.5, "detection_coef": 0.4}
    for draw in one_at_a_time(usual, dict.fromkeys(("abundance_coef", "recruitment_coef"), EXTREMES[:2])):
        rate, recruits = exp(draw["abundance_coef"]), exp(draw["recruitment_coef"])
        arrivals = [poisson_mass(n, recruits) for n in range(22)]
        stay = [[binomial_mass(s, n, expit(draw["survival_coef"])) for s in range(22)] for n in range(22)]
        exact = series(
            COUNTS[0],
            lambda n, rate=rate: poisson_mass(n, rate),
            lambda before, n, stay=stay, arrivals=arrivals: mpmath.fdot(stay[before], arrivals[n::-1]),
            expit(draw["detection_coef"]),
        )
        assert_close(likelihood(draw), exact, draw)


@pytest.mark.parametrize("size", [20.0, 40.0])
def test_an_open_population_that_is_vast_and_hardly_seen(size):
    """The counts are then independent and Poisson, to within the chance of detection."""
    table = pd.DataFrame({"site": 1, "period": range(3), "count": COUNTS[0]})
    likelihood = likelihood_of({"model": "open_nmixture", "data": {"counts": table}})
    draw = {"abundance_coef": size, "survival_coef": 0, "recruitment_coef": size - np.log(2)}
    exact = sum(log(poisson_mass(count, 1)) for count in COUNTS[0].tolist())
    got = likelihood(draw | {"detection_coef": -size})
    # So many animals are beyond what the model stores, and it may rule them out.
    assert got == -np.inf or got == pytest.approx(float(exact), abs=1e-5)


def test_a_trend():
    counts = np.array([2, 1, 1])
    table = pd.DataFrame({"period": range(3), "visit": 1, "count": counts})
    likelihood = likelihood_of({"model": "trend_nmixture", "data": {"counts": table}})
    usual = {"initial_rate": 1.5, "growth": 0.6, "detection_coef": 0.4}
    for draw in one_at_a_time(usual, dict.fromkeys(("initial_rate", "growth"), (1e-17, 1e-9))):
        rate, growth = mpf(draw["initial_rate"]), mpf(draw["growth"])
        exact = series(
            counts,
            lambda n, rate=rate: poisson_mass(n, rate),
            lambda before, n, growth=growth: poisson_mass(n, growth * before),
            expit(draw["detection_coef"]),
        )
        assert_close(likelihood(draw), exact, draw)


def given_first_period(history, survival, leave, stay, p):
    """Two occasions a period. The states are onsite, offsite and dead."""
    periods = [history[at : at + 2].count("1") for at in range(0, len(history), 2)]
    periods = periods[np.flatnonzero(periods)[0] :]
    onsite, offsite, dead = p ** periods[0] * (1 - p) ** (2 - periods[0]) / (1 - (1 - p) ** 2), 0, 0
    for caught in periods[1:]:
        onsite, offsite, dead = (
            survival * (onsite * (1 - leave) + offsite * (1 - stay)) * p**caught * (1 - p) ** (2 - caught),
            survival * (onsite * leave + offsite * stay) * (caught == 0),
            (dead + (1 - survival) * (onsite + offsite)) * (caught == 0),
        )
    return log(onsite + offsite + dead)


def test_the_robust_design():
    histories = ["110010", "101100", "001001", "100000"]
    options = {"occasions": [2, 2, 2], "conditioning": "first_capture"}
    data = {"histories": pd.DataFrame({"history": histories})}
    likelihood = likelihood_of({"model": "robust_design", "data": data, "options": options})
    usual = {"survival_coef": 1.0, "emigration_coef": -1.0, "staying_away_coef": 0.2, "detection_coef": 0.3}
    for draw in one_at_a_time(usual, {}):
        exact = sum(given_first_period(history, *map(expit, draw.values())) for history in histories)
        if max(draw["survival_coef"], draw["emigration_coef"], draw["staying_away_coef"]) < 37:
            assert_close(likelihood(draw), exact, draw)
        else:
            # These rates round to 1, which can only rule out a history that was all but impossible.
            assert likelihood(draw) < exact + 1e-6, draw


@pytest.mark.parametrize(
    "example",
    sorted(path.parent.name for path in EXAMPLES.glob("*/config.yaml") if "spatio" not in str(path)),
)
def test_every_likelihood_meets_its_asymptotes(example):
    """As a probability nears 0 or 1, the log-likelihood becomes a line, unless rounding breaks it."""
    target = Target(model_of(EXAMPLES / example / "config.yaml"))
    model, start = target.model, target.values_at(target.position).copy()
    draw = {name: parameter.of(start) for name, parameter in model.parameters.all.items()}
    for rate in model.parameters.rates.values():
        for sign in (-1, 1) if rate.link == "logit" else (-1,):
            heights = []
            for distance in (22, 30, 38):
                coefficients = rate.coefficients.of(start).copy()
                coefficients[rate.design.intercepts] = sign * distance
                values = model.parameters.values_from(draw | {rate.coefficients.name: coefficients})
                heights.append(target.kernels.likelihood(values))
            place = (rate.name, sign, heights)
            assert not np.isnan(heights).any() and max(heights) < 0, place
            # A line that falls may end in zero, or in a floor, which no sampler can mistake for a mode.
            if heights[0] - heights[1] < 1:
                assert heights[2] == pytest.approx(heights[1], abs=1e-3), place
            else:
                assert not heights[2] > heights[1], place
