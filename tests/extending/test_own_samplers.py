"""Geweke's test on models from outside the package: it passes them, and catches a slip in each."""

import math

import numpy as np
import pandas as pd
import pytest
from support import ROOT, model_of

import mcmc_engine
from mcmc_engine import toolkit as tk
from mcmc_engine.models import registry as models


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(models, "_registered", {})


def test_occupancy():
    name = tk.register_model(__import__("occupancy").Occupancy).name
    counts = pd.read_csv(ROOT / "examples/occupancy.csv").head(8 * 15).sample(frac=0.7, random_state=1)
    assert tk.geweke_test({"model": name, "data": {"counts": counts}}, chains=40, length=2).min() > 0.01


@pytest.mark.parametrize("slip", [False, True])
def test_state_space(slip):
    class Model(__import__("state_space").StateSpace):
        def __init__(self, study):
            super().__init__(study)
            self.priors[1][0, 0] += 3 * slip  # as if a rank were miscounted

    series = pd.DataFrame({"year": range(7), "index": [1, 1, None, 1, 1, 1, 1], "x": np.arange(7) % 3})
    config = {"model": tk.register_model(Model).name, "data": {"series": series}, "options": {"first_sd": 1}}
    config["formulas"] = {"growth": "~ x"}
    config["priors"] = {
        "growth_coef": "normal(0.1, 0.2)",
        "process_precision": "gamma(3, 0.2)",
        "error_precision": "gamma(4, 0.1)",
    }
    least = tk.geweke_test(config, chains=50, length=2).min()
    assert least < 1e-4 if slip else least > 0.01


@tk.kernel
def log_mean_density(position, gradient, data):
    """count ~ Poisson(rate × exp(effect)), given the rate, with effect ~ N(0, 1)."""
    counts, rate = data
    expected = counts.size * rate[0] * math.exp(position[0])
    if gradient.size:
        gradient[0] = counts.sum() - expected - position[0]
    return counts.sum() * position[0] - expected - 0.5 * position[0] ** 2


@tk.kernel
def draw_rate(rng, tuning, data):
    counts, rate, effect = data
    rate[0] = tk.draw_poisson_rate(rng, 3.0, 2.0, counts.sum(), counts.size * math.exp(effect[0]))


def mixed_sweep(method, has_gradient):
    class Mixed(tk.Model):
        name, tables = "mixed", {"plots": tk.TableSpec(("count",))}

        def __init__(self, study):
            super().__init__(study)
            self.counts = study.tables["plots"].counts("count")
            self.rate = self.parameters.add("rate", "gamma(3, 2)", gibbs=True)
            self.effect = self.parameters.add("effect", "normal(0, 1)", gibbs=True)

        def kernels(self, values):
            rate, effect = self.rate.of(values), self.effect.of(values)
            density = tk.Density(log_mean_density, (self.counts, rate))
            step = tk.SamplerStep(density, effect, method, has_gradient=has_gradient)
            conjugate = tk.Step(tk.Update(draw_rate, (self.counts, rate, effect)))
            return tk.Kernels(steps=[step, conjugate], start=step.begin)

        def simulate(self, values, rng):
            counts = rng.poisson(self.rate.of(values) * np.exp(self.effect.of(values)), 2)
            return tk.Simulation({"plots": pd.DataFrame({"count": counts})}, {})

    return {"model": tk.register_model(Mixed).name, "data": {"plots": pd.DataFrame({"count": [4, 7]})}}


@pytest.mark.parametrize(("method", "has_gradient"), [("auto", True), ("auto", False), ("langevin", True)])
def test_a_sampler_step_within_a_sweep(tmp_path, method, has_gradient):
    config = mixed_sweep(method, has_gradient) | {"sampling": {"seed": 1, "draws": 3000}}
    whole = mcmc_engine.run(config, tmp_path / "whole.h5", quiet=True)
    effect = np.linspace(-6, 6, 2001)
    weights = np.exp(11 * effect - effect**2 / 2) / (2 + 2 * np.exp(effect)) ** 14
    found = whole.summary().loc["effect"]
    assert abs(found["mean"] - np.average(effect, weights=weights)) < 4 * found["mcse"] < 0.1
    mcmc_engine.run(config, tmp_path / "part.h5", settings={"sampling.draws": 10}, quiet=True)
    resumed = mcmc_engine.resume(tmp_path / "part.h5", 3000, quiet=True)
    np.testing.assert_array_equal(resumed["effect"], whole["effect"])
    assert tk.geweke_test(config, chains=40, length=2).min() > 0.01


def test_a_step_without_a_gradient_refuses_a_method_that_needs_one():
    with pytest.raises(ValueError, match='cannot use the method "nuts"'):
        model_of(mixed_sweep("nuts", False)).kernels(np.ones(2))
