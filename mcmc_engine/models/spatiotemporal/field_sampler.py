"""One chain of the additive, process convolution or ideal free process: its arrays, start and warm-up."""

from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.kernels import spatial_counts, spatial_field
from mcmc_engine.kernels.banded import new_bordered
from mcmc_engine.kernels.handles import Density, Update
from mcmc_engine.kernels.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.kriging import new_kriging
from mcmc_engine.kernels.spatial_field import NOISE, Field, Information, Map, Places, Pretence, Structure
from mcmc_engine.kernels.spatial_survey import LOG_CENTRE, SCALE, SHARE, TANGENT
from mcmc_engine.models.spatiotemporal.regression import normal_like, prior_table
from mcmc_engine.models.spatiotemporal.sampler import HISTORY, MOST_TIED, Sampler, autocorrelation_time
from mcmc_engine.samplers import field_sweep as sweep
from mcmc_engine.samplers import rotation
from mcmc_engine.samplers.averages import Average
from mcmc_engine.samplers.sweep import WINDOWS, Step

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

_PRECISIONS = ("noise_precision", "temporal_precision", "spatial_precision")
_NEWTON_STEPS = 8
_MOST_ROUNDS = 6


class FieldSampler(Sampler):
    """The border of u is: coefficients, the level of a closed population, corrections, static knots."""

    def __init__(self, model: "Spatiotemporal", values: Vector) -> None:
        super().__init__(model, values, _PRECISIONS)
        self.block = len(model.grid.knots) if model.has_moving_knots else 1
        self.places = places = self._places()
        self.point, self.x = np.zeros(places.predictor + self.target.size), np.zeros(places.predictor)
        self.columns = np.zeros((self.block + places.slack - places.border, self.target.size))
        self._set_columns()
        self.likelihood = self._bind_likelihood()
        self.settings = np.zeros(sweep.SETTINGS)
        self.settings[[rotation.STEP, sweep.ROUNDS, sweep.SINGLE_MOVES]], self.settings[sweep.WALK :] = (
            (0.5, 1, 1),
            1,
        )
        self.margins, self.history = np.full((3, sweep.MARGIN_SHARES.size), np.nan), np.zeros((HISTORY, 3))
        self.averages = [Average(self.point[: places.loose]), Average(self.sites.expected)]
        state = {
            name: getattr(self, name) for name in ("point", "parameters", "target", "weight", "settings")
        }
        Step.__init__(self, self._bind_sweep(), state | {"margins": self.margins, "history": self.history})
        means = spatial_counts.FieldMeans(
            places,
            model.regression.landscape,
            self.coefficients.current,
            self.point,
            self.means.copy(),
            self.means,
        )
        noise = self.point[places.noise : places.loose]
        self.recorder = self._census(
            Update(spatial_counts.field_means, means), noise, NOISE, self._known_noise()
        )

    def _level_and_loose_noise(self) -> tuple[int, int]:
        return 0, 0

    def _known_noise(self) -> tuple[Matrix, np.ndarray] | None:
        return None

    def _places(self) -> Places:
        model, corrections = self.model, self.corrections.slots.size
        (level, loose_noise), tied = self._level_and_loose_noise(), corrections * (corrections <= MOST_TIED)
        border = len(model.timeline.times) * self.block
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
        model, places, (_, shape, slots, _, site, known, counts, groups) = (
            self.model,
            self.places,
            self.corrections,
        )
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
        return Density(
            spatial_counts.open_counts, spatial_counts.OpenCounts(*parts, self.values, self.point.copy())
        )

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
        return Structure(
            self.block, walk, 1e-4 * max(1.0, matrix.max() / 1000), precision, linear, constraints
        )

    def _bind_sweep(self) -> Update:
        places, block, count, structure = self.places, self.block, self.target.size, self._structure()
        border, pretence = (
            places.slack - places.border,
            Pretence(self.sites.first, self.columns, self.target, self.weight),
        )
        information = Information(
            np.zeros((len(structure.walk), block, block + border)),
            np.zeros((border, border)),
            np.zeros(places.slack),
            np.zeros(1),
        )
        self._keys, self._bound = [information.noise_precision], []
        scratch = self.point, self.x, np.zeros(self.point.size), np.zeros((3, self.point.size))
        for _ in range(2):
            factor, kriging = (
                new_bordered(places.border, 2 * block, border),
                new_kriging(*structure.constraints.shape),
            )
            mapping = Map(
                factor, kriging, np.zeros(places.noise), np.zeros(count), np.zeros(count), np.zeros(4)
            )
            field = Field(self.likelihood.handle, places, structure, pretence, information, mapping, *scratch)
            densities = [
                Density(function, field) for function in (spatial_field.log_evidence, spatial_field.excess)
            ]
            updates = [
                Update(function, field)
                for function in (spatial_field.standardise, spatial_field.redraw_field)
            ]
            self._keys.append(mapping.key)
            self._bound.append([*densities, *updates])
        self.evidence, self.excess = self._bound[0][:2]
        handles = np.array([[bound.handle for bound in row] for row in self._bound])
        model = self.likelihood.handle, places, structure, self.sites, self.weight, not self.model.population
        chain = self.table, self.slots, self.values, self.parameters, self.point, self.x
        tuning = self.settings, self.margins, self.history, np.zeros(3), np.zeros((3, self.x.size))
        return Update(sweep.sweep_field, sweep.Sweep(handles, np.zeros(1, np.int64), *model, *chain, *tuning))

    def _latent(self, point: Vector) -> Vector:
        """Each site's a·u + ε."""
        places, block = self.places, self.block
        blocks = point[: places.border].reshape(-1, block)[self.model.transects.site_time]
        border = point[places.border : places.slack] @ self.columns[block:]
        return (blocks.T * self.columns[:block]).sum(axis=0) + border + point[places.noise : places.loose]

    def _pretend(self, latent: Vector, expected: Vector) -> None:
        super()._pretend(latent, expected)
        for key in self._keys:
            key[:] = 0

    def _guess(self) -> None:
        self.point[:] = 0
        self.point[self.places.border :][: self.coefficients.slots.size] = self.model.regression.guess()

    def _recentre(self, shares: Matrix | None, *points: Vector) -> None:
        """Open populations have nothing to recentre."""

    def start(self, rng: Generator) -> None:
        """Find the field's mode for scattered precisions by damped Newton steps, and draw around it."""
        self._scatter_parameters(rng, [4.0, 30.0, 3.0])
        self._guess()
        self.likelihood(self.point)
        self.x[:], weight = 0, self.sites.count + min(self.sites.count.mean(), 1) + 0.01
        for _ in range(_NEWTON_STEPS):
            self._recentre(None, self.point)
            expected = np.maximum(self.sites.expected, 1e-300)
            weight = np.clip(expected, weight / 3, weight * 3)
            self._pretend(self._latent(self.point) + np.log(weight / expected), weight)
            self.evidence(self.parameters)
            self.excess(self.x)
        for spread in (1.0, 0.5, 0.2, 0.0):
            self.x[:] = spread * rng.standard_normal(self.x.size)
            if np.isfinite(self.excess(self.x)):
                return
        self._guess()
        if not np.isfinite(self.evidence(self.parameters) + self.likelihood(self.point)):
            raise self.model.impossible_data(self.values)

    def end_window(self, window: int) -> None:
        settings, count = self.settings, self.averages[0].count
        if count < 10 or window == WINDOWS - 1:
            return
        point, expected, *shares = (average.take() for average in self.averages)
        self._recentre(shares[0] if shares else None, point, self.point)
        self._pretend(self._latent(point), expected)
        sweeps = int(settings[sweep.SWEEPS])
        draws = self.history[np.arange(max(sweeps // 5, sweeps - HISTORY), sweeps) % HISTORY]
        if len(draws) >= 50:
            quantiles = np.quantile(draws, sweep.MARGIN_SHARES, axis=0).T
            gaps = np.diff(quantiles, axis=1)
            gaps = np.maximum(gaps, 0.3 * gaps.mean(axis=1, keepdims=True) + 1e-3) * 1.08
            self.margins[:] = np.cumsum(np.insert(gaps, 0, 0, axis=1), axis=1)
            self.margins += quantiles[:, 3:4] - self.margins[:, 3:4]
            # Where the field is as good as integrated out, joint proposals are nearly independent draws.
            accepted = (settings[sweep.JOINT_ACCEPTED] + 0.5) / (settings[sweep.JOINT_TRIED] + 1)
            settings[[sweep.JOINT_MOVES, sweep.SINGLE_MOVES]] = (2, 0) if accepted > 0.3 else (1, 1)
        if window == WINDOWS - 2:
            settings[sweep.ROUNDS] = np.clip(round(autocorrelation_time(draws[-count:]) / 3), 1, _MOST_ROUNDS)
        settings[[rotation.TUNED, sweep.JOINT_ACCEPTED, sweep.JOINT_TRIED]] = 0


class ClosedSampler(FieldSampler):
    """The ideal free process, whose columns are taken relative to each time's average animal."""

    def __init__(self, model: "Spatiotemporal", values: Vector) -> None:
        assert model.population
        self._population = model.population.priors[0] if model.census is None else model.census
        self.times = np.unique(model.transects.site_time)
        super().__init__(model, values)
        self.state |= {"columns": self.columns, "averages": self.data.averages}
        self.averages.append(Average(self.data.shares))

    def _level_and_loose_noise(self) -> tuple[int, int]:
        return int(not self._population.is_fixed), self.times.size * len(self.model.grid.cells)

    def _known_noise(self) -> tuple[Matrix, np.ndarray]:
        rows = np.full(len(self.model.timeline.times), -1)
        rows[self.times] = np.arange(self.times.size)
        return self.point[self.places.loose_noise : self.places.predictor].reshape(self.times.size, -1), rows

    def _bind_likelihood(self) -> Density:
        model, count, cells = self.model, self.times.size, len(self.model.grid.cells)
        assert model.population
        self.level = self.places.border + self.coefficients.slots.size
        if not self._population.is_fixed:
            self._rows(self.level, self.level + 1)[:] = 1
        totals = np.bincount(model.transects.site_time, self.sites.count)[self.times]
        importance = (totals + 1) / (totals + 1).sum()
        prior = prior_table([self._population])
        prior[0, 0] = -1 if model.has_scale_prior else prior[0, 0]
        averages = np.zeros((count, self.block + self.coefficients.slots.size))
        parts = self.places, self.sites, self.coefficients, self.corrections, model.regression.landscape
        closed = self.times, totals, importance, averages, prior, model.population.span.start, self.values
        scratch = np.zeros((count, cells)), np.zeros(count), np.zeros(cells), self.point.copy()
        self.data = spatial_counts.ClosedCounts(*parts, model.grid.log_area, *closed, *scratch)
        return Density(spatial_counts.closed_counts, self.data)

    def _structure(self) -> Structure:
        structure, j = super()._structure(), self.coefficients.slots.size
        if not self._population.is_fixed:
            mean, sd = (1.0, 100.0) if self.model.has_scale_prior else normal_like(self._population)
            structure.precision[j, j] = (mean / sd) ** 2
            structure.linear[j] = structure.precision[j, j] * np.log(mean)
        return structure

    def set_population(self, size: float) -> None:
        """Change the level alone, so that the population is this."""
        if not self._population.is_fixed:
            self.likelihood(self.point)
            self.point[self.level] += np.log(size * self.data.seen.sum() / self.sites.expected.sum())

    def _guess(self) -> None:
        super()._guess()
        self.likelihood(self.point)
        size = max((self.data.totals.sum() + 1) / self.data.seen.sum(), self.data.totals.max() + 1)
        prior = self._population
        if not prior.low < size < prior.high:
            size = (max(prior.low, self.data.totals.max()) + min(prior.high, 3 * max(size, prior.low))) / 2
        self.set_population(size)

    def _recentre(self, shares: Matrix | None, *points: Vector) -> None:
        """Move ā_t to these shares, or the last ones, and each point's level so that its N stays."""
        data, landscape, places = self.data, self.model.regression.landscape, self.places
        shares = data.shares if shares is None else shares
        covariates = [landscape.design[:, t] @ share for t, share in zip(self.times, shares)]
        change = np.hstack([shares @ landscape.basis.T, covariates]) - data.averages
        if not np.isfinite(change).all():
            return
        data.averages[:] += change
        self.columns[: change.shape[1]] -= change[
            np.searchsorted(self.times, self.model.transects.site_time)
        ].T
        for point in points if not self._population.is_fixed else ():
            knots, coefficients = (
                point[: places.border].reshape(-1, self.block)[self.times],
                point[places.border : self.level],
            )
            moved = (change[:, : self.block] * knots).sum(axis=1) + change[:, self.block :] @ coefficients
            point[self.level] += data.importance @ moved
