"""Small studies that calibrate the open, known-fate and trend N-mixture models."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

_UNEVEN = pd.DataFrame({"period": range(5), "time": [0, 0.4, 2, 2.7, 4]})


def open_study(
    dynamics: str = "constant",
    mixture: str = "poisson",
    level: float = 4.0,
    immigration: bool = False,
    uneven: bool = False,
    sites: int = 8,
    detection: float = 0.3,
) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    site, period, visit = np.indices((sites, 4, 2)).reshape(3, -1)
    count = np.where((period == 2) & (site % 2 == 0) | (site + period + visit == 1), np.nan, 1)
    counts = pd.DataFrame({"site": site, "period": period, "visit": visit, "count": count})
    counts["snow"], counts["wind"] = rng.normal(size=(sites, 4))[site, period], rng.normal(size=site.size)
    log_level = math.log(level)
    centres = {
        "constant": {"survival": 0.5, "recruitment": log_level - 1},
        "autoregressive": {"survival": 0.5, "recruitment": -1.2},
        "no_trend": {"survival": 0.5},
        "trend": {"growth": -0.1},
    }.get(dynamics, {"growth": -1.0, "capacity": log_level})
    centres |= {"abundance": log_level, "detection": detection} | (
        {"immigration": log_level - 2} if immigration else {}
    )
    sloped = next(iter(centres))
    formulas = dict.fromkeys(centres, "~ 1") | {sloped: "~ snow", "detection": "~ wind"}
    priors: dict[str, Any] = {
        f"{rate}_coef": [f"normal({centre:.2f}, {0.15 if rate == 'growth' else 0.4})"]
        + (["normal(0, 0.15)"] if formulas[rate] != "~ 1" else [])
        for rate, centre in centres.items()
    }
    priors |= {"dispersion": "lognormal(1.5, 0.5)"} if mixture == "negative_binomial" else {}
    priors |= {"zero_inflation": "beta(2, 5)"} if mixture == "zero_inflated_poisson" else {}
    lifetimes = {
        "site": range(sites),
        "first_period": [1] + [None] * (sites - 1),
        "last_period": [None] * (sites - 1) + [2],
    }
    if uneven:
        counts = counts[~((site == 0) & (period == 0) | (site == sites - 1) & (period == 3))]
    return {
        "model": "open_nmixture",
        "data": {"counts": counts}
        | ({"periods": _UNEVEN, "sites": pd.DataFrame(lifetimes)} if uneven else {}),
        "formulas": formulas,
        "options": {"dynamics": dynamics, "mixture": mixture, "forecast": 1},
        "priors": priors,
    }


def known_fate_study(dispersal: bool = False, uneven: bool = False, visits: int = 1) -> dict[str, Any]:
    """Groups are large enough to hold those to be marked, since the likelihood takes that number as given."""
    rng = np.random.default_rng(1)
    site, period, visit = np.indices((8, 5, visits)).reshape(3, -1)
    counts = pd.DataFrame({"site": site, "period": period, "visit": visit, "count": 3})
    counts["newly_marked"] = np.where(period == 0, 2, period == 2)
    counts["snow"] = rng.normal(size=(8, 5))[site, period]
    counts["fixed_detection"] = np.where((site + period) % 7 == 1, 1, np.nan)
    counts["fixed_recruitment"] = np.where(period % 2, 0, np.nan)
    counts["fixed_survival"] = np.where((site == 1) & (period == 3), 0.9, np.nan)
    counts.loc[(site + 2 * period) % 9 == 4, "count"] = np.nan
    records = [
        (animal, animal // 3, t, None if (animal + t) % 4 == 0 and t > first else 1, animal % 2)
        for animal, first in enumerate([0, 0, 2] * 8)
        for t in range(first, 5 - (animal % 5 == 0))
    ]
    fates = pd.DataFrame(records, columns=["animal", "site", "period", "alive", "male"])
    priors = {
        "abundance_coef": "normal(2.8, 0.2)",
        "survival_coef": ["normal(1.5, 0.4)", "normal(0, 0.4)"],
        "recruitment_coef": "normal(1.5, 0.3)",
        "detection_coef": "normal(0.3, 0.5)",
    }
    priors |= (
        {"dispersal_coef": "normal(-2, 0.5)", "marked_survival_coef": "normal(0, 0.5)"} if dispersal else {}
    )
    return {
        "model": "known_fate_nmixture",
        "data": {"counts": counts, "fates": fates.assign(dispersed=0) if dispersal else fates}
        | ({"periods": _UNEVEN} if uneven else {}),
        "formulas": {"abundance": "~ 1", "survival": "~ snow"}
        | ({"marked_survival": "~ male"} if dispersal else {}),
        "priors": priors,
    }


def trend_study(
    period_effects: bool = False, count_effects: bool = False, initial_rate: str = "gamma(10, 0.04)"
) -> dict[str, Any]:
    period, visit = np.indices((5, 4)).reshape(2, -1)
    effort = np.random.default_rng(1).normal(size=period.size)
    counts = pd.DataFrame({"period": period, "visit": visit, "count": 1, "effort": effort})[period != 2]
    priors = {"initial_rate": initial_rate, "growth": "normal(1, 0.1)", "detection_coef": "normal(0.6, 0.4)"}
    priors |= {"detection_period_sd": "half_normal(0.3)"} if period_effects else {}
    priors |= {"detection_count_sd": "half_normal(0.2)"} if count_effects else {}
    return {
        "model": "trend_nmixture",
        "data": {"counts": counts},
        "formulas": {"detection": "~ effort"},
        "options": {"period_effects": period_effects, "count_effects": count_effects, "forecast": 1},
        "priors": priors,
    }


CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    "constant": open_study,
    "autoregressive, with immigration": partial(open_study, "autoregressive", immigration=True),
    "no_trend, negative binomial": partial(open_study, "no_trend", "negative_binomial"),
    "trend, zero-inflated": partial(open_study, "trend", "zero_inflated_poisson", immigration=True),
    "ricker": partial(open_study, "ricker"),
    "gompertz": partial(open_study, "gompertz", immigration=True),
    "uneven steps, sites that come and go": partial(open_study, uneven=True),
    "counts in the hundreds": partial(open_study, level=400, sites=2),
    "many animals seldom seen": partial(open_study, mixture="negative_binomial", level=150, detection=-4),
    "many animals seldom seen, autoregressive": partial(
        open_study, "autoregressive", "zero_inflated_poisson", level=150, immigration=True, detection=-4
    ),
    "many animals seldom seen, gompertz": partial(
        open_study, "gompertz", "negative_binomial", level=150, immigration=True, detection=-4
    ),
    "known fates": known_fate_study,
    "known fates, dispersal and uneven steps": partial(
        known_fate_study, dispersal=True, uneven=True, visits=2
    ),
    "trend model": trend_study,
    "trend model, a few animals": partial(trend_study, initial_rate="lognormal(2, 0.5)"),
    "trend model, period effects": partial(trend_study, period_effects=True),
    "trend model, count effects": partial(trend_study, count_effects=True),
    "trend model, both effects": partial(trend_study, period_effects=True, count_effects=True),
}

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "hundreds|seldom seen|a few|period effects|count effects|uneven|ricker|gompertz"
