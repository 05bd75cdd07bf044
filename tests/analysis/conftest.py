"""Small fits that the tests share. None may change a run file."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES

import mcmc_engine

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def fit(tmp_path_factory):
    def fit(config, name="run", **settings):
        path = tmp_path_factory.mktemp("fit") / f"{name}.h5"
        settings = {
            key.replace("__", "."): value for key, value in ({"sampling__seed": 1} | settings).items()
        }
        return mcmc_engine.run(config, path, settings=settings, threads=1, quiet=True)

    return fit


@pytest.fixture(scope="session")
def birds(fit):
    """The shipped example, whose model is the true one."""
    return fit(EXAMPLES / "nmixture" / "config.yaml", "birds")


@pytest.fixture(scope="session")
def counts_of():
    def counts_of(abundance, detection, visits=3, seed=1):
        site, visit = np.indices((len(abundance), visits)).reshape(2, -1)
        counts = np.random.default_rng(seed).binomial(np.asarray(abundance)[site], detection)
        table = pd.DataFrame({"site": site, "visit": visit, "count": counts})
        return {"model": "nmixture", "data": {"counts": table}}

    return counts_of


@pytest.fixture(scope="session")
def clumped(fit, counts_of):
    """Poisson and negative binomial fits to counts of negative binomial abundance."""
    config = counts_of(np.random.default_rng(2).negative_binomial(1, 1 / 7, 100), 0.6)
    return fit(config, "poisson"), fit(config, "negbin", options__mixture="negative_binomial")


@pytest.fixture(scope="session")
def monitoring():
    """Twelve sites in two regions, counted in five unevenly spaced years, with labels that invite trouble."""
    rng, years = np.random.default_rng(3), np.array([2008, 2009, 2010, 2012, 2013])
    names = ["=1+1", "<script>alert(1)</script>", "$\\frac$", "007", "7", "鳥", *"abcdef"]
    sites = pd.DataFrame(
        {"site": names, "region": ["@north", "<b>south</b>"] * 6, "area": rng.uniform(1, 3, 12)}
    )
    site, year, visit = np.indices((12, 5, 3)).reshape(3, -1)
    abundance = rng.poisson(
        sites[["area"]].to_numpy() * np.exp(rng.normal(1.5, 0.5, (12, 1)) - 0.04 * (years - 2008))
    )
    detection = 1 / (1 + np.exp(-0.6 - rng.normal(0, 0.7, 6)[(site + visit) % 6]))
    counts = pd.DataFrame(
        {"site": np.array(names)[site], "period": years[year], "year": years[year], "visit": visit}
    )
    counts = counts.assign(observer=(site + visit) % 6, count=rng.binomial(abundance[site, year], detection))
    formulas = {
        "abundance": "~ scale(year) + region + offset(log(area)) + (1 | site) + (0 + scale(year) | site)",
        "detection": "~ 1 + (1 | observer)",
    }
    return {"model": "nmixture", "data": {"counts": counts, "sites": sites}, "formulas": formulas}


@pytest.fixture(scope="session")
def monitored(fit, monitoring):
    return fit(monitoring, "monitored", sampling__draws=500, sampling__warmup=500)


@pytest.fixture(scope="session")
def draws_of():
    """A variable's draws from all chains, by label."""
    return lambda trace, name, **labels: trace[name].sel(labels).stack(all=("chain", "draw")).values
