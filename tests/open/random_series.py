"""Random count chains, with the kernels' inputs set and the dense answer beside them."""

import numpy as np
from open import dense
from scipy import special, stats

from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts.binding import by_visit
from mcmc_engine.parts.count_series import CountSeries


class RandomSeries:
    def __init__(
        self,
        form,
        initial,
        level,
        sites=3,
        periods=4,
        seed=1,
        survival=0.6,
        removals=False,
        most_states=256,
        most_marked=-1,
        detection=0.3,
    ):
        rng, shape = np.random.default_rng(seed), (sites, periods)
        self.form, self.initial, self.shape = form, initial, [0, 8.0, 0.3, 0][initial]
        self.rates = rates = np.zeros((4, *shape))
        rates[c.SURVIVAL] = survival ** rng.uniform(0.8, 1.2, shape) * (form <= c.LINEAR)
        rates[c.INFLOW] = level * (1 - survival) * rng.uniform(0.7, 1.3, shape) * (0.1 if form else 1)
        rates[c.PER_HEAD] = [0, 0.9 * (1 - survival), 1.5, 1.5][form] * rng.uniform(0.9, 1.1, shape)
        rates[c.CROWDING] = [0, 0, 0.5 / level, 0.5 / np.log(level + 1)][form]
        rates[:, :, 0] = 0
        rates[c.INFLOW, :, 0] = level * rng.uniform(0.7, 1.3, sites)
        self.removed, animals = np.zeros(shape), np.zeros(shape, int)
        for site, t in np.ndindex(shape):
            before = animals[site, t - 1] if t else 0
            now = rng.binomial(before, rates[c.SURVIVAL, site, t]) + rng.poisson(self.mean(site, t)(before))
            now *= not (initial == c.ZERO_INFLATED and site == t == 0)
            self.removed[site, t] = min(now, rng.integers(3)) * removals
            animals[site, t] = now - self.removed[site, t]
        made = rng.integers(4, size=shape)
        made[:, 1] += 1
        self.unit = np.repeat(np.arange(made.size), made.ravel())
        self.logits = rng.normal(detection, 0.5, self.unit.size)
        self.counts = rng.binomial(animals.flat[self.unit], special.expit(self.logits)).astype(float)
        self.series = CountSeries(np.ones(shape), self.unit, self.counts, form, initial, self.removed)
        self.bound = self.series.bind(most_states, most_marked)
        self.inputs = self.bound.data.inputs
        self.load()

    def load(self):
        cells = self.bound.data.cells
        self.inputs[: 4 * cells].reshape(4, cells)[:, self.series.cell] = self.rates
        by_visit.py_func(self.inputs, cells)[:] = self.logits
        self.inputs[-1] = self.shape

    def mean(self, site, t):
        _, inflow, per_head, crowding = self.rates[:, site, t]
        return lambda m: (
            inflow + m * per_head * np.exp(-crowding * (np.log1p(m) if self.form == c.GOMPERTZ else m))
        )

    def exact(self, site, size):
        n, rate, periods = np.arange(size), self.rates[c.INFLOW, site, 0], self.rates.shape[2]
        start = {
            c.POISSON: lambda: stats.poisson.pmf(n, rate),
            c.NEGATIVE_BINOMIAL: lambda: stats.nbinom.pmf(n, self.shape, self.shape / (self.shape + rate)),
            c.ZERO_INFLATED: lambda: self.shape * (n == 0) + (1 - self.shape) * stats.poisson.pmf(n, rate),
            c.SCALE: lambda: 1 / np.maximum(n, 1),
        }[self.initial]()
        steps = [
            dense.transition(size, self.rates[c.SURVIVAL, site, t], self.mean(site, t))
            for t in range(1, periods)
        ]
        made = [self.unit == site * periods + t for t in range(periods)]
        visits = [list(zip(self.counts[rows], special.expit(self.logits[rows]))) for rows in made]
        return dense.smooth(start, steps, visits, self.removed[site])

    def is_windowed(self):
        return c.BY_WINDOWS in self.methods()

    def methods(self):
        batches, choices = self.bound.likelihood.data.batches, self.bound.likelihood.data.choices
        return set(choices.method[:, batches.length > 0].flat)
