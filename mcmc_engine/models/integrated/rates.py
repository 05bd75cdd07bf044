"""One rate of an integrated model: its rows, where it starts, and the default prior of its intercept."""

import math
from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.table import Integers
from mcmc_engine.models.integrated.breeding_age import LINKS
from mcmc_engine.models.integrated.counts import Counts
from mcmc_engine.models.integrated.marks import Marks
from mcmc_engine.models.integrated.nests import BreedingRecords
from mcmc_engine.parameters import Link, Rate

# Starts for rates that no table measures directly. They need only be of the right order.
_SHARE_ARRIVING = 0.1  # of the mean count, each year
_USUAL_CHANCE = 0.6


@dataclass
class YearlyRate:
    """Recapture, like every rate, is indexed by the interval, but reads the covariates of its end."""

    rate: Rate
    index: Integers  # (group, age class, interval): the row, or −1
    labels: list[str]
    interval: Integers  # of each row
    slope: Integers  # of each row: the slot of its slope on density, or −1

    @property
    def slots(self) -> Integers:
        """index, as places in the values."""
        return np.where(self.index < 0, -1, self.rate.predictor.start + self.index)


def start_and_prior(
    name: str,
    link: Link,
    every_marks: list[Marks],
    records: BreedingRecords | None,
    arrivals_to: Counts | None,
) -> tuple[float, str | None]:
    """On the link scale. A prior of None is the link's usual one.

    arrivals_to is given for a rate that is a number of animals arriving, whose scale the counts set.
    """
    is_built_in = name in LINKS
    if arrivals_to:
        return math.log(_SHARE_ARRIVING * arrivals_to.main.mean), "normal(2, 2.5)" if is_built_in else None
    if not is_built_in:
        return -1.0 if link == "log" else 0.0, None
    if name == "transition":
        return -1.5, "normal(0, 1.5)"
    if name == "immigration":
        return -2.0, "normal(-1.5, 1.5)"
    if name == "productivity":
        return math.log(
            _share(records.events.sum(), records.tries.sum())
        ) if records else 0.3, "normal(0.5, 1.5)"
    chance = _share(records.events.sum(), records.tries.sum()) if records else _USUAL_CHANCE
    for marks in every_marks:
        if marks.encounter == name:
            chance = _share(marks.met.sum(), marks.released.sum())
    return math.log(chance / (1 - chance)), "normal(-2, 2)" if name == "reporting" else None


def _share(events: float, tries: float) -> float:
    """With half an event added, so that it has a logarithm. Normal broods may sum to less than 0."""
    return (max(events, 0) + 0.5) / (tries + 1)
