"""Time the unbinned lapwing likelihood against the same sum in plain NumPy at stride 12, in one run."""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from manual import markdown_table, publish
from scipy.special import expit, gammaln

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.models.loading import build_model, load_study

CASE = Path(__file__).resolve().parents[2] / "shared" / "cases" / "lapwing"
STRIDE = 12
LOG_FACTORIALS = gammaln(np.arange(9000) + 1.0)
POINT = {
    "survival_coef": np.array([0.523, 1.520, -0.023, -0.028]),
    "reporting_coef": np.array([-4.563, -0.584]),
    "productivity_coef": np.array([-1.182 + np.log(2), -0.427]),
    "observation_sd": np.array([156.179]),
    "initial_rate": np.exp([5.965, 7.014]),
}


def poisson(k: Integers, rate: Vector) -> Matrix:
    return np.exp(np.multiply.outer(np.log(rate), k) - np.asarray(rate)[..., None] - LOG_FACTORIALS[k])


def lattice(low: float, high: float) -> Integers:
    return np.arange(max(STRIDE, int(low) // STRIDE * STRIDE), int(high) + STRIDE, STRIDE)


def numpy_likelihood(counts: Vector, frost: Vector, when: Vector, found: Matrix, never: Vector) -> float:
    coef, (sd,) = POINT["survival_coef"], POINT["observation_sd"]
    young, adult = expit(coef[0] + coef[2] * frost), expit(coef[1] + coef[3] * frost)
    reporting = expit(POINT["reporting_coef"][0] + POINT["reporting_coef"][1] * when)
    productivity = np.exp(POINT["productivity_coef"][0] + POINT["productivity_coef"][1] * when)
    survival = np.where(np.eye(35), young, np.where(np.triu(np.ones((35, 35))), adult, 1))
    chances = np.cumprod(np.c_[np.ones(35), survival[:, :-1]], 1) * (1 - survival) * reporting
    total = (found[found > 0] * np.log(chances[found > 0])).sum() + never @ np.log1p(-chances.sum(1))
    u, v = (lattice(rate - 8 * rate**0.5, rate + 8 * rate**0.5) for rate in POINT["initial_rate"])
    mass = np.outer(poisson(u, POINT["initial_rate"][0]), poisson(v, POINT["initial_rate"][1])) * STRIDE**2
    for t, count in enumerate(counts):
        mass = mass * np.exp(-0.5 * ((count - v) / sd) ** 2) / sd / (2 * np.pi) ** 0.5
        total += np.log(mass.sum())
        mass /= mass.sum()
        rows, columns = mass.sum(1) > 1e-13 * STRIDE, mass.sum(0) > 1e-13 * STRIDE
        mass, u, v = mass[rows][:, columns], u[rows], v[columns]
        if t == counts.size - 1:
            break
        rate, p = v * productivity[t + 2] * young[t + 2] / 2, adult[t + 2]
        n = u[0] + v[0] + STRIDE * np.arange(u.size + v.size - 1)
        by_sum = np.zeros((v.size, n.size))
        by_sum[np.arange(v.size), np.add.outer(np.arange(u.size), np.arange(v.size))] = mass
        u = lattice(rate[0] - 6 * rate[0] ** 0.5, rate[-1] + 6 * rate[-1] ** 0.5)
        v = lattice(n[0] * p - 60, n[-1] * p + 60)
        deaths = n[:, None] - v
        ways = LOG_FACTORIALS[n][:, None] - LOG_FACTORIALS[v] - LOG_FACTORIALS[np.abs(deaths)]
        binomial = np.where(deaths >= 0, np.exp(ways + v * np.log(p) + np.abs(deaths) * np.log1p(-p)), 0)
        mass = poisson(u, rate).T @ (by_sum @ binomial) * STRIDE**2
    return float(total)


def cpu_seconds(function: Callable[[], float], calls: int = 20) -> float:
    start = time.process_time()
    for _ in range(calls):
        function()
    return (time.process_time() - start) / calls


def main(write: bool) -> None:
    counts, years, rings = (pd.read_csv(CASE / f"{name}.csv") for name in ("counts", "years", "recoveries"))
    found = rings.iloc[:, 3:].to_numpy()
    columns = counts["count"], years["frost"], years["time"], found, rings["released"] - found.sum(1)
    arrays = [np.asarray(column) for column in columns]
    model = build_model(load_study(CASE / "config.yaml"))
    values = model.parameters.values_from(POINT)
    likelihood = model.kernels(values).likelihood
    assert likelihood is not None
    rivals = {"mcmc-engine": lambda: likelihood(values), "NumPy": lambda: numpy_likelihood(*arrays)}
    answers = {name: function() for name, function in rivals.items()}
    rounds = [[cpu_seconds(function) for function in rivals.values()] for _ in range(7)]
    ratios = statistics.median(theirs / ours for ours, theirs in rounds), 1
    rows = [
        (name, f"{answers[name]:.5f}", f"{1000 * seconds:.2f}", f"{ratio:.1f}")
        for name, seconds, ratio in zip(rivals, np.median(rounds, axis=0), ratios)
    ]
    publish(
        "benchmarks.md",
        "lapwing",
        markdown_table(["One lapwing likelihood", "Value", "ms", "Speed"], rows),
        write,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    main(parser.parse_args().write)
