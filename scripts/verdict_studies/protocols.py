"""Distances, removals and double observers, simulated animal by animal and not by the models."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from verdict_studies import Scenario, Study

_BREAKS = [0, 20, 40, 60, 80, 100]


class _Sites:
    """`site` has a row for each animal, or for each flock if they come in flocks of `sizes`."""

    def __init__(self, rng: Generator, count: int, fault: str | None) -> None:
        self.cover = rng.normal(size=count)
        self.coefficients = np.array([np.log(rng.uniform(3, 8)), rng.normal(0, 0.3)])
        flock = rng.uniform(2, 4) if fault == "flocks" else 1
        rate = np.exp(self.coefficients[0] + self.coefficients[1] * self.cover)
        self.site = np.repeat(np.arange(count), rng.poisson(rate / flock))
        self.sizes = 1 + rng.poisson(flock - 1, self.site.size)

    def study(
        self, column: str, labels: list[Any], cell: Integers, options: dict[str, Any], truth: dict[str, Any]
    ) -> Study:
        """cell is each animal's place among the labels, or −1 if it was missed."""
        counts = np.zeros((self.cover.size, len(labels)), int)
        np.add.at(counts, (self.site[cell >= 0], cell[cell >= 0]), self.sizes[cell >= 0])
        site, place = np.indices(counts.shape).reshape(2, -1)
        columns = {column: np.array(labels)[place], "count": counts.ravel(), "cover": self.cover[site]}
        config = {
            "model": "nmixture",
            "data": {"counts": pd.DataFrame({"site": site, **columns})},
            "formulas": {"abundance": "~ cover"},
            "options": options,
        }
        known = {"abundance_coef": self.coefficients, "total_abundance": self.sizes.sum()}
        return Study(config, truth | known, "total_abundance")


def _chances(rng: Generator, usual: float, animals: int, fault: str | None) -> Vector:
    spread = rng.uniform(1.5, 2.5) if fault == "animals differ" else 0
    return expit(logit(usual) + spread * rng.standard_normal(animals))


def distance(rng: Generator, fault: str | None = None, sites: int = 100, transect: str = "line") -> Study:
    plots, scale = _Sites(rng, sites, fault), rng.uniform(35, 65)
    away = _BREAKS[-1] * rng.random(plots.site.size) ** (1 if transect == "line" else 0.5)
    is_seen = rng.random(away.size) < np.exp(-((away / scale) ** 2) / 2)
    if fault == "animals flee":
        away += rng.uniform(15, 35) * np.exp(-away / 40)
    band = np.where(is_seen & (away < _BREAKS[-1]), np.digitize(away, _BREAKS) - 1, -1)
    options = {"distance": {"transect": transect, "breaks": _BREAKS}}
    return plots.study("band", [1, 2, 3, 4, 5], band, options, {"distance_scale_coef": np.log(scale)})


def removal(
    rng: Generator, fault: str | None = None, sites: int = 80, detection: tuple[float, float] = (0.35, 0.6)
) -> Study:
    plots, chance, passes = _Sites(rng, sites, fault), rng.uniform(*detection), 4
    caught_on = rng.geometric(np.maximum(_chances(rng, chance, plots.site.size, fault), 1e-9)) - 1
    cell, options = np.where(caught_on < passes, caught_on, -1), {"removal": {"passes": passes}}
    return plots.study("pass", [1, 2, 3, 4], cell, options, {"detection_coef": logit(chance)})


def double_observer(
    rng: Generator, fault: str | None = None, sites: int = 80, detection: tuple[float, float] = (0.4, 0.7)
) -> Study:
    plots, chance = _Sites(rng, sites, fault), rng.uniform(*detection)
    first, second = rng.random((2, plots.site.size)) < _chances(rng, chance, plots.site.size, fault)
    options, truth = {"double_observer": "independent"}, {"detection_coef": logit(chance)}
    return plots.study("seen_by", ["1", "2", "both"], first + 2 * second - 1, options, truth)


SCENARIOS = {
    "distance": Scenario("sound", 2, distance),
    "removal": Scenario("sound", 2, removal),
    "double observer": Scenario("sound", 2, double_observer),
    "distance, few points": Scenario("hard", 1, partial(distance, sites=15, transect="point")),
    "removal, low detection": Scenario("hard", 1, partial(removal, sites=30, detection=(0.06, 0.2))),
    "double observer, few sites": Scenario(
        "hard", 1, partial(double_observer, sites=10, detection=(0.15, 0.35))
    ),
    "distance, flocks": Scenario("wrong", 1, partial(distance, fault="flocks")),
    "distance, animals flee": Scenario("wrong", 1, partial(distance, fault="animals flee")),
    "removal, animals differ": Scenario(
        "wrong", 1, partial(removal, fault="animals differ", detection=(0.15, 0.4))
    ),
    "double observer, flocks": Scenario("wrong", 1, partial(double_observer, fault="flocks")),
}
