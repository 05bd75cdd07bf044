"""The one time axis: labels in their order, and when each falls."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.dates import DAYS_A_YEAR
from mcmc_engine.inputs.table import Labels, Table, Vector

WHOLE_NUMBER = re.compile(r"-?\d{1,15}", re.ASCII)
DATE_SLACK = 0.15  # yearly or monthly surveys seldom fall on the very same day


@dataclass
class TimeAxis:
    labels: list[str]
    times: Vector
    unit: str  # of the times
    is_timed: bool = True  # else the labels were merely counted

    @classmethod
    def counted(cls, labels: Sequence[str], unit: str) -> "TimeAxis":
        """One unit apart, in the order given."""
        return cls(list(labels), np.arange(len(labels), dtype=float), unit, is_timed=False)

    @classmethod
    def yearly(cls, first: int, last: int) -> "TimeAxis":
        years = np.arange(first, last + 1)
        return cls([str(year) for year in years], years.astype(float), "year")

    @classmethod
    def read(cls, labels: Sequence[str], moments: Labels, unit: str) -> "TimeAxis | None":
        """Timed by moments that are all dates, in days, or all numbers, in `unit`. Else None."""
        for times, their_unit in ((moments.days(), "day"), (moments.numbers(), unit)):
            if np.isfinite(times).all():
                return cls(list(labels), times, their_unit)
        return None

    @classmethod
    def listed_in(cls, table: Table, key: str, times: Vector, unit: str) -> "TimeAxis":
        """The labels of a table's column, in the order of its rows' times."""
        order = np.argsort(times, kind="stable")
        return cls(list(table.labels(key).cells()[order]), times[order], unit)

    def __len__(self) -> int:
        return len(self.labels)

    def gaps(self) -> Vector:
        return np.diff(self.times)

    def intervals(self) -> list[str]:
        return [f"{start}→{end}" for start, end in pairwise(self.labels)]

    def in_years(self) -> "TimeAxis":
        return replace(self, times=self.times / DAYS_A_YEAR, unit="year") if self.unit == "day" else self

    def between(self, start: int, stop: int) -> "TimeAxis":
        return replace(self, labels=self.labels[start:stop], times=self.times[start:stop])

    def extended(self, count: int) -> "TimeAxis":
        """With `count` more steps of one unit, as for a forecast."""
        final, ahead = self.labels[-1], np.arange(1, count + 1)
        labels = [str(int(final) + k) if WHOLE_NUMBER.fullmatch(final) else f"{final}+{k}" for k in ahead]
        return replace(self, labels=self.labels + labels, times=np.append(self.times, self.times[-1] + ahead))

    def is_even(self, tolerance: float, step: float = 1.0) -> bool:
        """Whether each gap is within this share of the step."""
        return bool((np.abs(self.gaps() / step - 1) <= tolerance).all())

    def spacing_cautions(self) -> list[str]:
        """For labels that were merely counted, but that show uneven steps as numbers or dates."""
        labels = Labels.of(self.labels)
        for gaps, slack in ((np.diff(labels.numbers()), 1e-9), (np.diff(labels.days()), DATE_SLACK)):
            if not self.is_timed and gaps.size and np.ptp(gaps) > slack * gaps.max():
                return [
                    Finding(
                        "uneven_periods",
                        f"The periods {listed(self.labels)} are unevenly spaced, but each step is taken as "
                        'equal. To honour them, give each period a time or a date in a table "periods".',
                    )
                ]
        return []
