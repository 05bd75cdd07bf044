"""Fit an autoregressive open N-mixture case in NumPyro, with N summed out.

Usage: python numpyro_open.py CASE_DIR DRAWS OUT_DIR [TARGET_ACCEPTANCE]
Writes draws.npz, arrays of (chain, draw, ...), and cpu_seconds.txt, compilation included.

Sites are sorted into bands, each with a bound of its own. A step is one matrix product for all the sites
of a band, from each pair of N and its survivors to the next N, so no site builds a transition matrix.
"""

import re
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import yaml
from jax.nn import log_sigmoid, sigmoid
from scipy.special import gammaln
from scipy.stats import binom, poisson

numpyro.enable_x64()
case = Path(sys.argv[1])
config = yaml.safe_load((case / "config.yaml").read_text())
sites = pd.read_csv(case / config["data"]["sites"])
counts = pd.read_csv(case / config["data"]["counts"]).merge(sites).sort_values(["site", "period", "visit"])
shape = tuple(counts[key].nunique() for key in ("site", "period", "visit"))
made = counts["count"].notna().to_numpy().reshape(shape)
y = counts["count"].fillna(0).to_numpy().reshape(shape)
BANDS = 2


def design(rate: str) -> np.ndarray:
    terms = [term for term in re.findall(r"\w+", config["formulas"][rate]) if term != "1"]
    columns = [np.ones(len(counts)), *(counts[term].fillna(0) for term in terms)]
    return np.column_stack(columns).reshape(*shape, -1)


DESIGNS = {rate: design(rate) for rate in ("abundance", "survival", "recruitment", "detection")}
largest = y.max(axis=(1, 2))
groups = np.array_split(np.argsort(largest), BANDS)
sizes = [int(1.6 * largest[group].max() + 14) for group in groups]


def log_ways(group: np.ndarray, size: int) -> np.ndarray:
    """Σ log C(N, y), as (site, period, N)."""
    n, seen = np.arange(size), y[group][..., None]
    ways = gammaln(n + 1) - gammaln(seen + 1) - gammaln(np.maximum(n - seen, 0) + 1)
    return np.where(n >= seen, ways, -1e3).sum(axis=2)


WAYS = [log_ways(group, size) for group, size in zip(groups, sizes)]


def predictors(coefficients: dict[str, Any]) -> tuple[Any, ...]:
    abundance, survival, recruitment, detection = (
        x @ coefficients[f"{rate}_coef"] for rate, x in DESIGNS.items()
    )
    return abundance[:, 0, 0], survival[:, :-1, 0], recruitment[0, 0, 0], detection


def band_filters(coefficients: dict[str, Any], band: int) -> tuple[Any, Any]:
    log_rate, logit, log_gain, detection = predictors(coefficients)
    group, size = groups[band], sizes[band]
    n, gap = np.arange(size), np.arange(size) - np.arange(size)[:, None]
    log_missed = (made * log_sigmoid(-detection)).sum(axis=2)[group]
    emissions = jnp.exp(WAYS[band] + log_missed[..., None] * n + (y * detection).sum(axis=2)[group, :, None])
    # recruits[m, s, n] = Poisson(n − s | γm), which all sites and periods share.
    mean = jnp.exp(log_gain) * n[:, None]
    by_number = jnp.exp(n * jnp.log(jnp.maximum(mean, 1e-300)) - mean - gammaln(n + 1))
    m, s = np.tril_indices(size)
    recruits = jnp.where(gap[s] >= 0, by_number[m[:, None], np.maximum(gap[s], 0)], 0)
    recruits = recruits * np.exp(gammaln(m + 1) - gammaln(s + 1) - gammaln(m - s + 1))[:, None]
    deaths, odds = jnp.exp(log_sigmoid(-logit[group, :, None]) * n), jnp.exp(logit[group, :, None] * n)
    mass = jnp.exp(n * log_rate[group, None] - jnp.exp(log_rate[group, None]) - gammaln(n + 1))
    total, filters = 0.0, []
    for t in range(shape[1]):
        if t:
            mass = ((mass * deaths[:, t - 1])[:, m] * odds[:, t - 1][:, s]) @ recruits
        mass = mass * emissions[:, t]
        scale = mass.sum(axis=1, keepdims=True)
        mass, total = mass / scale, total + jnp.log(scale).sum()
        filters.append(mass)
    return total, jnp.stack(filters)


def model() -> None:
    coefficients = {}
    for rate, matrix in DESIGNS.items():
        mean, sd = map(float, re.findall(r"[-\d.]+", config["priors"][f"{rate}_coef"]))
        prior = dist.Normal(jnp.full(matrix.shape[-1], mean), sd)
        coefficients[f"{rate}_coef"] = numpyro.sample(f"{rate}_coef", prior)
    numpyro.factor("counts", sum(band_filters(coefficients, band)[0] for band in range(BANDS)))


all_filters = jax.jit(lambda coefficients: [band_filters(coefficients, band)[1] for band in range(BANDS)])
rng = np.random.default_rng(1)


def draw_totals(coefficients: dict[str, Any]) -> np.ndarray:
    _, logit, log_gain, _ = predictors(coefficients)
    totals = np.zeros(shape[1], int)
    for group, size, filters in zip(groups, sizes, map(np.asarray, all_filters(coefficients))):
        n, onward = np.arange(size), 1.0
        recruits, ways = (
            poisson.pmf(n, np.exp(log_gain) * n[:, None]),
            binom.pmf(n, n[:, None], 0.5) * 2.0 ** n[:, None],
        )
        for t in range(shape[1] - 1, -1, -1):
            running = np.cumsum(filters[t] * onward, axis=1)
            animals = (running < rng.random((len(group), 1)) * running[:, -1:]).sum(axis=1)
            totals[t] += animals.sum()
            stay, born = np.asarray(sigmoid(logit[group, t - 1]))[:, None], animals[:, None] - n
            splits = recruits[:, np.maximum(born, 0)] * (born >= 0) * (stay / (1 - stay)) ** n
            onward = np.einsum("mis,ms->im", splits, ways) * (1 - stay) ** n
    return totals


start, accept = time.process_time(), float(sys.argv[4]) if len(sys.argv) > 4 else 0.8
begin = numpyro.infer.init_to_uniform(radius=0.3)
nuts = numpyro.infer.NUTS(model, dense_mass=True, target_accept_prob=accept, init_strategy=begin)
mcmc = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=int(sys.argv[2]), progress_bar=False)
mcmc.run(jax.random.key(1), extra_fields=("diverging",))
draws = {name: np.asarray(value) for name, value in mcmc.get_samples().items()}
seconds = time.process_time() - start

rows = [{name: values[i] for name, values in draws.items()} for i in range(int(sys.argv[2]))]
draws["total_abundance"] = np.array([draw_totals(row) for row in rows])
out = Path(sys.argv[3])
out.mkdir(parents=True, exist_ok=True)
np.savez(out / "draws.npz", **{name: values[None] for name, values in draws.items()})
(out / "cpu_seconds.txt").write_text(f"{seconds}\n")
print(f"{case}: {seconds:.1f} s, {mcmc.get_extra_fields()['diverging'].sum()} divergences")
