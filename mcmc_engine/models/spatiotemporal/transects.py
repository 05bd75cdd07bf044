"""The counts: which cell and time each transect covers, and how many of the animals there it could see."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.jit import Integers, Vector
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.parameters import Parameter, Parameters

KINDS = ("detection", "availability")
CORRECTION_COLUMNS = (*KINDS, *(f"{kind}_se" for kind in KINDS))
_MEANINGS = {
    "detection": "the chance of counting an animal that is there to be seen",
    "availability": "the chance that an animal is there to be seen",
}
_ROUNDING = 1.005  # fractions that were rounded may add up to this


class Correction(NamedTuple):
    """Detection or availability: a known factor, or an entry of the parameter, for each transect."""

    known: Vector
    parameter: Parameter | None
    entry: Integers  # −1 where it is known

    def of(self, values: Vector) -> Vector:
        return (
            self.known * np.append(self.parameter.of(values), 1)[self.entry] if self.parameter else self.known
        )


class Transects:
    """Transects are sorted by site, and sites (a cell at a time when it was surveyed) by time and cell."""

    def __init__(self, study: Study, grid: Grid, timeline: Timeline) -> None:
        self._study, self.table = study, study.tables["counts"]
        table, cells = self.table, len(grid.cells)
        cell = table.match("cell", grid.cells, grid.table.source)
        time = table.match("time", timeline.times, study.tables.get("times", table).source)
        counts, fraction = (
            table.counts("count", "a missed survey"),
            table.numbers("fraction", "a missed survey"),
        )
        cure = "Give the share of the cell's area that was surveyed, from 0 to 1."
        table.refuse(np.isfinite(counts) & np.isnan(fraction), "fraction", f"this is empty. {cure}")
        table.refuse((fraction < 0) | (fraction > 1), "fraction", f'"{{}}" is no share. {cure}')
        table.refuse(
            (fraction == 0) & (counts > 0),
            "fraction",
            f"nothing was surveyed, yet animals were counted. {cure}",
        )
        made = np.flatnonzero(np.isfinite(counts) & (fraction > 0))
        if not made.size:
            raise InputError(f"{table.source}: no row has both a count and a fraction above 0. Fill them in.")
        key = time * cells + cell
        self.rows = made[np.lexsort((counts[made], fraction[made], key[made]))]
        self.counts, self.fraction = counts[self.rows], fraction[self.rows]
        keys, self.site = np.unique(key[self.rows], return_inverse=True)
        self.site_time, self.site_cell = np.divmod(keys, cells)
        self.first = np.searchsorted(self.site_time, np.arange(len(timeline.times) + 1))
        self.site_counts = self.by_site(self.counts)
        self.site_labels = [
            f"{timeline.times[t]}, {grid.cells[s]}" for t, s in zip(self.site_time, self.site_cell)
        ]
        self.corrections: dict[str, Correction] = {}
        covered = self.by_site(self.fraction)
        for site in np.flatnonzero(covered > _ROUNDING)[:1]:
            message = (
                f"these fractions of one cell at one time add up to {covered[site]:.3g}, so some ground was "
                "counted twice. Delete any repeated row, or give repeat surveys times of their own."
            )
            raise table.error(self.rows[self.site == site], "fraction", message)
        self.fraction /= np.maximum(covered, 1)[self.site]
        repeats = np.bincount(table.key_of(*table.columns)[self.rows[self.counts > 0]], minlength=1) > 1
        if repeats.any():
            rows = np.flatnonzero(table.key_of(*table.columns) == repeats.argmax())
            message = "these rows are alike in every column, and were taken as separate transects. Delete any repeat."
            study.cautions.append(str(table.error(rows, None, message)))

    def by_site(self, by_transect: Vector) -> Vector:
        return np.bincount(self.site, by_transect)

    def coverage(self, values: Vector) -> Vector:
        """The share of its cell's animals that each transect counts."""
        return self.fraction * np.prod([each.of(values) for each in self.corrections.values()], axis=0)

    def declare_corrections(self, parameters: Parameters) -> None:
        surveys, platforms = self.table.take(self.rows), self._study.tables.get("platforms")
        places: list[tuple[Table, Integers]] = [(surveys, np.arange(len(surveys)))]
        if platforms is not None:
            platforms.labels("platform")
            platforms.require_unique("platform")
            if not any(kind in platforms for kind in KINDS):
                raise InputError(
                    f'{platforms.source}: there is no column "detection" or "availability". Add one.'
                )
            places.append(
                (platforms, surveys.match("platform", list(platforms["platform"].cells()), platforms.source))
            )
        for kind in KINDS:
            holders = [(table, rows) for table, rows in places if kind in table or f"{kind}_se" in table]
            if len(holders) > 1:
                sources = " and ".join(table.source for table, _ in holders)
                raise InputError(f"{sources}: both give {kind}. Keep it, and {kind}_se, in one of them.")
            for table, rows in holders:
                names = table["platform"].cells() if table is platforms else np.full(len(table), "")
                self.corrections[kind] = _declare(kind, table, rows, names, parameters)


def _declare(
    kind: str, table: Table, rows: Integers, names: NDArray[Any], parameters: Parameters
) -> Correction:
    """Rows with one name, estimate and standard error share one unknown: their errors do not cancel."""
    estimate, error = table.numbers(kind), np.zeros(len(table))
    table.refuse((estimate <= 0) | (estimate > 1), kind, '"{}" is no probability. Give one above 0, up to 1.')
    if f"{kind}_se" in table:
        error = np.nan_to_num(table.numbers(f"{kind}_se", "a value that is known exactly"))
        impossible = (error < 0) | ((error > 0) & (error**2 >= estimate * (1 - estimate)))
        message = f'no probability with this {kind} has the standard error "{{}}". Give it on the probability scale.'
        table.refuse(impossible, f"{kind}_se", message)
    keys = [(str(names[row]), estimate[row], error[row]) for row in rows]
    uncertain = sorted({key for key in keys if key[2] > 0})
    known = np.where(error > 0, 1.0, estimate)[rows]
    entries = {key: entry for entry, key in enumerate(uncertain)}
    entry = np.array([entries.get(key, -1) for key in keys])
    if not uncertain:
        return Correction(known, None, entry)
    labels = [name or f"{mean} (se {se})" for name, mean, se in uncertain]
    sizes = [(mean, mean * (1 - mean) / se**2 - 1) for _, mean, se in uncertain]
    priors = [f"beta({mean * size:.8g}, {(1 - mean) * size:.8g})" for mean, size in sizes]
    parameter = parameters.add(
        kind,
        priors,
        labels=labels,
        dimension=f"{kind}_estimate",
        low=0,
        high=1,
        start=[mean for mean, _ in sizes],
        gibbs=True,
        description=_MEANINGS[kind],
        headline=len(labels) <= 12,
    )
    return Correction(known, parameter, entry)
