"""Counts of closed and open populations, simulated here and not by the models."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from verdict_studies import Scenario, Study


def _detected(rng: Generator, animals: Integers, logits: Matrix, fault: str | None) -> Integers:
    """Counts of animals (unit, 1) on visits with these logits (unit, visit), under a fault of the model."""
    if fault == "site detection":
        logits = logits + rng.normal(0, rng.uniform(1, 2), animals.shape)
    if fault == "visit detection":
        logits = logits + rng.normal(0, rng.uniform(0.7, 1.5), logits.shape)
    counts = rng.binomial(animals, expit(logits))
    if fault == "double counts":
        counts += rng.binomial(counts, rng.uniform(0.2, 0.6))
    if fault == "typing error":
        counts.flat[rng.integers(counts.size)] = 10 * (counts.max() + 1)
    return counts


def _flocks(rng: Generator, rate: Vector, logits: Matrix) -> tuple[Vector, Matrix]:
    """Flocks are seen or missed whole."""
    size = rng.uniform(2, 4)
    site = np.repeat(np.arange(rate.size), rng.poisson(rate / size))
    sizes = 1 + rng.poisson(size - 1, site.size)
    seen = rng.random(logits[site].shape) < expit(logits[site])
    counts = np.column_stack([np.bincount(site, sizes * visit, rate.size) for visit in seen.T])
    return np.bincount(site, sizes, rate.size), counts


def closed(
    rng: Generator,
    real: str = "poisson",
    fitted: str | None = None,
    fault: str | None = None,
    sizes: tuple[int, int] = (80, 160),
    detection: tuple[float, float] = (0.4, 0.7),
    mirror: bool = False,
) -> Study:
    sites, visits = rng.integers(*sizes), rng.integers(3, 5)
    cover, wind = rng.normal(size=sites), rng.normal(size=(sites, visits))
    abundance_coef = np.array([np.log(rng.uniform(2, 8)), rng.normal(0, 0.3)])
    detection_coef = np.array([logit(rng.uniform(*detection)), rng.normal(0, 0.4)])
    if mirror:
        wind = np.repeat(cover[:, None], visits, axis=1)
        abundance_coef = np.array([rng.uniform(1.5, 3), rng.uniform(0.5, 1)])
        detection_coef = np.array([rng.uniform(-1.2, 1.2), -rng.uniform(0.8, 1.6)])
    truth = {"abundance_coef": abundance_coef, "detection_coef": detection_coef}
    rate = np.exp(abundance_coef[0] + abundance_coef[1] * cover)
    logits = detection_coef[0] + detection_coef[1] * wind
    if real == "negative_binomial":
        truth["dispersion"] = dispersion = rng.uniform(0.7, 3)
        rate *= rng.gamma(dispersion, 1 / dispersion, sites)
    if real == "zero_inflated_poisson":
        truth["zero_inflation"] = rng.uniform(0.2, 0.5)
        rate *= rng.random(sites) > truth["zero_inflation"]
    animals = rng.poisson(rate)
    counts = _detected(rng, animals[:, None], logits, fault)
    if fault == "flocks":
        animals, counts = _flocks(rng, rate, logits)
    site, visit = np.indices(counts.shape).reshape(2, -1)
    columns = {"count": counts.ravel(), "cover": cover[site], "wind": wind.ravel()}
    config = {
        "model": "nmixture",
        "data": {"counts": pd.DataFrame({"site": site, "visit": visit, **columns})},
        "formulas": {"abundance": "~ cover", "detection": "~ cover" if mirror else "~ wind"},
        "options": {"mixture": fitted or real},
    }
    return Study(config, truth | {"total_abundance": animals.sum()}, "total_abundance")


def trend(rng: Generator, fault: str | None = None, visits: int = 6, drifting: bool = False) -> Study:
    periods, growth = 12, rng.uniform(0.9, 1.12)
    path = [rng.poisson(rng.uniform(150, 500))]
    for _ in range(periods - 1):
        path.append(rng.poisson(growth * path[-1]))
    period, visit = np.indices((periods, visits)).reshape(2, -1)
    covariate = (period - period.mean()) / period.std() if drifting else rng.normal(size=period.size)
    coefficients = np.array([logit(rng.uniform(0.5, 0.8)), rng.choice([-1, 1]) * rng.uniform(0.5, 1.1)])
    logits = (coefficients[0] + coefficients[1] * covariate).reshape(periods, visits)
    counts = _detected(rng, np.array(path)[:, None], logits, fault).ravel()
    config = {
        "model": "trend_nmixture",
        "data": {"counts": pd.DataFrame({"period": period, "visit": visit, "count": counts, "x": covariate})},
        "formulas": {"detection": "~ x"},
    }
    truth = {"initial_rate": path[0], "growth": growth, "detection_coef": coefficients, "abundance": path}
    return Study(config, truth, "abundance")


def open_sites(
    rng: Generator,
    fault: str | None = None,
    sites: int = 40,
    visits: int = 3,
    detection: tuple[float, float] = (0.5, 0.75),
) -> Study:
    level, survival, chance = rng.uniform(2, 4), rng.uniform(0.5, 0.8), rng.uniform(*detection)
    recruitment = level * (1 - survival) * rng.uniform(0.7, 1.3)
    animals = [rng.poisson(level, sites)]
    for _ in range(4):
        animals.append(rng.binomial(animals[-1], survival) + rng.poisson(recruitment, sites))
    animals = np.array(animals).T
    counts = _detected(rng, animals.reshape(-1, 1), np.full((animals.size, visits), logit(chance)), fault)
    site, period, visit = np.indices((*animals.shape, visits)).reshape(3, -1)
    table = pd.DataFrame({"site": site, "period": period, "visit": visit, "count": counts.ravel()})
    truth = {
        "abundance_coef": np.log(level),
        "survival_coef": logit(survival),
        "recruitment_coef": np.log(recruitment),
        "detection_coef": logit(chance),
        "total_abundance": animals.sum(axis=0),
    }
    return Study({"model": "open_nmixture", "data": {"counts": table}}, truth, "total_abundance")


_NEGATIVE, _INFLATED = "negative_binomial", "zero_inflated_poisson"
SCENARIOS = {
    "closed": Scenario("sound", 8, closed),
    "closed, negative binomial": Scenario("sound", 4, partial(closed, real=_NEGATIVE)),
    "closed, zero-inflated": Scenario("sound", 4, partial(closed, real=_INFLATED)),
    "trend": Scenario("sound", 2, trend),
    "open": Scenario("sound", 2, open_sites),
    "closed, one covariate in both rates": Scenario("hard", 6, partial(closed, mirror=True)),
    "the same, zero-inflated": Scenario("hard", 3, partial(closed, real=_INFLATED, mirror=True)),
    "closed, low detection": Scenario("hard", 3, partial(closed, detection=(0.08, 0.25))),
    "closed, few sites": Scenario("hard", 3, partial(closed, sizes=(8, 20))),
    "trend, drifting detection": Scenario("hard", 2, partial(trend, visits=2, drifting=True)),
    "open, few sites": Scenario("hard", 1, partial(open_sites, sites=12, visits=2, detection=(0.35, 0.6))),
    "closed, clumped abundance": Scenario("wrong", 2, partial(closed, real=_NEGATIVE, fitted="poisson")),
    "closed, empty sites": Scenario("wrong", 2, partial(closed, real=_INFLATED, fitted="poisson")),
    "closed, flocks": Scenario("wrong", 3, partial(closed, fault="flocks")),
    "closed, detection varies by site": Scenario("wrong", 2, partial(closed, fault="site detection")),
    "closed, detection varies by visit": Scenario("wrong", 3, partial(closed, fault="visit detection")),
    "the same, fitted as negative binomial": Scenario(
        "wrong", 2, partial(closed, fitted=_NEGATIVE, fault="visit detection")
    ),
    "closed, double counts": Scenario("wrong", 2, partial(closed, fault="double counts")),
    "closed, a typing error": Scenario("wrong", 1, partial(closed, fault="typing error")),
    "trend, detection varies by visit": Scenario("wrong", 1, partial(trend, fault="visit detection")),
    "open, detection varies by visit": Scenario("wrong", 1, partial(open_sites, fault="visit detection")),
}
