"""The times of a study, the steps between them, and the RW2 over those steps."""

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.kernels.compiler.jit import Matrix, Vector
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.surveys.time_order import in_time_order

_MOST_FILLED = 4  # times for each that is named, beyond which gaps are not filled in
_FIRST_DATE_CODE = (
    100_000  # from here on, a whole number is likelier a date such as 202105 than a count of steps
)
_EVEN = 0.12  # months differ in length by this much
_CLOSEST = 1e-3  # of two times, in steps; closer ones would drown the walk's digits


class Timeline:
    """positions are in units of the median step, and centred on their mean."""

    def __init__(self, study: Study, counts: Table) -> None:
        listing = study.tables.get("times")
        if listing is not None:
            listing.labels("time")
            listing.require_unique("time")
        is_dated = listing is not None and "date" in listing
        self.axis = axis = (
            self._dated(study) if is_dated else self._from_labels(study, study.tables | {"counts": counts})
        )
        self.labels, steps = axis.labels, axis.gaps()
        self.step = float(np.median(steps)) if steps.size else 1.0
        if steps.size and steps.min() <= _CLOSEST * self.step:
            first, table = int(steps.argmin()), study.tables.get("times", counts)
            raise InputError(
                f'{table.source}: times "{self.labels[first]}" and "{self.labels[first + 1]}" are at the '
                "same moment, or nearly. Give them one label."
            )
        self.positions: Vector = (axis.times - axis.times.mean()) / self.step
        self.is_even = axis.is_even(_EVEN, self.step)

    def _dated(self, study: Study) -> TimeAxis:
        table = study.tables["times"]
        table.labels("date")
        days = table["date"].days()
        unit = "day" if np.isfinite(days).any() else "unit of time"
        moments = days if unit == "day" else table["date"].numbers()
        table.refuse(
            np.isnan(moments),
            "date",
            '"{}" will not do. Give all as dates like 2021-05-31, or all as numbers.',
        )
        return TimeAxis.listed_in(table, "time", moments, unit)

    def _from_labels(self, study: Study, tables: dict[str, Table]) -> TimeAxis:
        names = ["times"] if "times" in tables else [n for n in ("habitat", "counts") if n in tables]
        times = in_time_order(study, [tables[name] for name in names], "time")
        axis = TimeAxis.read(times, Labels.of(times), "unit of time")
        if axis is None:
            return TimeAxis.counted(times, "time step")
        is_whole = axis.unit != "day" and all(
            time.isascii() and time.isdigit() and len(time) < 7 for time in times
        )
        if is_whole and names == ["counts"] and len(axis) > 1 and axis.gaps().all():
            whole = axis.times.astype(np.int64)
            filled = np.arange(whole[0], whole[-1] + 1, np.gcd.reduce(np.diff(whole)))
            if filled.size <= _MOST_FILLED * whole.size and whole[0] < _FIRST_DATE_CODE:
                named = dict(zip(whole, times))
                return TimeAxis(
                    [named.get(time, str(time)) for time in filled], filled.astype(float), axis.unit
                )
        return axis

    def differences(self) -> Matrix:
        """D, (times − 2, times), whose rows are the RW2's independent shocks (Lindgren and Rue 2008).

        Each is a change of slope, over the root of the time that it had. Even steps give (1, −2, 1).
        """
        steps = np.diff(self.positions)
        slopes = np.diff(np.eye(len(self.labels)), axis=0) / steps[:, None]
        return np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)[:, None]

    def line(self) -> Matrix:
        """The rows that give a series' mean and, with two or more times, its slope."""
        rows = [np.full(len(self.labels), 1 / len(self.labels))]
        if len(self.labels) > 1:
            rows.append(self.positions / (self.positions @ self.positions))
        return np.array(rows)

    def walk_basis(self) -> Matrix:
        """W, (times, times − 2): W z is the RW2 with mean and slope 0, for standard normal z.

        Its columns are orthogonal waves, slowest first, each of which begins upwards.
        """
        times = len(self.labels)
        if times < 3:
            return np.zeros((times, 0))
        walks = np.linalg.inv(np.vstack([self.differences(), self.line()]))[:, :-2]
        waves, sizes, _ = np.linalg.svd(walks, full_matrices=False)
        return waves * sizes * np.sign(waves[np.argmax(np.abs(waves) > 1e-6, axis=0), range(times - 2)])

    def describe(self) -> str:
        if len(self.labels) == 1:
            return f"one time, {self.labels[0]}"
        span = f"{len(self.labels):,} times, from {self.labels[0]} to {self.labels[-1]}"
        if not self.axis.is_timed:
            return (
                f"{span}, taken in that order at equal steps (the date column of a times table can space "
                "them)"
            )
        step = f"{self.step:g} days" if self.axis.unit == "day" else f"{self.step:g}"
        return (
            f"{span}, at steps of {step}"
            if self.is_even
            else f"{span}, at uneven steps whose median, {step}, is the unit"
        )
