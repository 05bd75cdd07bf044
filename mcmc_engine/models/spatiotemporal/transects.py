"""The counts: which cell and time each transect covers, and how many of the animals there it could see."""

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.jit import Vector
from mcmc_engine.models.spatiotemporal.corrections import Correction, declare_corrections
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.parameters import Parameters

_ROUNDING = 1.005  # fractions that were rounded may add up to this


class Transects:
    """Transects are sorted by site, and sites (a cell at a time when it was surveyed) by time and cell."""

    def __init__(self, study: Study, grid: Grid, timeline: Timeline) -> None:
        self._study, self.table = study, study.tables["counts"]
        table, cells = self.table, len(grid.cells)
        cell = table.match("cell", grid.cells, grid.table.source)
        time = table.match("time", timeline.labels, study.tables.get("times", table).source)
        counts = table.counts("count", "a missed survey")
        fraction = table.numbers("fraction", "a missed survey")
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
        self.first = np.searchsorted(self.site_time, np.arange(len(timeline.labels) + 1))
        self.site_counts = self.by_site(self.counts)
        self.site_labels = [
            f"{timeline.labels[t]}, {grid.cells[s]}" for t, s in zip(self.site_time, self.site_cell)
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
            message = (
                "these rows are alike in every column, and were taken as separate transects. Delete any "
                "repeat."
            )
            study.cautions.append(Finding("repeated_rows", str(table.error(rows, None, message))))

    def by_site(self, by_transect: Vector) -> Vector:
        return np.asarray(np.bincount(self.site, by_transect), float)

    def by_time(self, by_site: Vector) -> Vector:
        return np.asarray(np.bincount(self.site_time, by_site, self.first.size - 1), float)

    def coverage(self, values: Vector) -> Vector:
        """The share of its cell's animals that each transect counts."""
        return self.fraction * np.prod([each.of(values) for each in self.corrections.values()], axis=0)

    def declare_corrections(self, parameters: Parameters) -> None:
        platforms = self._study.tables.get("platforms")
        self.corrections = declare_corrections(self.table.take(self.rows), platforms, parameters)
