"""Counts, recaptures and nests of one population, simulated here and not by the integrated model."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit

from mcmc_engine.kernels.compiler.jit import Generator
from verdict_studies import Scenario, Study

_FIRST_YEAR = 2001


def _histories(
    rng: Generator, years: int, marked: int, survivals: tuple[float, float], recapture: float
) -> pd.DataFrame:
    """As many young as adults are marked in each year but the last."""
    first, age = np.indices((years - 1, 2, marked)).reshape(3, -1)[:2]
    is_alive, seen = np.ones(first.size, bool), np.arange(years) == first[:, None]
    for year in range(1, years):
        survival = np.where((age == 0) & (first == year - 1), *survivals)
        is_alive &= (year <= first) | (rng.random(first.size) < survival)
        seen[:, year] |= is_alive & (year > first) & (rng.random(first.size) < recapture)
    return pd.DataFrame({"age": age, "history": ["".join(map(str, row)) for row in seen.astype(int)]})


def integrated(
    rng: Generator, fault: str | None = None, years: int = 12, size: int = 80, marked: int = 30
) -> Study:
    young, adult, recapture = rng.uniform(0.2, 0.35), rng.uniform(0.5, 0.7), rng.uniform(0.4, 0.7)
    productivity = 2 * (rng.uniform(0.97, 1.05) - adult) / young
    immigration = rng.uniform(0.15, 0.25) if fault == "immigrants" else 0
    path = [1 + rng.poisson(size)]
    for _ in range(years - 1):
        arrivals = rng.poisson(path[-1] * (productivity / 2 * young + immigration))
        path.append(rng.binomial(path[-1], adult) + arrivals)
    seen_share = np.exp(rng.normal(-0.5, 0.4, years)) if fault == "erratic counts" else 1
    labels = _FIRST_YEAR + np.arange(years)
    nests = {"year": labels[:-1], "broods": marked, "young": rng.poisson(marked * productivity, years - 1)}
    config = {
        "model": "integrated",
        "data": {
            "counts": pd.DataFrame({"year": labels, "count": rng.poisson(np.array(path) * seen_share)}),
            "histories": _histories(rng, years, marked, (young, adult), recapture),
            "productivity": pd.DataFrame(nests),
        },
        "formulas": {"survival": "~ age", "recapture": "~ 1", "productivity": "~ 1"},
        "options": {"breeding_age": 1, "age_classes": 2, "first_history_year": _FIRST_YEAR},
    }
    truth = {
        "survival_coef": np.array([logit(young), logit(adult) - logit(young)]),
        "recapture_coef": logit(recapture),
        "productivity_coef": np.log(productivity),
        "abundance": path,
    }
    return Study(config, truth, "abundance")


SCENARIOS = {
    "integrated, one class": Scenario("sound", 1, integrated),
    "integrated, sparse": Scenario("hard", 1, partial(integrated, years=6, size=20, marked=4)),
    "integrated, unmodelled immigrants": Scenario("wrong", 1, partial(integrated, fault="immigrants")),
    "integrated, erratic counts": Scenario("wrong", 1, partial(integrated, fault="erratic counts")),
}
