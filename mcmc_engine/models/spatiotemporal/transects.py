"""The counts: which cell and time each transect covers, and how many of the animals there it could see."""

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.models.spatiotemporal import segments
from mcmc_engine.models.spatiotemporal.corrections import Correction, declare_corrections
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.parameters import Parameters

_ROUNDING = 1.005  # fractions that were rounded may add up to this
# Beyond these, effort is in another unit than area.
_MOST_CELLS, _MOST_LANDSCAPES = 50, 2


class Transects:
    """Transects are sorted by site, and sites (a cell at a time when it was surveyed) by time and cell."""

    def __init__(self, study: Study, grid: Grid, timeline: Timeline, table: Table) -> None:
        self._study, self.table, cells = study, table, len(grid.cells)
        cell = segments.cells_of(study, grid, table)
        time = table.match("time", timeline.labels, study.tables.get("times", table).source)
        counts = table.counts("count", "a missed survey")
        effort, fraction = segments.fractions_of(study, grid, table, cell)
        cure = (
            "Give the share of the cell's area that was surveyed." if effort == "fraction" else "Correct it."
        )
        table.refuse(np.isfinite(counts) & np.isnan(fraction), effort, f"this is empty. {cure}")
        table.refuse(fraction < 0, effort, f'"{{}}" is no share. {cure}')
        table.refuse(
            (fraction == 0) & (counts > 0), effort, f"nothing was surveyed, yet animals were counted. {cure}"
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
        self.place = key[self.rows]
        self._check_cover(effort, np.exp(grid.log_area))
        surveyed_area = self.by_site(self.fraction) @ np.exp(grid.log_area[self.site_cell])
        self.log_density = float(np.log((self.counts.sum() + 0.5) / surveyed_area))  # where searches start
        repeats = np.bincount(table.key_of(*table.columns)[self.rows[self.counts > 0]], minlength=1) > 1
        if repeats.any():
            rows = np.flatnonzero(table.key_of(*table.columns) == repeats.argmax())
            message = (
                "these rows are alike in every column, and were taken as separate transects. Delete any "
                "repeat."
            )
            study.cautions.append(Finding("repeated_rows", str(table.error(rows, None, message))))

    def _check_cover(self, effort: str, areas: Vector) -> None:
        """Sets `inside`, the share of each site's transects that lies within its cell."""
        covered = self.by_site(self.fraction)
        self.share_surveyed: Vector = self.by_time(covered * areas[self.site_cell]) / areas.sum()
        if covered.max() > _MOST_CELLS or self.share_surveyed.max() > _MOST_LANDSCAPES:
            cure = "Give a share, where 1 is the whole cell, and not a percentage."
            if effort != "fraction":
                cure = "Give it, any strip_width and the cells' area in the same units."
            message = (
                f"these cover {covered.max():.3g} times their cell, and one time's transects "
                f"{self.share_surveyed.max():.3g} times the whole landscape. {cure}"
            )
            raise self.table.error(self.rows[self.site == covered.argmax()], effort, message)
        overflows = covered > _ROUNDING
        if overflows.any() and effort == "fraction":
            self._study.cautions += segments.overflow_cautions(
                self.table, self.rows[overflows[self.site]], covered.max()
            )
        self.fraction /= np.where(overflows, 1, np.maximum(covered, 1))[self.site]
        self.inside: Vector = np.where(overflows, 1 / covered, 1)

    def by_site(self, by_transect: Vector) -> Vector:
        return np.asarray(np.bincount(self.site, by_transect), float)

    @property
    def site_rows(self) -> tuple[Table, Integers]:
        """For messages: the row of each site's largest transect."""
        return self.table, self.rows[np.diff(self.site, append=-1) != 0]

    def by_time(self, by_site: Vector) -> Vector:
        return np.asarray(np.bincount(self.site_time, by_site, self.first.size - 1), float)

    def coverage(self, values: Vector) -> Vector:
        """The share of its cell's animals that each transect counts."""
        return self.fraction * np.prod([each.of(values) for each in self.corrections.values()], axis=0)

    def declare_corrections(self, parameters: Parameters, gibbs: bool) -> None:
        platforms = self._study.tables.get("platforms")
        self.corrections = declare_corrections(self.table.take(self.rows), platforms, parameters, gibbs)
