"""When the labels of an axis fall, so that trends and pictures allow for gaps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcmc_engine.analysis.draws import Array
from mcmc_engine.inputs.dates import DAYS_A_YEAR
from mcmc_engine.inputs.table import Labels
from mcmc_engine.trace import Trace

TIME_AXES = ("period", "year", "time")
_CALENDAR_YEARS = (1800, 2200)


class Timing(NamedTuple):
    times: Array
    unit: str
    is_known: bool = True  # else the labels were merely counted


def timing(trace: Trace, axis: str, labels: Sequence[str]) -> Timing:
    """From a table that dates each label, else from labels that are dates or numbers, else evenly spaced."""
    step = "time step" if axis == "time" else axis
    for column, unit in [
        *((c, "unit of time") for c in _dating_columns(trace, axis, labels)),
        (Labels.of(labels), step),
    ]:
        years, numbers = column.days() / DAYS_A_YEAR, column.numbers()
        if _rises(years):
            return Timing(years, "year")
        if _rises(numbers):
            return Timing(numbers, "year" if _CALENDAR_YEARS[0] < numbers[0] < _CALENDAR_YEARS[1] else unit)
    return Timing(np.arange(len(labels), dtype=float), step, False)


def _rises(times: Array) -> bool:
    return bool(np.isfinite(times).all() and (np.diff(times) > 0).all())


def _dating_columns(trace: Trace, axis: str, labels: Sequence[str]) -> Iterator[Labels]:
    model = trace._model
    for name, table in model.study.tables.items():
        spec = model.tables[name]
        if spec.columns == (axis,):
            rows = {label: row for row, label in enumerate(table[axis].cells())}
            places = np.array([rows.get(label, -1) for label in labels])
            yield from (
                table[c].take(places) for c in ("time", "date") if c in spec.optional_columns and c in table
            )
