"""A process's effects as parameters of the general sampler, and log intensity from them in plain NumPy.

Every effect is normal with its part's sd. The series and the knots' weights that carry it into log intensity
are scaled so that this is also the sd of what it adds there.
"""

from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.inputs.design import INTERCEPT
from mcmc_engine.inputs.priors import parse_prior
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.spatiotemporal import joint_fields as kernels
from mcmc_engine.models.spatiotemporal.regression import landscape_frame
from mcmc_engine.models.spatiotemporal.simulation import redistribute
from mcmc_engine.models.spatiotemporal.spreads import declare_sd, scales
from mcmc_engine.parameter_table import Parameter

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.joint.model import JointSpatiotemporal

_KINDS = {"ideal_free": kernels.SHARED_OUT, "resource_selection": kernels.MOVING}
_POPULATION_PRIOR = "lognormal(8, 6)"  # close to 1 / N from one animal to ten million
_TREND_SD = 2.5  # of the change in log abundance over one sd of time, as for any covariate


def slot_of(parameter: Parameter | None) -> int:
    return parameter.span.start if parameter else -1


class Fields:
    def __init__(self, model: "JointSpatiotemporal") -> None:
        self._model, self._parameters, self.process = model, model.parameters, model.options.process
        self._scales = scales(self.process, model.grid, model.timeline)
        self.times, self.cells = len(model.timeline.labels), len(model.grid.cells)
        self._knot_series: list[tuple[Vector, int]] = []  # each with the slot of its first knot's effect
        self._level_series: list[tuple[Vector, int]] = []
        self._declare_formula()
        self.disturbances: Parameter | None = None
        self.shocks: Parameter | None = None
        if self.process == "resource_selection":
            self._declare_movement()
        else:
            self._declare_surface()
        self.noise = self.noise_sd = None
        if model.options.mixture == "poisson":
            part = "observation" if self.process == "resource_selection" else "noise"
            self.noise = self._effects(part, survey=model.transects.site_labels)
            self.noise_sd = self._parameters.all[f"{part}_sd"] if self.noise else None

    def _declare_formula(self) -> None:
        model, typical = self._model, self._model.transects.log_density
        frame = landscape_frame(model.study, model.grid, model.timeline)
        # About one animal a cell, whatever the unit of area.
        level = f"normal({0 - model.grid.log_area.mean():.3g}, 5)"
        self.rate = self._parameters.add_rate("abundance", frame, "log", start=typical, intercept_prior=level)
        self.population = None
        if self.process == "ideal_free":
            if INTERCEPT in self.rate.design.names:  # shares of one total do not depend on it
                self.rate.coefficients.priors[0] = parse_prior("fixed(0)")
                self.rate.coefficients.start[0] = 0
            start = np.exp(typical) * np.exp(model.grid.log_area).sum()
            meaning = f"the expected number of {'groups' if model.has_groups else 'animals'} at every time"
            self.population = self._parameters.add(
                "population", _POPULATION_PRIOR, low=0, start=start, description=meaning
            )

    def _effects(self, part: str, **axes: list[str]) -> Parameter | None:
        """None if the part's sd is fixed at 0."""
        sd = declare_sd(self._parameters, part)
        if sd.priors[0].high == 0:
            return None
        return self._parameters.add_effects(
            f"{part}_effects", sd, dict(axes), f"the effects that {sd.name} scales"
        )

    def _add_knots(self, part: str, series: Matrix, **axes: list[str]) -> None:
        """series is (times, rows of the effects)."""
        knots = [str(number + 1) for number in range(len(self._model.grid.knots))]
        if effects := self._effects(part, **axes, knot=knots):
            for row, column in enumerate(series.T / np.sqrt(self._scales[part])):
                self._knot_series.append((column, effects.span.start + row * len(knots)))

    def _declare_surface(self) -> None:
        model, timeline = self._model, self._model.timeline
        walk, positions = timeline.walk_basis(), timeline.positions
        waves = [str(number + 1) for number in range(walk.shape[1])]
        self._add_knots("spatial", np.ones((self.times, 1)))
        if self.process != "additive":
            if self.times > 1:
                self._add_knots("slope", positions[:, None])
            if waves:
                self._add_knots("temporal", walk, wave=waves)
            return
        if self.times > 1:
            is_known = np.ptp(model.transects.site_time) > 0
            prior = f"normal(0, {_TREND_SD / positions.std():.3g})" if is_known else "fixed(0)"
            meaning = "the linear change in log abundance for each time step"
            trend = self._parameters.add(
                "trend", prior, start=0.0, scale=1 / positions.std(), description=meaning
            )
            self._level_series.append((positions, trend.span.start))
        if waves and (effects := self._effects("temporal", wave=waves)):
            scaled = walk.T / np.sqrt(self._scales["temporal"])
            self._level_series += zip(scaled, range(*effects.span))

    def _declare_movement(self) -> None:
        model, labels = self._model, self._model.timeline.labels
        self._add_knots("spatial", np.eye(self.times)[:, :1])
        self.disturbances = self._effects("noise", time=labels, cell=model.grid.cells)
        if self.times > 1:
            self.shocks = self._effects("temporal", later_time=labels[1:])
            declare_sd(self._parameters, "dispersal")
        for name in ("noise_sd", "temporal_sd", "dispersal_sd"):
            if name in self._parameters.all and self._parameters.all[name].priors[0].high == 0:
                raise model.study.error(
                    f"priors.{name}", "this process needs an sd above 0. Use fixed(0.001)."
                )
        model.declare_movement(gibbs=False)

    def places(self, wanted: Integers) -> Integers:
        """Where the kernels must compute the surface, to know μ at these places."""
        if self.process == "resource_selection":
            return np.arange(self.cells)
        return np.arange(self.times * self.cells) if self.population else wanted

    def _series(self, rows: list[tuple[Vector, int]]) -> tuple[Matrix, Integers]:
        series = np.array([column for column, _ in rows], float).reshape(len(rows), self.times)
        return np.ascontiguousarray(series.T), np.array([slot for _, slot in rows], np.int64)

    def bind(self) -> kernels.Fields:
        grid, declared, size = self._model.grid, self._parameters.all, self.times * self.cells
        surface = kernels.Surface(
            self.rate.predictor.start,
            np.ascontiguousarray(grid.basis.T),
            *self._series(self._knot_series),
            *self._series(self._level_series),
            np.zeros((self.times, len(grid.knots))),
            np.zeros(self.times),
        )
        source, target, half_squares = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        if self.process == "resource_selection":
            source, target, half_squares = self._model.neighbours
        moves = kernels.Moves(
            np.searchsorted(source, np.arange(self.cells + 1)),
            np.ascontiguousarray(target),
            half_squares / grid.spacing**2,
            slot_of(declared.get("dispersal_sd")),
            slot_of(declared.get("autocorrelation")),
            slot_of(self.shocks),
            slot_of(self.disturbances),
            np.zeros(target.size),
            *np.zeros((2, size if target.size else 0)),
        )
        kind = _KINDS.get(self.process, kernels.SURFACE)
        slots = slot_of(self.population), slot_of(self.noise_sd)
        return kernels.Fields(kind, surface, moves, grid.log_area, *slots, *np.zeros((2, size)))

    def last_noise_sd(self, values: Vector) -> float:
        return float(self.noise_sd.of(values)[0]) if self.noise_sd else 0.0

    def log_intensity(self, values: Vector) -> Matrix:
        """μ, before the last noise, (times, cells)."""
        grid = self._model.grid
        predictor = self.rate.of(values).reshape(self.times, self.cells)
        means = predictor.copy()
        for series, slot in self._knot_series:
            means += np.outer(series, values[slot : slot + len(grid.knots)] @ grid.basis)
        for series, slot in self._level_series:
            means += series[:, None] * values[slot]
        if self.population:
            totals = np.logaddexp.reduce(means + grid.log_area, axis=1, keepdims=True)
            means += np.log(self.population.of(values)) - totals - self.last_noise_sd(values) ** 2 / 2
        if self.disturbances:
            self._move(means, predictor, self.disturbances.of(values).reshape(means.shape), values)
        return means

    def _move(self, means: Matrix, preference: Matrix, disturbances: Matrix, values: Vector) -> None:
        model, level = self._model, 0.0
        means[0] += disturbances[0]
        shocks = self.shocks.of(values) if self.shocks else np.zeros(0)
        for t, shock in enumerate(shocks, 1):
            reach = model.value("dispersal_sd", values) * model.grid.spacing
            level = model.value("autocorrelation", values) * level + shock
            means[t] = redistribute(model, means[t - 1], preference[t], reach**-2) + level + disturbances[t]
