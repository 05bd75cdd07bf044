"""Small studies that calibrate the integrated population model."""

from collections.abc import Callable
from functools import partial
from math import log
from typing import Any

import numpy as np
import pandas as pd

# Mean log productivity that keeps the population about level, by breeding age.
_PRODUCTIVITY = {1: 0.7, 2: 1.1, 3: 1.5}


def m_array(years: range, released: int, **groups: list[str]) -> pd.DataFrame:
    rows = pd.MultiIndex.from_product([years[:-1], [0, 1], *groups.values()], names=["year", "age", *groups])
    return rows.to_frame(index=False).assign(released=released, **{str(year): 0 for year in years[1:]})


def study(
    size: float = 20,
    marks: str = "recaptures",
    length: int = 7,
    formulas: dict[str, str] | None = None,
    **options: Any,
) -> dict[str, Any]:
    years, order, formulas = range(2001, 2001 + length), options.get("breeding_age", 1), formulas or {}
    counts = pd.DataFrame({"year": years, "count": np.where(np.arange(length) == 2, np.nan, size)})
    nests = pd.DataFrame({"year": years, "broods": 8, "young": 16})
    histories = pd.DataFrame({"history": ["0" * t + "1".ljust(length - t, "0") for t in range(3)] * 2})
    histories = histories.assign(age=[0, 0, 0, 1, 1, 1], frequency=15)
    data = {
        "counts": counts,
        "productivity": nests,
        marks: histories if marks == "histories" else m_array(years, 30),
    }
    ages = options.get("age_classes", 2)
    priors: dict[str, Any] = {
        "survival_coef": ["normal(-0.7, 0.15)", *["normal(1.2, 0.15)"] * (ages - 1)],
        "reporting_coef" if marks == "recoveries" else "recapture_coef": "normal(-0.3, 0.5)",
        "productivity_coef": f"normal({_PRODUCTIVITY[order]}, 0.15)",
        "initial_rate": [f"lognormal({log(size * s):.2f}, 0.2)" for s in [*[0.6] * (order - 1), 1]],
    }
    if marks == "histories":
        options["first_history_year"] = years[0]
    if law := options.get("observation"):
        priors["observation_sd"] = f"lognormal({log(0.1 * size if law == 'normal' else 0.1):.2f}, 0.3)"
    if "immigration" in formulas:
        level = log(0.1 * size) if options.get("immigration") == "number" else -2.3
        priors["immigration_coef"] = f"normal({level:.2f}, 0.3)"
    if "nest_success" in formulas:
        data["productivity"] = nests.assign(successful=6, daughters=5, sons=5)
        data["breeding"] = pd.DataFrame({"year": years, "females": 10, "bred": 8})
        priors |= {"nest_success_coef": "normal(1.5, 0.3)", "breeding_coef": "normal(1.5, 0.3)"}
        priors |= {"sex_ratio_coef": "normal(0.3, 0.2)"}
    if "|" in formulas.get("productivity", ""):
        priors["productivity_sd"] = "half_normal(0.3)"
    if "density_dependence" in options:
        priors["density_coef"], options["density_reference"] = "normal(-0.4, 0.2)", size
    return {"model": "integrated", "data": data, "formulas": formulas, "options": options, "priors": priors}


CONFIGS: dict[str, Callable[[], dict[str, Any]]] = {
    "owl": partial(study, formulas={"immigration": "~ 1"}),
    "histories": partial(study, marks="histories", forecast={"years": 2, "threshold": 15}),
    "lapwing": partial(study, 600, "recoveries", breeding_age=2, observation="normal"),
    "heron": partial(study, 400, "recoveries", breeding_age=2, age_classes=3, observation="lognormal"),
    "few_in_two_classes": partial(study, 10, length=5, breeding_age=2),
    "late_breeding": partial(study, 600, length=5, breeding_age=3, age_classes=3),
    "nests_and_pairs": partial(
        study, formulas={"nest_success": "~ 1", "immigration": "~ 1"}, counts_of="pairs", immigration="number"
    ),
    "random_years": partial(study, formulas={"productivity": "~ (1 | year)"}, forecast=2),
    "crowded_nests": partial(
        study, formulas={"immigration": "~ 1"}, density_dependence=["productivity", "immigration"]
    ),
    "crowded_survival": partial(study, density_dependence="juvenile_survival"),
}

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "lapwing|heron|late_breeding|crowded_survival"
