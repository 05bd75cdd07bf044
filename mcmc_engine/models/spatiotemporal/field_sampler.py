"""One chain of the additive or the process convolution process: its arrays, start and warm-up."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Update, handle_table
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.numerics.banded import new_bordered
from mcmc_engine.kernels.numerics.kriging import new_kriging
from mcmc_engine.kernels.spatiotemporal.field import (
    NOISE,
    Field,
    Information,
    Map,
    Places,
    PseudoObservations,
    Structure,
    excess,
    log_evidence,
    redraw_field,
    standardise,
)
from mcmc_engine.kernels.spatiotemporal.means import FieldMeans, field_means
from mcmc_engine.kernels.spatiotemporal.open_counts import OpenCounts, open_counts
from mcmc_engine.kernels.spatiotemporal.survey import LOG_CENTRE, SCALE, SHARE, TANGENT
from mcmc_engine.models.spatiotemporal import field_sweep as sweep
from mcmc_engine.models.spatiotemporal.sampler import HISTORY, MOST_TIED, Sampler, rounds_for
from mcmc_engine.samplers.averages import Average
from mcmc_engine.samplers.records import new_record
from mcmc_engine.samplers.sweep import WINDOWS

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

_PRECISIONS = ("noise", "temporal", "spatial")
_GUESSES = (4.0, 30.0, 3.0)  # of those precisions: sds of about 0.5, 0.2 and 0.6
_NEWTON_STEPS = 8
_MOST_REWEIGHTING = 3  # the factor by which one of them may change a weight
_PIN = 1e-4  # enough to factorise the walk, and too little to shape it
_LEAST_DRAWS = 50  # to take the precisions' quantiles from
# Proposals are a little wider than those quantiles, and no gap between two is far under the mean gap.
_WIDENING, _LEAST_GAP = 1.08, 0.3
_FIRST_STEP = 0.5
_CORRELATION_TIME = 2.5  # in draws: short enough that a run of the default length converges
_NEARLY_INDEPENDENT = 0.5  # the acceptance at which joint proposals of the precisions need no help


class FieldSampler(Sampler):
    """The border of u is: coefficients, the level of a closed population, corrections, static knots."""

    name, version = "gaussian_field", 2

    def __init__(self, model: "Spatiotemporal", values: Vector) -> None:
        super().__init__(model, values, _PRECISIONS)
        self.block = len(model.grid.knots) if model.has_moving_knots else 1
        self.places = places = self._places()
        self.point, self.x = np.zeros(places.predictor + self.target.size), np.zeros(places.predictor)
        self.columns = np.zeros((self.block + places.slack - places.border, self.target.size))
        self._set_columns()
        self.likelihood = self._bind_likelihood()
        self.integrator = self._new_integrator(self.x.size, _FIRST_STEP)
        self.settings, self.walk_steps = new_record(*sweep.SETTINGS), np.ones(3)
        self.settings["rounds"] = self.settings["walks"] = 1
        self.margins, self.history = np.full((3, sweep.MARGIN_SHARES.size), np.nan), np.zeros((HISTORY, 3))
        self.averages = [Average(self.point[: places.loose]), Average(self.sites.expected)]
        state = ("point", "parameters", "target", "weight", "walk_steps", "margins", "history")
        self._begin(self._bind_sweep(), {name: getattr(self, name) for name in state})
        landscape, coefficients = model.regression.landscape, self.coefficients.current
        means = FieldMeans(places, landscape, coefficients, self.point, self.means.copy(), self.means)
        noise = self.point[places.noise : places.loose]
        self.recorder = self._abundance_recorder(
            Update(field_means, means), noise, NOISE, self._known_noise()
        )

    def _level_and_loose_noise(self) -> tuple[int, int]:
        """How many entries a closed population adds to the point, for its size and for the cells' noise."""
        return 0, 0

    def _known_noise(self) -> tuple[Matrix, Integers] | None:
        return None

    def _places(self) -> Places:
        model, corrections = self.model, self.corrections.slots.size
        level, loose_noise = self._level_and_loose_noise()
        tied = corrections if corrections <= MOST_TIED else 0
        border = len(model.timeline.labels) * self.block
        static = border + self.coefficients.slots.size + level + tied
        slack = static + (0 if model.has_moving_knots else len(model.grid.knots))
        noise = slack + len(model.timeline.line()) * self.block
        loose = noise + self.target.size
        last = loose + corrections - tied
        return Places(
            border, static - tied if tied else loose, static, slack, noise, loose, last, last + loose_noise
        )

    def _rows(self, first: int, stop: int) -> Matrix:
        """The columns of these entries of the border."""
        return self.columns[first - self.places.border + self.block : stop - self.places.border + self.block]

    def _set_columns(self) -> None:
        model, places = self.model, self.places
        _, shape, slots, _, site, known, counts, groups = self.corrections
        knots = model.grid.basis[:, self.sites.cell]
        self.columns[: self.block] = knots if model.has_moving_knots else 1
        self._rows(places.border, places.border + self.coefficients.slots.size)[:] = (
            model.regression.site_design
        )
        if not model.has_moving_knots:
            self._rows(places.static, places.slack)[:] = knots
        self.tangents = np.zeros((0, self.target.size))
        if places.corrections < places.static:
            self.tangents = self._rows(places.corrections, places.static)
            shape[:, TANGENT] = shape[:, SCALE] * -np.expm1(shape[:, LOG_CENTRE])
            coverage = known * np.exp(np.append(shape[:, LOG_CENTRE], 0)[groups].sum(axis=1))
            for g in range(slots.size):
                uses = (groups == g).any(axis=1)
                self.tangents[g] = (
                    shape[g, TANGENT] * np.bincount(site, coverage * uses) / np.bincount(site, coverage)
                )
                if self.coefficients.intercepts.any() or model.population:
                    shape[g, SHARE] = np.average(uses, weights=counts + 0.01)

    def _bind_likelihood(self) -> Density:
        transects = self.model.transects
        self.sites.offset[:] += self.model.regression.landscape.base[transects.site_time, transects.site_cell]
        parts = self.places, self.sites, self.coefficients, self.corrections, self.tangents
        return Density(open_counts, OpenCounts(*parts, self.values, self.point.copy()))

    def _structure(self) -> Structure:
        """Knots' means and slopes equal their slack times a prior sd; those of the additive γ are 0."""
        model, places, options = self.model, self.places, self.model.options
        differences, line = model.timeline.differences(), model.timeline.line()
        matrix, walk = differences.T @ differences, np.zeros((line.shape[1], 3))
        for lag in range(min(3, len(walk))):
            walk[: len(walk) - lag, lag] = np.diag(matrix, lag)
        constraints = np.zeros((places.noise, places.noise - places.slack))
        constraints[: places.border] = np.kron(line.T, np.eye(self.block))
        if model.has_moving_knots:
            precisions = [options.knot_intercept_precision, options.knot_slope_precision][: len(line)]
            constraints[places.slack :] = -np.diag(np.repeat(precisions, self.block) ** -0.5)
        size, count = places.static - places.border, self.coefficients.slots.size
        precision, linear = np.eye(size), np.zeros(size)
        precision[:count, :count], linear[:count] = model.regression.normal_prior()
        rank = len(differences) * self.block
        pin = _PIN * max(1.0, matrix.max() / 1000)
        return Structure(self.block, walk, rank, pin, precision, linear, constraints)

    def _new_map(self, structure: Structure) -> Map:
        places = self.places
        return Map(
            factor=new_bordered(places.border, 2 * self.block, places.slack - places.border),
            kriging=new_kriging(*structure.constraints.shape),
            centre=np.zeros(places.noise),
            gain=np.zeros(self.target.size),
            spread=np.zeros(self.target.size),
            key=np.zeros(4),
        )

    def _bind_sweep(self) -> Update:
        places, block, structure = self.places, self.block, self._structure()
        border = places.slack - places.border
        information = Information(
            blocks=np.zeros((len(structure.walk), block, block + border)),
            corner=np.zeros((border, border)),
            linear=np.zeros(places.slack),
            noise_precision=np.zeros(1),
        )
        field = Field(
            likelihood=self.likelihood.handle,
            places=places,
            structure=structure,
            pseudo=PseudoObservations(self.sites.first, self.columns, self.target, self.weight),
            information=information,
            map=self._new_map(structure),
            point=self.point,
            x=self.x,
            by_point=np.zeros(self.point.size),
            work=np.zeros((3, self.point.size)),
        )
        fields = field, field._replace(map=self._new_map(structure))
        self._keys = [information.noise_precision, *(each.map.key for each in fields)]
        bound = [
            (
                Density(log_evidence, each),
                Density(excess, each),
                Update(standardise, each),
                Update(redraw_field, each),
            )
            for each in fields
        ]
        self.evidence, self.excess = bound[0][:2]
        data = sweep.Sweep(
            handles=handle_table([[each.handle for each in row] for row in bound], 4),
            in_use=np.zeros(1, np.int64),
            likelihood=self.likelihood.handle,
            places=places,
            structure=structure,
            sites=self.sites,
            weight=self.weight,
            is_poisson=not self.model.population,
            table=self.table,
            slots=self.slots,
            values=self.values,
            precisions=self.parameters,
            point=self.point,
            x=self.x,
            settings=self.settings,
            walk_steps=self.walk_steps,
            margins=self.margins,
            history=self.history,
            proposed=np.zeros(3),
            sampler=self.integrator,
        )
        return Update(sweep.sweep_field, data)

    def _latent(self, point: Vector) -> Vector:
        """Each site's a·u + ε."""
        places, block = self.places, self.block
        blocks = point[: places.border].reshape(-1, block)[self.model.transects.site_time]
        border = point[places.border : places.slack] @ self.columns[block:]
        return (blocks.T * self.columns[:block]).sum(axis=0) + border + point[places.noise : places.loose]

    def _set_pseudo_observations(self, latent: Vector, expected: Vector) -> None:
        super()._set_pseudo_observations(latent, expected)
        for key in self._keys:
            key[:] = 0

    def _guess(self) -> None:
        self.point[:] = 0
        self.point[self.places.border :][: self.coefficients.slots.size] = self.model.regression.guess()

    def _recentre(self, shares: Matrix | None, *points: Vector) -> None:
        """Open populations have nothing to recentre."""

    def _start_from(self, given: Mapping[str, Any], rng: Generator) -> None:
        """Find the field's mode for scattered precisions by damped Newton steps, and draw around it."""
        self._scatter_parameters(given, rng, _GUESSES)
        self._guess()
        self.likelihood(self.point)
        self.x[:], weight = 0, self.sites.counts + min(self.sites.counts.mean(), 1) + 0.01
        for _ in range(_NEWTON_STEPS):
            self._recentre(None, self.point)
            expected = np.maximum(self.sites.expected, 1e-300)
            weight = np.clip(expected, weight / _MOST_REWEIGHTING, weight * _MOST_REWEIGHTING)
            self._set_pseudo_observations(self._latent(self.point) + np.log(weight / expected), weight)
            self.evidence(self.parameters)
            self.excess(self.x)
        for spread in (1.0, 0.5, 0.2, 0.0):
            self.x[:] = spread * rng.standard_normal(self.x.size)
            if np.isfinite(self.excess(self.x)):
                return
        self._guess()
        if not np.isfinite(self.evidence(self.parameters) + self.likelihood(self.point)):
            raise self.model.impossible_data(self.values)

    def log_density(self) -> float:
        return self.likelihood(self.point)

    def _fit_margins(self, draws: Matrix) -> None:
        """The quantiles from which each log precision is proposed. They keep the median of these draws."""
        quantiles, median = np.quantile(draws, sweep.MARGIN_SHARES, axis=0).T, [sweep.MARGIN_SHARES.size // 2]
        gaps = np.diff(quantiles, axis=1)
        gaps = np.maximum(gaps, _LEAST_GAP * gaps.mean(axis=1, keepdims=True) + 1e-3) * _WIDENING
        self.margins[:] = np.cumsum(np.insert(gaps, 0, 0, axis=1), axis=1)
        self.margins += quantiles[:, median] - self.margins[:, median]

    def _retune(self, window: int) -> None:
        settings, count = self.settings, self.averages[0].count
        point, expected, *shares = (average.take() for average in self.averages)
        self._recentre(shares[0] if shares else None, point, self.point)
        self._set_pseudo_observations(self._latent(point), expected)
        sweeps = int(settings["sweeps"])
        draws = self.history[np.arange(max(sweeps // 5, sweeps - HISTORY), sweeps) % HISTORY]
        if len(draws) >= _LEAST_DRAWS:
            self._fit_margins(draws)
            accepted = (settings["joint_accepted"] + 0.5) / (settings["joint_tried"] + 1)
            settings["walks"] = accepted <= _NEARLY_INDEPENDENT
        if window == WINDOWS - 2:
            settings["rounds"] = rounds_for(draws[-count:], _CORRELATION_TIME)
        settings["joint_accepted"] = settings["joint_tried"] = 0
