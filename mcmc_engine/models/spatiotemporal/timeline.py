"""The times of a study, the steps between them, and the RW2 over those steps."""

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.dates import to_day
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import sort_labels, to_number
from mcmc_engine.kernels.jit import Matrix, Vector

_MOST_FILLED = 4  # times for each that is named, beyond which gaps are not filled in
_EVEN = 0.12  # months differ in length by this much
_CLOSEST = 1e-3  # of two times, in steps; closer ones would drown the walk's digits


class Timeline:
    """positions are in units of the median step, and centred on their mean."""

    def __init__(self, study: Study) -> None:
        self.unit = "times"
        listing = study.tables.get("times")
        if listing is not None:
            listing.labels("time")
            listing.require_unique("time")
        is_dated = listing is not None and "date" in listing
        self.times, moments = self._dated(study) if is_dated else self._from_labels(study)
        steps = np.diff(moments)
        self.step = float(np.median(steps)) if steps.size else 1.0
        if steps.size and steps.min() <= _CLOSEST * self.step:
            first, table = int(steps.argmin()), study.tables.get("times", study.tables["counts"])
            raise InputError(
                f'{table.source}: times "{self.times[first]}" and "{self.times[first + 1]}" are at the same '
                "moment, or nearly. Give them one label."
            )
        self.positions: Vector = (moments - moments.mean()) / self.step
        self.is_even = bool((np.abs(steps / self.step - 1) <= _EVEN).all())

    def _dated(self, study: Study) -> tuple[list[str], Vector]:
        table = study.tables["times"]
        table.labels("date")
        days = table["date"].days()
        self.unit = "days" if np.isfinite(days).any() else "units"
        moments = days if self.unit == "days" else table["date"].numbers()
        table.refuse(
            np.isnan(moments),
            "date",
            '"{}" will not do. Give all as dates like 2021-05-31, or all as numbers.',
        )
        order = np.argsort(moments, kind="stable")
        return list(table["time"].cells()[order]), moments[order]

    def _from_labels(self, study: Study) -> tuple[list[str], Vector]:
        names = (
            ["times"] if "times" in study.tables else [n for n in ("habitat", "counts") if n in study.tables]
        )
        times = sort_labels({time for name in names for time in study.tables[name].labels("time").levels})
        for unit, read in (("days", to_day), ("units", to_number)):
            moments = np.array([*map(read, times)])
            if np.isfinite(moments).all():
                self.unit = unit
                break
        else:
            return times, np.arange(len(times), dtype=float)
        is_whole = self.unit == "units" and all(
            time.isascii() and time.isdigit() and len(time) < 7 for time in times
        )
        if is_whole and names == ["counts"] and np.diff(moments).size and np.diff(moments).all():
            whole = moments.astype(np.int64)
            filled = np.arange(whole[0], whole[-1] + 1, np.gcd.reduce(np.diff(whole)))
            if filled.size <= _MOST_FILLED * whole.size and whole[0] < 100_000:
                named = dict(zip(whole, times))
                return [named.get(time, str(time)) for time in filled], filled.astype(float)
        return times, moments

    def differences(self) -> Matrix:
        """D, (times − 2, times), whose rows are the RW2's independent shocks (Lindgren and Rue 2008).

        Each is a change of slope, over the root of the time that it had. Even steps give (1, −2, 1).
        """
        steps = np.diff(self.positions)
        slopes = np.diff(np.eye(len(self.times)), axis=0) / steps[:, None]
        return np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)[:, None]

    def line(self) -> Matrix:
        """The rows that give a series' mean and, with two or more times, its slope."""
        rows = [np.full(len(self.times), 1 / len(self.times))]
        if len(self.times) > 1:
            rows.append(self.positions / (self.positions @ self.positions))
        return np.array(rows)

    def describe(self) -> str:
        if len(self.times) == 1:
            return f"one time, {self.times[0]}"
        span = f"{len(self.times):,} times, from {self.times[0]} to {self.times[-1]}"
        if self.unit == "times":
            return (
                f"{span}, taken in that order at equal steps (the date column of a times table can space "
                "them)"
            )
        step = f"{self.step:g}{' days' * (self.unit == 'days')}"
        return (
            f"{span}, at steps of {step}"
            if self.is_even
            else f"{span}, at uneven steps whose median, {step}, is the unit"
        )
