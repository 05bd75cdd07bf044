"""Fit the little owl case in NumPyro, with the population summed out by a forward pass.

Usage: python numpyro_integrated.py CASE_DIR DRAWS OUT_DIR [TARGET_ACCEPTANCE]
Writes draws.npz, arrays of (chain, draw, ...), and cpu_seconds.txt, compilation included.
"""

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
from jax.nn import log_sigmoid, sigmoid
from scipy import stats
from scipy.special import comb, gammaln

STATES = 44  # over six standard deviations above the largest abundance
SEXES = np.arange(2)


class Owls:
    def __init__(self, case: Path) -> None:
        names = "counts", "recaptures", "productivity", "years"
        counts, marked, self.nests, years = (pd.read_csv(case / f"{name}.csv") for name in names)
        self.n = np.arange(STATES)
        self.emission = stats.poisson.pmf(counts["count"].to_numpy()[:, None], self.n)
        self.time, self.met = years["time"].to_numpy()[:-1], marked.iloc[:, 4:].to_numpy()
        self.never = marked["released"].to_numpy() - self.met.sum(axis=1)
        elapsed = np.arange(self.time.size) - (marked["year"] - marked["year"].min()).to_numpy()[:, None]
        self.at_large, self.adult = elapsed >= 0, elapsed + marked["age"].to_numpy()[:, None] > 0
        self.male = (marked["sex"] == "male").to_numpy().astype(int)

    def step(self, logit: Any, rate: Any) -> Any:
        """P(n → k). Both laws factor into powers, so their convolution is one matrix product."""
        n, gap = self.n, np.maximum(self.n - self.n[:, None], 0)
        log_rate = jnp.log(rate) + np.log(np.maximum(n, 1e-3))[:, None]
        log_ways = np.log(np.maximum(comb(n[:, None], n), 1e-300))
        survivors = jnp.exp(log_ways + n[:, None] * (log_sigmoid(-logit) - rate) + n * (logit - log_rate))
        table = survivors @ np.triu(np.exp(-gammaln(gap + 1))) * jnp.exp(n * log_rate)
        return table.at[0].set(n == 0)

    def model(self) -> tuple[Any, Any]:
        intervals = self.time.size
        survival = numpyro.sample("survival_coef", dist.Normal(jnp.zeros(4), 2.5))
        recapture = numpyro.sample("recapture_coef", dist.Normal(jnp.zeros(intervals + 1), 1.5))
        productivity = numpyro.sample("productivity_coef", dist.Normal(jnp.zeros(intervals + 1), 2.5))
        immigration = numpyro.sample("immigration_coef", dist.Normal(-jnp.ones(1), 1.5))
        initial = numpyro.sample("initial_rate", dist.Gamma(2, 0.1))
        young = survival[0] + survival[2] * SEXES[:, None] + survival[3] * self.time
        caught = recapture[:-1] + recapture[-1] * SEXES[:, None]
        lives = jnp.where(
            self.adult, log_sigmoid(young + survival[1])[self.male], log_sigmoid(young)[self.male]
        )
        passing = jnp.cumsum(self.at_large * (lives + log_sigmoid(-caught)[self.male]), axis=1)
        logs = passing + caught[self.male]
        marks = (self.met * logs).sum() + self.never @ jnp.log1p(-(self.at_large * jnp.exp(logs)).sum(axis=1))
        nests = self.nests["young"].to_numpy() @ productivity - self.nests["broods"].to_numpy() @ jnp.exp(
            productivity
        )
        rates = jnp.exp(immigration) + jnp.exp(productivity[:-1]) * sigmoid(young[0]) / 2
        steps = jax.vmap(self.step)(young[0] + survival[1], rates)
        first = jnp.exp(self.n * jnp.log(initial) - initial - gammaln(self.n + 1)) * self.emission[0]

        def advance(mass: Any, year: tuple[Any, Any]) -> tuple[Any, Any]:
            mass = mass @ year[0] * year[1]
            return mass, mass

        # Twenty-six years cannot underflow a double, so the pass needs no rescaling.
        last, filtered = jax.lax.scan(advance, first, (steps, self.emission[1:]))
        numpyro.factor("data", marks + nests + jnp.log(last.sum()))
        return jnp.vstack([first, filtered]), steps


def draw_path(filtered: Any, steps: Any, rng: np.random.Generator) -> list[int]:
    path: list[int] = []
    for t in reversed(range(len(filtered))):
        weights = filtered[t] * (steps[t][:, path[-1]] if path else 1)
        path.append(int(rng.choice(STATES, p=weights / weights.sum())))
    return path[::-1]


def main() -> None:
    numpyro.enable_x64()
    owls, count, out = Owls(Path(sys.argv[1])), int(sys.argv[2]), Path(sys.argv[3])
    acceptance, start = float(sys.argv[4]) if len(sys.argv) > 4 else 0.8, time.process_time()
    initial = numpyro.infer.init_to_uniform(radius=0.3)
    dense = [("survival_coef", "immigration_coef")]
    nuts = numpyro.infer.NUTS(
        owls.model, dense_mass=dense, target_accept_prob=acceptance, init_strategy=initial
    )
    mcmc = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=count, progress_bar=False)
    mcmc.run(jax.random.key(1), extra_fields=("diverging",))
    draws = {name: np.asarray(value) for name, value in mcmc.get_samples().items()}
    seconds, rng = time.process_time() - start, np.random.default_rng(1)
    replay = jax.jit(lambda values: numpyro.handlers.substitute(owls.model, values)())
    passes = (jax.tree.map(np.asarray, replay({k: v[i] for k, v in draws.items()})) for i in range(count))
    draws["abundance"] = np.array([draw_path(filtered, steps, rng) for filtered, steps in passes])
    out.mkdir(parents=True, exist_ok=True)
    arrays: dict[str, Any] = {name: value[None] for name, value in draws.items()}
    np.savez(out / "draws.npz", **arrays)
    (out / "cpu_seconds.txt").write_text(f"{seconds}\n")
    print(f"{sys.argv[1]}: {seconds:.1f} s, {mcmc.get_extra_fields()['diverging'].sum()} divergences")


if __name__ == "__main__":
    main()
