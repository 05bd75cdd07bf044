"""Small studies that calibrate the closed N-mixture model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd


def study(
    mixture: str = "poisson", level: float = 1.0, random: str = "", sampler: str = "auto"
) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    site, visit = np.indices((15, 3)).reshape(2, -1)
    counts = pd.DataFrame({"site": site, "visit": visit, "count": np.where(site + visit < 3, np.nan, 1)})
    counts["cover"], counts["wind"], counts["region"] = (
        rng.normal(size=15)[site],
        rng.normal(size=45),
        site // 3,
    )
    priors: dict[str, Any] = {"abundance_coef": [f"normal({level}, 0.7)", "normal(0, 0.5)"]}
    priors |= {"dispersion": "lognormal(1, 0.7)"} if mixture == "negative_binomial" else {}
    priors |= {"abundance_sd": "half_normal(0.7)", "detection_sd": "half_normal(0.7)"} if random else {}
    return {
        "model": "nmixture",
        "data": {"counts": counts},
        "formulas": {
            "abundance": f"~ cover {random}",
            "detection": "~ wind" + (" + (1 | visit)" if random else ""),
        },
        "options": {"mixture": mixture},
        "priors": priors,
        "sampling": {"sampler": sampler},
    }


CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    "poisson": study,
    "negative_binomial": partial(study, "negative_binomial"),
    "zero_inflated_poisson": partial(study, "zero_inflated_poisson"),
    "counts in the hundreds": partial(study, level=5.5),
    "random effects": partial(study, random="+ (1 + cover || region)"),
    "random_walk": partial(study, sampler="random_walk"),
    "langevin": partial(study, sampler="langevin"),
}

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "hundreds|random_walk|langevin"
