"""Small surveys with times, places and factors, on which any term can be tried."""

import numpy as np
import pandas as pd
from scipy.special import gamma, kv

from mcmc_engine.models.loading import build_model, load_study

YEARS = [2001, 2002, 2003, 2005, 2006, 2009]
TIMES = np.array(YEARS, float)


def matern(places, reach, nu):
    x = np.maximum(np.sqrt(8 * nu) / reach * np.linalg.norm(places[:, None] - places, axis=2), 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def survey(sites=12, seed=1, years=YEARS):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(
        {"site": np.arange(sites), "x": rng.uniform(0, 10, sites), "y": rng.uniform(0, 6, sites)}
    )
    places = places.assign(z=rng.normal(size=sites), habitat=np.resize(["bog", "fen", "wood"], sites))
    index = pd.MultiIndex.from_product([range(sites), years, [1, 2]], names=["site", "period", "visit"])
    counts = index.to_frame(index=False).assign(
        wind=rng.normal(size=len(index)), count=rng.poisson(2, len(index))
    )
    return {"counts": counts, "sites": places}


def config_of(abundance, detection="~ 1", data=None, **more):
    formulas = {"abundance": abundance, "detection": detection}
    return {"model": "nmixture", "data": data or survey(), "formulas": formulas, **more}


def model_of(*arguments, **more):
    return build_model(load_study(config_of(*arguments, **more)))
