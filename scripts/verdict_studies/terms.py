"""Repeated counts whose abundance has a structured term, simulated here and not by the models."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mcmc_engine.kernels.compiler.jit import Generator, Vector
from verdict_studies import Scenario, Study

_TERMS = {"regions": "(1 | region)", "walk": "rw1(period)", "smooth": "s(cover)", "field": "gp(x, y)"}
_VISITS = 3


def _effects(rng: Generator, term: str, units: pd.DataFrame) -> Vector:
    if term == "regions":
        return rng.normal(0, rng.uniform(0.4, 0.8), units["region"].max() + 1)[units["region"]]
    if term == "walk":
        walk = np.cumsum(rng.normal(0, rng.uniform(0.15, 0.3), units["period"].max() + 1))
        return (walk - walk.mean())[units["period"]]
    if term == "smooth":
        return rng.uniform(0.4, 0.8) * np.cos(1.5 * units["cover"].to_numpy())
    places = units[["x", "y"]].to_numpy()
    apart = np.sqrt(12) / rng.uniform(4, 8) * np.linalg.norm(places[:, None] - places, axis=2)
    root = np.linalg.cholesky((1 + apart) * np.exp(-apart) + 1e-9 * np.eye(len(places)))
    return rng.uniform(0.5, 0.8) * root @ rng.standard_normal(len(places))


def structured(
    rng: Generator,
    term: str,
    sites: int = 100,
    periods: int = 1,
    detection: tuple[float, float] = (0.45, 0.7),
    visit_sd: tuple[float, float] = (0, 0),
) -> Study:
    """visit_sd gives detection a variation from visit to visit, which the model lacks."""
    site, period = np.indices((sites, periods)).reshape(2, -1)
    cover, (x, y) = rng.normal(size=sites), rng.uniform(0, 10, (2, sites))
    columns = {"region": site // 6, "cover": cover[site], "x": x[site], "y": y[site]}
    units = pd.DataFrame({"site": site, "period": period, **columns})
    logs = np.log(rng.uniform(3, 7)) + rng.normal(0, 0.3) * cover[site] + _effects(rng, term, units)
    animals, usual = rng.poisson(np.exp(logs)), logit(rng.uniform(*detection))
    logits = usual + rng.uniform(*visit_sd) * rng.standard_normal((animals.size, _VISITS))
    counts = units.loc[units.index.repeat(_VISITS)].assign(
        visit=np.tile(np.arange(_VISITS), animals.size),
        count=rng.binomial(animals[:, None], expit(logits)).ravel(),
    )
    fixed = "" if term == "smooth" else "cover + "
    config = {
        "model": "nmixture",
        "data": {"counts": counts if periods > 1 else counts.drop(columns="period")},
        "formulas": {"abundance": f"~ {fixed}{_TERMS[term]}"},
    }
    # The coefficients of abundance share their meaning with the effects, so only detection's is scored.
    truth = {"detection_coef": usual, "total_abundance": np.bincount(period, animals)}
    return Study(config, truth, "total_abundance")


SCENARIOS = {
    "regions": Scenario("sound", 1, partial(structured, term="regions")),
    "random walk": Scenario("sound", 1, partial(structured, term="walk", sites=20, periods=8)),
    "smooth": Scenario("sound", 1, partial(structured, term="smooth")),
    "spatial field, few sites": Scenario("hard", 1, partial(structured, term="field", sites=25)),
    "regions, low detection": Scenario(
        "hard", 1, partial(structured, term="regions", sites=36, detection=(0.1, 0.25))
    ),
    "regions, detection varies by visit": Scenario(
        "wrong", 1, partial(structured, term="regions", visit_sd=(0.7, 1.5))
    ),
}
