"""Small studies that calibrate each term in closed and in open counts, and communities."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

# Each term, and the priors of its further parameters.
_TERMS: dict[str, tuple[str, dict[str, str]]] = {
    "correlated slopes": ("(1 + cover + scale(y) | region)", {}),
    "factor slopes": ("(0 + habitat || period)", {}),
    "rw1": ("rw1(period, by = habitat)", {}),
    "rw2": ("rw2(period)", {}),
    "ar1": ("ar1(period)", {"autocorrelation": "uniform(-0.9, 0.9)"}),
    "s": ("s(cover, k = 6)", {}),
    "gp": ("gp(x, y)", {"range": "lognormal(0, 0.6)"}),
}


def _tables(sites: int, periods: int, species: int = 1) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(1)
    site, period, visit, kind = np.indices((sites, periods, 2, species)).reshape(4, -1)
    counts = pd.DataFrame({"site": site, "period": period + 1, "visit": visit, "count": 1})
    places = pd.DataFrame(rng.uniform(0, 3, (sites, 2)), columns=["x", "y"]).assign(
        site=range(sites),
        cover=rng.normal(size=sites),
        region=np.arange(sites) // 3,
        habitat=np.resize(["bog", "wood"], sites),
    )
    return {"counts": counts.assign(species=kind) if species > 1 else counts, "sites": places}


def _priors(model: str) -> dict[str, Any]:
    priors = {"abundance_coef": "normal(0.6, 0.4)", "detection_coef": "normal(0.3, 0.6)"}
    if model == "open_nmixture":
        priors |= {"survival_coef": "normal(0, 0.7)", "recruitment_coef": "normal(0, 0.4)"}
    return priors


def study(model: str, rate: str, term: str, sites: int = 12, periods: int = 5) -> dict[str, Any]:
    text, further = _TERMS[term]
    priors = {f"{rate}_{kind}": prior for kind, prior in (further | {"sd": "half_normal(0.5)"}).items()}
    return {
        "model": model,
        "data": _tables(sites, periods),
        "formulas": {rate: f"~ {text}"},
        "priors": _priors(model) | priors,
    }


def community(model: str, extra: str = "", **options: Any) -> dict[str, Any]:
    priors = {"abundance_sd": "half_normal(0.5)", "detection_sd": "half_normal(0.5)"}
    if "mixture" in options:
        priors["dispersion"] = "lognormal(1.5, 0.5)"
    return {
        "model": model,
        "data": _tables(8, 3 if model == "open_nmixture" else 1, species=3),
        "formulas": {"abundance": f"~ cover + (1 + cover || species){extra}", "detection": "~ (1 | species)"},
        "options": {"community": "species", **options},
        "priors": _priors(model) | priors,
    }


def overlapping_effects() -> dict[str, Any]:
    return {
        "model": "nmixture",
        "data": _tables(11, 3),
        "formulas": {
            "abundance": "~ cover + (1 + x || site) + (1 | period)",
            "detection": "~ (1 | site) + (1 | site:visit)",
        },
        "priors": _priors("nmixture") | dict.fromkeys(("abundance_sd", "detection_sd"), "half_normal(0.4)"),
    }


def index() -> dict[str, Any]:
    tables = _tables(12, 5)
    counts = tables["counts"].query("visit == 0").drop(columns="visit")
    return {
        "model": "nmixture",
        "data": {"counts": counts.assign(count=np.where(np.arange(len(counts)) % 7, 1, np.nan))},
        "formulas": {"abundance": "~ rw1(period) + (1 | site)"},
        "options": {"index": True, "mixture": "negative_binomial"},
        "priors": {"abundance_coef": "normal(1, 0.5)", "abundance_sd": "half_normal(0.5)"},
    }


CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    **{f"{term} on abundance": partial(study, "nmixture", "abundance", term) for term in _TERMS},
    **{f"{term} on survival": partial(study, "open_nmixture", "survival", term) for term in _TERMS},
    "sparse gp": partial(study, "nmixture", "abundance", "gp", sites=410, periods=1),
    "community": partial(community, "nmixture", mixture="negative_binomial"),
    "latent factors": partial(community, "nmixture", " + latent(site, rank = 2)"),
    "open community": partial(community, "open_nmixture", " + latent(site, rank = 1)"),
    "overlapping effects": overlapping_effects,
    "index": index,
}

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "on survival|open community|sparse"
