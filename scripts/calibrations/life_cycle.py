"""Small studies that calibrate declared life cycles of two to five stages, with tens and with thousands."""

from collections.abc import Callable
from functools import partial
from math import log
from typing import Any

import numpy as np
import pandas as pd
from calibrations.integrated import m_array

Config = dict[str, Any]

_YEARS = range(2001, 2009)


def flows(key: str, *entries: tuple[str, str, str]) -> list[dict[str, str]]:
    return [{"from": source, "to": target, key: rate} for source, target, rate in entries]


def _counts(size: float, *series: str) -> pd.DataFrame:
    """The third year is missed."""
    table = pd.DataFrame({"year": _YEARS, "count": np.where(np.arange(len(_YEARS)) == 2, np.nan, size)})
    return pd.concat([table.assign(series=name) for name in series], ignore_index=True) if series else table


def _study(size: float, shares: list[float], cycle: Config, **sections: Config) -> Config:
    """shares are the stages' first sizes, as shares of size."""
    usual: dict[str, Config] = {
        "data": {
            "counts": _counts(size),
            "recaptures": m_array(_YEARS, 30),
            "productivity": pd.DataFrame({"year": _YEARS, "broods": 8, "young": 16}),
        },
        "formulas": {"survival": "~ 0 + age"},
        "options": {"life_cycle": cycle},
        "priors": {
            "survival_coef": ["normal(-0.7, 0.15)", "normal(0.8, 0.15)"],
            "recapture_coef": "normal(-0.3, 0.5)",
            "productivity_coef": "normal(0.9, 0.15)",
            "initial_rate": [f"lognormal({log(size * share):.2f}, 0.2)" for share in shares],
        },
    }
    return {"model": "integrated"} | {name: given | sections.get(name, {}) for name, given in usual.items()}


def two_sexes(size: float) -> Config:
    """Females are counted with known standard errors, and broods are normal."""
    cycle = {
        "stages": ["female", "male"],
        "moves": flows("chance", *((sex, sex, f"survival[1, {sex}]") for sex in ("female", "male"))),
        "births": flows(
            "mean", *(("female", s, f"productivity / 2 * survival[0, {s}]") for s in ("female", "male"))
        ),
        "counted": ["female", "male"],
        "series": {"nests": ["female"], "singing": ["male"]},
    }
    counts = _counts(size, "nests", "singing")
    return _study(
        size,
        [1, 1],
        cycle,
        data={
            "counts": counts.assign(se=np.where(counts["series"] == "nests", 0.1 * size, np.nan)),
            "recaptures": m_array(_YEARS, 20, sex=["female", "male"]),
        },
        formulas={"survival": "~ 0 + age + sex"},
        options={"standard_errors": "se", "brood_size": "normal"},
        priors={
            "survival_coef": ["normal(-0.9, 0.15)", "normal(0.7, 0.15)", "normal(0.2, 0.15)"],
            "brood_sd": "lognormal(0, 0.3)",
        },
    )


def gradual_recruitment(size: float) -> Config:
    """With random year effects, arrivals and a forecast."""
    cycle = {
        "stages": ["yearling", "floater", "breeder"],
        "rates": {"maturing": "logit"},
        "moves": flows(
            "chance",
            ("yearling", "breeder", "survival[1] * maturing"),
            ("yearling", "floater", "survival[1] * (1 - maturing)"),
            ("floater", "breeder", "survival[1]"),
            ("breeder", "breeder", "survival[1]"),
        ),
        "births": flows("mean", ("breeder", "yearling", "productivity / 2 * survival[0]")),
        "arrivals": [{"to": "breeder", "mean": "immigration"}],
        "counted": ["breeder"],
    }
    return _study(
        size,
        [0.4, 0.15, 1],
        cycle,
        formulas={"productivity": "~ (1 | year)"},
        options={"forecast": 2},
        priors={
            "productivity_sd": "half_normal(0.3)",
            "maturing_coef": "normal(0, 1)",
            "immigration_coef": f"normal({log(0.08 * size):.2f}, 0.3)",
        },
    )


def two_sites(size: float) -> Config:
    """The young disperse. Productivity differs by site, and one site has a lognormal index."""
    other = {"east": "west", "west": "east"}
    moves = [(f"adult_{site}", f"adult_{site}", "survival[1]") for site in other]
    for site in other:
        moves.append((f"young_{site}", f"adult_{site}", f"survival[1] * (1 - dispersal[site = {site}])"))
        moves.append((f"young_{site}", f"adult_{other[site]}", f"survival[1] * dispersal[site = {site}]"))
    cycle = {
        "stages": ["young_east", "adult_east", "young_west", "adult_west"],
        "rates": {"dispersal": "logit"},
        "moves": flows("chance", *moves),
        "births": flows(
            "mean", *((f"adult_{s}", f"young_{s}", f"productivity[{s}] / 2 * survival[0]") for s in other)
        ),
        "counted": ["adult_east", "adult_west"],
        "series": {"east": ["adult_east"], "west": {"counted": ["adult_west"], "observation": "lognormal"}},
    }
    nests = pd.MultiIndex.from_product([_YEARS, other], names=["year", "site"]).to_frame(index=False)
    return _study(
        size,
        [0.4, 1, 0.4, 1],
        cycle,
        data={"counts": _counts(size, *other), "productivity": nests.assign(broods=5, young=12)},
        formulas={"productivity": "~ 0 + site", "dispersal": "~ 0 + site"},
        priors={"dispersal_coef": "normal(-1, 0.5)", "observation_sd": "lognormal(-2.3, 0.3)"},
    )


def harvest(size: float) -> Config:
    """Two adult classes and a bag by age. Broods are negative binomial by age, and some are minima."""
    cycle = {
        "stages": ["juvenile", "first_year", "older", "shot_juvenile", "shot_adult"],
        "rates": {"harvest": "logit"},
        "moves": flows(
            "chance",
            ("juvenile", "first_year", "survival[0]"),
            ("juvenile", "shot_juvenile", "(1 - survival[0]) * harvest[0]"),
            *((stage, "older", "survival[1]") for stage in ("first_year", "older")),
            *((stage, "shot_adult", "(1 - survival[1]) * harvest[1]") for stage in ("first_year", "older")),
        ),
        "births": flows(
            "mean",
            ("first_year", "juvenile", "survival[1] * productivity[1] / 2"),
            ("older", "juvenile", "survival[1] * productivity[2] / 2"),
        ),
        "counted": ["first_year", "older"],
        "series": {"juvenile bag": ["shot_juvenile"], "adult bag": {"counted": ["shot_adult"], "share": 0.8}},
    }
    nests = pd.MultiIndex.from_product([_YEARS, [1, 2], [0, 0, 1]], names=["year", "age", "partial"])
    return _study(
        size,
        [0.9, 0.3, 0.7, 0.3, 0.15],
        cycle,
        data={
            "counts": _counts(size, "spring", "juvenile bag", "adult bag"),
            "productivity": nests.to_frame(index=False).assign(young=2),
        },
        formulas={"productivity": "~ 0 + age", "harvest": "~ 0 + age"},
        options={"brood_size": "negative_binomial", "minimum_broods": "partial"},
        priors={"harvest_coef": "normal(0, 0.4)", "brood_dispersion": "lognormal(1.5, 0.5)"},
    )


def crowded(size: float) -> Config:
    """Density acts on a declared rate, on the nests and on the marked young."""
    config = gradual_recruitment(size)
    rates = ["maturing", "productivity", "juvenile_survival"]
    config["options"] |= {"density_dependence": rates, "density_reference": size}
    config["priors"]["density_coef"] = "normal(-0.4, 0.2)"
    return config


CONFIGS: dict[str, Callable[[], Config]] = {
    f"{make.__name__}_{name}": partial(make, size)
    for make in (two_sexes, gradual_recruitment, two_sites, harvest, crowded)
    for name, size in (("tens", 25), ("thousands", 3000))
}

# Studies whose names match are not run again with the default priors.
FIRM_ONLY = "thousands"
