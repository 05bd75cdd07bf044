"""The formula's part of log intensity: its design over all cells and times, and its priors."""

import re
from dataclasses import replace

import numpy as np

from mcmc_engine.inputs.design import INTERCEPT
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.priors import Prior, parse_prior, prior_table
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import to_number
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.numerics import distributions
from mcmc_engine.kernels.spatiotemporal.survey import Coefficients, Landscape
from mcmc_engine.models.spatiotemporal.grid import Grid
from mcmc_engine.models.spatiotemporal.timeline import Timeline
from mcmc_engine.models.spatiotemporal.transects import Transects
from mcmc_engine.parameter_table import Parameter, own_prior
from mcmc_engine.parameters import Parameters

_ZELLNER = re.compile(r"\s*zellner\s*\((.*)\)\s*")
ONE_SD_QUANTILES = np.array([0.16, 0.5, 0.84])  # a normal's mean, and one sd to either side
_WIDENING = 1.2  # a stand-in that is too wide costs the sampler less than one that is too narrow
_FLAT_TREND = "normal(0, 1000)"
_MOST_CELL_TIMES = 20_000_000


def normal_like(prior: Prior) -> tuple[float, float]:
    """The mean and sd of a normal that can stand in for a prior."""
    if prior.family == distributions.NORMAL and (prior.low, prior.high) == (-np.inf, np.inf):
        return prior.arguments[0], prior.arguments[1]
    low, middle, high = prior.quantile(ONE_SD_QUANTILES)
    return middle, _WIDENING * (high - low) / 2


def landscape_frame(study: Study, grid: Grid, timeline: Timeline) -> Frame:
    """A row for each cell at each time."""
    cells, times = grid.cells, timeline.labels
    if len(cells) * len(times) > _MOST_CELL_TIMES:
        message = (
            f"{len(cells):,} cells at {len(times):,} times are over the limit of {_MOST_CELL_TIMES:,}. Pool "
            "some."
        )
        raise study.error("data.cells", message)
    time, cell = np.divmod(np.arange(len(cells) * len(times)), len(cells))
    frame = Frame(time.size, lambda row: f'cell "{cells[cell[row]]}", time "{times[time[row]]}"', units=cell)
    frame.add_factor("time", times, time).add_factor("cell", cells, cell).join(grid.table, grid.rows[cell])
    dated = study.tables.get("times")
    if dated is not None:
        frame.join(dated, np.argsort(dated["time"].recode(times))[time])
    if "habitat" in study.tables:
        habitat, rows = study.tables["habitat"], np.full(time.size, -1)
        places = habitat.match("time", times, (dated or habitat).source) * len(cells)
        rows[places + habitat.match("cell", cells, grid.table.source)] = np.arange(len(habitat))
        habitat.require_unique("cell", "time")
        frame.join(habitat, rows)
    return frame


class Regression:
    """The additive process's linear trend is one more coefficient. Fixed coefficients join the offset."""

    def __init__(
        self, study: Study, parameters: Parameters, grid: Grid, timeline: Timeline, transects: Transects
    ) -> None:
        process, shape = study.config.options.process, (len(timeline.labels), len(grid.cells))
        self._study, self._zellner = study, self._zellner_precision(study)
        own = own_prior(f"zellner({self._zellner})") if self._zellner else None
        typical = transects.log_density
        self.rate = rate = parameters.add_rate(
            "abundance", landscape_frame(study, grid, timeline), "log", start=typical, prior=own, gibbs=True
        )
        coefficients = rate.coefficients
        if process == "ideal_free" and INTERCEPT in rate.design.names:
            # Shares of one total do not depend on it.
            coefficients.priors[0] = replace(own, low=0.0, high=0.0) if own else parse_prior("fixed(0)")
        self.trend: Parameter | None = None
        columns, priors = [*rate.design.matrix.T], [*coefficients.priors]
        slots = [*range(*coefficients.span)]
        if process == "additive" and shape[0] > 1:
            default = _FLAT_TREND if np.ptp(transects.site_time) else "fixed(0)"
            description = "the linear change in log abundance for each time step"
            self.trend = parameters.add("trend", default, start=0.0, gibbs=True, description=description)
            columns.append(np.repeat(timeline.positions, shape[1]))
            priors, slots = priors + self.trend.priors, [*slots, self.trend.span.start]
        self._all_priors, self.free = priors, np.array([not prior.is_fixed for prior in priors], bool)
        self._fixed = np.array([prior.low if prior.is_fixed else 0.0 for prior in priors])
        design = np.array(columns).reshape(-1, *shape)
        base = rate.design.offset.reshape(shape) + np.tensordot(self._fixed, design, 1)
        self.landscape = Landscape(base, design[self.free], grid.basis)
        sizes = np.abs(self.landscape.design).max(axis=(1, 2))
        self.covariate_sizes: Vector = np.where(sizes > 0, sizes, 1)
        self.slots = np.array(slots, np.int64)[self.free]
        self.site_design: Matrix = self.landscape.design[:, transects.site_time, transects.site_cell].copy()
        self.intercepts = np.isin(np.flatnonzero(self.free), rate.design.intercepts).astype(float)
        if self.intercepts.sum() < len(rate.design.intercepts):
            self.intercepts[:] = 0
        self._level = typical - base[transects.site_time, transects.site_cell].mean()
        self._set_priors()

    @staticmethod
    def _zellner_precision(study: Study) -> float:
        given = study.config.priors.get("abundance_coef")
        if "zellner" not in str(given):
            return 0.0
        match = _ZELLNER.fullmatch(given) if isinstance(given, str) else None
        precision = to_number(match[1].strip()) if match else np.nan
        if not 1e-100 < precision < 1e100:
            message = (
                "zellner takes one precision above 0, and serves all coefficients. Write it like "
                "zellner(0.01)."
            )
            raise study.error("priors.abundance_coef", message)
        return precision

    def _set_priors(self) -> None:
        """Prior j holds for transform[j] · β + shift[j]."""
        size, terms = self.free.size, len(self.rate.design.names)
        transform, shift = np.eye(size), np.zeros(size)
        for j, prior in enumerate(self._all_priors):
            if prior.centred:
                transform[j, :terms] += self.rate.column_means
                shift[j] = self.rate.offset_mean
        self.shift = (shift + transform @ self._fixed)[self.free]
        self.transform = transform[np.ix_(self.free, self.free)]
        self.priors = [prior for prior in self._all_priors if not prior.is_fixed]
        count = int(self.free[:terms].sum())
        if self._zellner and count:
            rows = self.site_design[:count]
            scaled = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
            if np.linalg.matrix_rank(scaled) < count:
                message = (
                    "zellner needs terms that the surveyed cells tell apart. Remove a term, or use "
                    "normal(0, 10)."
                )
                raise self._study.error("priors.abundance_coef", message)
            self.transform[:count, :count] = np.sqrt(self._zellner) * np.linalg.qr(rows.T, mode="r")
            self.priors[:count] = [parse_prior("normal(0, 1)")] * count

    def coefficients(self) -> Coefficients:
        """For one chain."""
        table, current = prior_table(self.priors), np.zeros(self.slots.size)
        return Coefficients(table, self.transform.copy(), self.shift, self.intercepts, self.slots, current)

    def normal_prior(self) -> tuple[Matrix, Vector]:
        """The precision, and precision × mean, of a normal that is the prior or like it."""
        mean, sd = np.array([normal_like(prior) for prior in self.priors]).reshape(-1, 2).T
        scaled = self.transform / sd[:, None]
        return scaled.T @ scaled, scaled.T @ ((mean - self.shift) / sd)

    def guess(self) -> Vector:
        """Free coefficients that the priors allow."""
        guess = self.intercepts * self._level
        for j, prior in enumerate(self.priors):
            if not prior.low < guess[j] < prior.high:
                guess[j] = prior.quantile(0.5)
        return guess

    def complete_draw(self, draw: dict[str, Vector], given: set[str], rng: Generator) -> None:
        """Draw from Zellner's prior. A flat trend has no draws, so a simulation has none."""
        if self._zellner and "abundance_coef" not in given:
            free = self.free[: draw["abundance_coef"].size]
            root = self.transform[: free.sum(), : free.sum()]
            draw["abundance_coef"][free] = np.linalg.solve(root, rng.standard_normal(free.sum()))
        if self.trend and "trend" not in given and self.trend.priors[0].text == _FLAT_TREND:
            draw["trend"][:] = 0

    def log_intensity(self, values: Vector) -> Matrix:
        """offset + X β, (times, cells)."""
        return self.landscape.base + np.tensordot(values[self.slots], self.landscape.design, 1)
