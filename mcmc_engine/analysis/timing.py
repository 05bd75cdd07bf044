"""When the labels of an axis fall, so that trends and pictures allow for gaps."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.inputs.labels import sort_labels
from mcmc_engine.inputs.table import Labels
from mcmc_engine.surveys.time_axis import TimeAxis
from mcmc_engine.surveys.time_order import time_order

TIME_AXES = ("period", "year", "time")
_CALENDAR_YEARS = (1800, 2200)


def timing(trace: Posterior, axis: str, labels: Sequence[str]) -> TimeAxis:
    """From a table that dates each label, else from labels that are dates or numbers, else evenly spaced."""
    step = "time step" if axis == "time" else axis
    candidates = [(column, "unit of time") for column in _dating_columns(trace, axis, labels)]
    for moments, unit in [*candidates, (Labels.of(labels), step)]:
        found = TimeAxis.read(labels, moments, unit)
        if found is not None and (found.gaps() > 0).all():
            if found.unit != "day" and _CALENDAR_YEARS[0] < found.times[0] < _CALENDAR_YEARS[1]:
                found.unit = "year"
            return found.in_years()
    return TimeAxis.counted(labels, step)


def _dating_columns(trace: Posterior, axis: str, labels: Sequence[str]) -> Iterator[Labels]:
    model = trace.model
    for name, table in model.study.tables.items():
        spec = model.study.config.tables[name]
        if spec.columns == (axis,):
            rows = {label: row for row, label in enumerate(table[axis].cells())}
            places = np.array([rows.get(label, -1) for label in labels])
            yield from (
                table[c].take(places) for c in ("time", "date") if c in spec.optional_columns and c in table
            )


def in_order_of_time(trace: Posterior, axis: str, labels: list[str]) -> list[str]:
    """A closed model leaves periods such as May and June sorted by the alphabet, unless `levels` is set."""
    tables = trace.model.study.tables.values()
    is_declared = any(axis in table and table.peek(axis).is_declared for table in tables)
    if is_declared or labels != sort_labels(labels) or timing(trace, axis, labels).is_timed:
        return labels
    return time_order(labels).labels
