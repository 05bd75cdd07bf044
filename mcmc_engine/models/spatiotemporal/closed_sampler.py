"""One chain of the ideal free process: a field whose counts come from one closed population."""

from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.inputs.priors import prior_table
from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.numerics.prior_table import FAMILY
from mcmc_engine.kernels.spatiotemporal.closed_counts import RECIPROCAL, ClosedCounts, closed_counts
from mcmc_engine.kernels.spatiotemporal.field import Structure
from mcmc_engine.models.spatiotemporal.field_sampler import FieldSampler
from mcmc_engine.models.spatiotemporal.regression import normal_like
from mcmc_engine.samplers.averages import Average

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal


class ClosedSampler(FieldSampler):
    """Its columns are taken relative to each time's average animal."""

    def __init__(self, model: "Spatiotemporal", values: Vector) -> None:
        assert model.population
        self._population = (
            model.population.priors[0] if model.known_population is None else model.known_population
        )
        self.times = np.unique(model.transects.site_time)
        super().__init__(model, values)
        self.state |= {"columns": self.columns, "averages": self.data.averages}
        self.averages.append(Average(self.data.shares))

    def _level_and_loose_noise(self) -> tuple[int, int]:
        return int(not self._population.is_fixed), self.times.size * len(self.model.grid.cells)

    def _known_noise(self) -> tuple[Matrix, Integers]:
        rows = np.full(len(self.model.timeline.labels), -1)
        rows[self.times] = np.arange(self.times.size)
        return self.point[self.places.loose_noise : self.places.predictor].reshape(self.times.size, -1), rows

    def _bind_likelihood(self) -> Density:
        model, count, cells = self.model, self.times.size, len(self.model.grid.cells)
        assert model.population
        self.level = self.places.border + self.coefficients.slots.size
        if not self._population.is_fixed:
            self._rows(self.level, self.level + 1)[:] = 1
        totals = model.transects.by_time(self.sites.counts)[self.times]
        prior = prior_table([self._population])
        prior[0, FAMILY] = RECIPROCAL if model.has_scale_prior else prior[0, FAMILY]
        self.data = ClosedCounts(
            places=self.places,
            sites=self.sites,
            coefficients=self.coefficients,
            corrections=self.corrections,
            landscape=model.regression.landscape,
            log_area=model.grid.log_area,
            times=self.times,
            totals=totals,
            importance=(totals + 1) / (totals + 1).sum(),
            averages=np.zeros((count, self.block + self.coefficients.slots.size)),
            prior=prior,
            slot=model.population.span.start,
            values=self.values,
            shares=np.zeros((count, cells)),
            seen=np.zeros(count),
            basis_by_cell=np.ascontiguousarray(model.regression.landscape.basis.T),
            knot_work=np.zeros((count, len(model.regression.landscape.basis))),
            work=np.zeros(cells),
            spare=self.point.copy(),
        )
        return Density(closed_counts, self.data)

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
        if not self._population.is_fixed:
            for point in points:
                knots = point[: places.border].reshape(-1, self.block)[self.times]
                coefficients = point[places.border : self.level]
                moved = (change[:, : self.block] * knots).sum(axis=1) + change[:, self.block :] @ coefficients
                point[self.level] += data.importance @ moved
