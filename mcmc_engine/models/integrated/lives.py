"""Marked animals as cohorts, with the group, age class and interval of each year that they may live."""

from dataclasses import dataclass

import numpy as np

from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Mask, Vector
from mcmc_engine.models.integrated.marks import Marks


@dataclass
class Lives:
    """Where one m-array's animals stand in each interval. Releases that are alike form a cohort."""

    cohort: Integers  # of each release
    group: Integers  # (cohorts, 1)
    age: Integers  # (cohorts, intervals), as a class
    interval: Integers  # (1, intervals), in the study's years
    at_large: Mask  # (cohorts, intervals): released by then
    fates: Vector  # (cohorts, intervals + 1)

    @property
    def cells(self) -> tuple[Integers, Integers, Integers]:
        return self.group, self.age, self.interval


def lives_of(study: Study, marks: Marks, group: Integers, first_year: int) -> Lives:
    """group is by release, and first_year is that of the whole study."""
    oldest = study.config.options.age_classes - 1
    keys = np.column_stack([marks.start, np.minimum(marks.age, oldest), group])
    cohorts, cohort = np.unique(keys, axis=0, return_inverse=True)
    start, first_age, cohort_group = np.hsplit(cohorts, 3)
    fates = np.zeros((len(cohorts), marks.searched.size + 1))
    np.add.at(fates, cohort.ravel(), marks.fates)
    intervals = np.arange(marks.searched.size)[None]
    at_large = (intervals >= start) & (fates.sum(axis=1, keepdims=True) > 0)
    if not at_large.any():
        message = "no animal was released before the last year. Add releases, or remove the table."
        raise study.error(f"data.{marks.name}", message)
    age = np.clip(first_age + intervals - start, 0, oldest)
    return Lives(
        cohort.ravel(), cohort_group, age, intervals + marks.first_year - first_year, at_large, fates
    )
