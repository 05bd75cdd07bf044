"""A protocol in front of the count kernels, and a model summed from parts, against brute force."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import model_of

from mcmc_engine import toolkit as tk
from mcmc_engine.inference.calibration import gradient_error, sample_in_memory
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.models import registry
from mcmc_engine.models.recipe import Recipe
from mcmc_engine.parts.base import Part
from mcmc_engine.parts.closed_abundance import ClosedAbundance
from mcmc_engine.parts.detection import Protocol

FIRST, SECOND, WEIGHTS = np.array([3, 0, 5, 1]), np.array([1, 0, 2, 2]), np.array([0.3, -0.4, 1.1])


class Passes(NamedTuple):
    chance: int
    logit: int
    counts: np.ndarray
    second: np.ndarray


@tk.kernel
def two_passes(inputs, values, data):
    missed = 1.0 - inputs[data.chance]
    total = 0.0
    for i in range(data.counts.size):
        values[data.logit + i] = math.log(1.0 / missed**2 - 1.0)
        n, y = data.counts[i], data.second[i]
        total += math.lgamma(n + 1) - math.lgamma(y + 1) - math.lgamma(n - y + 1)
        total += y * math.log(missed) - n * math.log(1.0 + missed)
    return total


@tk.kernel
def pull_back_passes(inputs, values, by_values, by_inputs, data):
    missed = 1.0 - inputs[data.chance]
    for i in range(data.counts.size):
        by_inputs[data.chance] += by_values[data.logit + i] * 2.0 / (missed * (1.0 - missed**2))
        by_inputs[data.chance] += data.counts[i] / (1.0 + missed) - data.second[i] / missed


class TwoRemovals(Protocol):
    def declare(self, parameters):
        self.chance = parameters.add("chance", "beta(2, 2)", low=0, high=1)
        self.logit = parameters.allocate(self.counts.size)

    def bind(self):
        data = Passes(self.chance.span.start, self.logit.start, self.counts, SECOND.astype(float))
        return Transform(two_passes, pull_back_passes, data)


@tk.kernel
def weigh(values, gradient, data):
    misses = data[1] - values[data[0]]
    if gradient.size:
        gradient[data[0]] = misses.sum()
    return -0.5 * (misses**2).sum()


@tk.kernel
def record_multiples(rng, out, data):
    for i in range(out.size):
        out[i] = (i + 2) * data[1][data[0]]


class Weighing(Part):
    """It shares the intercept of abundance."""

    variables = (tk.Variable("double"), tk.Variable("triple", group="fields"))

    def __init__(self, parameters):
        self.slot = parameters.all["abundance_coef"].span.start

    def bind(self, values):
        return tk.Density(weigh, (self.slot, WEIGHTS)), tk.Recorder(record_multiples, (self.slot, values))


class Combined(Recipe):
    name, tables = "combined", {"counts": tk.TableSpec(("site", "visit", "count"))}
    formulas = {"abundance": "~ 1"}  # noqa: RUF012

    def __init__(self, study):
        super().__init__(study)
        protocol = TwoRemovals(tk.Surveys(study))
        self.combine(ClosedAbundance(self.parameters, protocol, "poisson"), Weighing(self.parameters))


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {"combined": Combined})
    counts = pd.DataFrame({"site": range(4), "visit": 1, "count": FIRST + SECOND})
    return model_of({"model": "combined", "data": {"counts": counts}, "sampling": {"seed": 1, "draws": 200}})


def joint_by_enumeration(log_rate, chance):
    """(site, N)"""
    n = np.arange(80)
    removals = stats.binom.logpmf(FIRST[:, None], n, chance)
    removals += stats.binom.logpmf(SECOND[:, None], np.maximum(n - FIRST[:, None], 0), chance)
    return removals + stats.poisson.logpmf(n, np.exp(log_rate))


def test_the_likelihood_and_its_gradient(model):
    values = model.parameters.values_from({"abundance_coef": [1.3], "chance": [0.4]})
    expected = (
        special.logsumexp(joint_by_enumeration(1.3, 0.4), axis=1).sum() - 0.5 * ((WEIGHTS - 1.3) ** 2).sum()
    )
    assert model.kernels(values).likelihood(values) == pytest.approx(expected, rel=1e-12)
    assert gradient_error(model) < 1e-6


def test_each_part_draws_its_own_variables(model):
    values = model.parameters.values_from({"abundance_coef": [1.3], "chance": [0.4]})
    states, rng, rows = model.kernels(values).states, np.random.default_rng(1), np.zeros((4000, 7))
    for row in rows:
        states(rng, row)
    expected = special.softmax(joint_by_enumeration(1.3, 0.4), axis=1) @ np.arange(80)
    np.testing.assert_allclose(rows.mean(axis=0), [expected.sum(), *expected, 2.6, 3.9], atol=0.12)
    draws = sample_in_memory(model)
    np.testing.assert_allclose(draws["double"], 2 * draws["abundance_coef"][..., 0])
