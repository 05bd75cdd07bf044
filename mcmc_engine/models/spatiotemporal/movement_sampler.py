"""One chain of the resource selection process: its arrays, start and warm-up."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Update
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW
from mcmc_engine.kernels.spatiotemporal.effects import fit_effect_map, new_effect_map
from mcmc_engine.kernels.spatiotemporal.means import MovementMeans, movement_means
from mcmc_engine.kernels.spatiotemporal.movement import Movement, movement_excess
from mcmc_engine.kernels.spatiotemporal.redistribution import (
    NOISE,
    OBSERVATION,
    PARAMETERS,
    SPATIAL,
    TEMPORAL,
    Places,
    Process,
)
from mcmc_engine.kernels.spatiotemporal.smoothing import new_smoothing, smooth_states
from mcmc_engine.kernels.spatiotemporal.stencil import new_stencil
from mcmc_engine.models.spatiotemporal import movement_sweep as sweep
from mcmc_engine.models.spatiotemporal.sampler import HISTORY, MOST_TIED, Sampler, rounds_for
from mcmc_engine.samplers import metric
from mcmc_engine.samplers.averages import Average
from mcmc_engine.samplers.records import new_record
from mcmc_engine.samplers.sweep import WINDOWS

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

_PRECISIONS = ("noise", "temporal", "spatial", "observation", "dispersal")
_NAMES = (*_PRECISIONS, "autocorrelation")
# The smoother's cost grows with the square of the cells, so larger grids run it in fewer sweeps.
_SMOOTHED_CELLS = 20
_MOST_SMOOTHED = 2500
_MOST_SMOOTHING = 0.25  # the share of the sweeps, on the smallest grids
_MAPPING_WINDOWS = 2  # of warm-up, which refit the effects' map; the later ones learn what it leaves
_NUDGE = 1e-6
_FIRST_STEP = 0.2
_CORRELATION_TIME = 1.5  # in draws; so short, as warm-up sees little of the slow tails of the two noises


class MovementSampler(Sampler):
    name = "resource_selection"

    def __init__(self, model: "Spatiotemporal", values: Vector) -> None:
        super().__init__(model, values, _NAMES)
        (times, cells), count = model.regression.landscape.base.shape, self.target.size
        corrections, coefficients = self.corrections.slots.size, self.coefficients.slots.size
        sizes = PARAMETERS, len(model.grid.knots), times - 1, coefficients, corrections, times * cells
        self.places = places = Places(*map(int, np.cumsum(sizes)))
        dense = places.noise if corrections <= MOST_TIED else places.corrections
        self.x, self.head = np.zeros(places.sites + count), np.zeros(places.noise)
        self.site_noise, self.effects = np.zeros(count), new_effect_map(dense - PARAMETERS)
        self.centre, self.unwhiten, self.whiten = np.zeros(dense), np.eye(dense), np.eye(dense)
        self.integrator = self._new_integrator(self.x.size, _FIRST_STEP)
        self.settings, self.history = new_record(*sweep.SETTINGS), np.zeros((HISTORY // 2, 2 * dense))
        self.settings["rounds"] = 1
        self.process = self._process()
        self.excess = self._bind_excess()
        self._position = {
            "head": self.head,
            "parameters": self.parameters,
            "means": self.process.means,
            "site_noise": self.site_noise,
        }
        watched = *self._position.values(), self.process.site_shocks, self.sites.expected
        self.averages = [Average(source) for source in watched]
        tuning = ("x", "centre", "unwhiten", "whiten", "target", "weight", "history")
        mapping = ("rotation", "coupling", "information", "linear", "group")
        state = {name: getattr(self, name) for name in tuning}
        state |= {name: getattr(self.effects, name) for name in mapping}
        self._begin(self._bind_sweep(), state | self._position)
        means = Update(movement_means, MovementMeans(self.process.means, self.means))
        self.recorder = self._abundance_recorder(means, self.site_noise, OBSERVATION)

    def _process(self) -> Process:
        landscape, (rows, columns, half_squares) = self.model.regression.landscape, self.model.neighbours
        means, weights, inverse_norms, arrivals = np.zeros((4, *landscape.base.shape))
        return Process(
            places=self.places,
            landscape=landscape,
            stencil=new_stencil(rows, columns, half_squares, self.means.size),
            nearest=float(half_squares[rows != columns].min(initial=np.inf)),
            parameters=self.parameters,
            head=self.head,
            target=self.target,
            weight=self.weight,
            means=means,
            weights=weights,
            inverse_norms=inverse_norms,
            arrivals=arrivals,
            site_shocks=np.zeros(self.target.size),
            work=np.zeros((4, self.means.size)),
        )

    def _bind_excess(self) -> Density:
        data = Movement(
            process=self.process,
            sites=self.sites,
            coefficients=self.coefficients,
            corrections=self.corrections,
            table=self.table,
            effects=self.effects,
            centre=self.centre,
            unwhiten=self.unwhiten,
            site_noise=self.site_noise,
            values=self.values,
            standard=np.zeros(self.centre.size),
            by_head=np.zeros(self.head.size),
            links=np.zeros((PARAMETERS, 2)),
            gaps=np.zeros(self.target.size),
            latent=np.zeros(self.target.size),
        )
        return Density(movement_excess, data)

    def _bind_sweep(self) -> Update:
        basis, cells, places = self.model.grid.basis, self.means.size, self.places
        self.smooth: Update | None = None
        if cells <= _MOST_SMOOTHED:
            noise = self.x[places.noise : places.sites]
            smoothing = new_smoothing(self.process, self.sites, self.site_noise, noise, self.model.neighbours)
            self.smooth = Update(smooth_states, smoothing)
        data = sweep.Sweep(
            excess=self.excess.handle,
            smooth=self.smooth.handle if self.smooth else 0,
            smoothing_share=min(_MOST_SMOOTHING, (_SMOOTHED_CELLS / cells) ** 1.5) if self.smooth else 0.0,
            state=sweep.State(places=places, table=self.table, x=self.x, **self._position),
            sites=self.sites,
            basis=basis,
            overlaps=basis @ basis.T,
            slots=self.slots,
            values=self.values,
            effects=self.effects,
            centre=self.centre,
            whiten=self.whiten,
            site_shocks=self.process.site_shocks,
            target=self.target,
            weight=self.weight,
            settings=self.settings,
            history=self.history,
            knot_work=np.zeros((len(basis) + 1, len(basis))),
            sampler=self.integrator,
        )
        return Update(sweep.sweep_movement, data)

    def _set_metric(self, centre: Vector, unwhiten: Matrix) -> None:
        self.centre[:], self.unwhiten[:], self.whiten[:] = centre, unwhiten, np.linalg.inv(unwhiten)

    def _latent(self, means: Matrix) -> Vector:
        return means[self.model.transects.site_time, self.sites.cell]

    def _linearise(self, head: Vector) -> Matrix:
        """The derivatives of each site's log count, as foreseen a time ahead. It leaves the maps plain."""
        dense, kept = self.centre.size, [array.copy() for array in self._position.values()]
        for array, plain in zip(self.effects, new_effect_map(dense - PARAMETERS)):
            array[:] = plain
        self._set_metric(head[:dense], np.eye(dense))
        x, logs = np.zeros(self.x.size), []
        steps = np.full(dense - PARAMETERS, _NUDGE)
        first = self.places.coefficients - PARAMETERS
        steps[first : first + self.coefficients.slots.size] /= self.model.regression.covariate_sizes
        for nudge in (np.zeros(steps.size), *np.diag(steps)):
            x[PARAMETERS:dense] = nudge
            self.excess(x)
            logs.append(
                self._latent(self.process.means) - self.process.site_shocks + np.log(self.sites.coverage)
            )
        for array, before in zip(self._position.values(), kept):
            array[:] = before
        return np.nan_to_num((np.array(logs[1:]) - logs[0]) / steps[:, None], posinf=0, neginf=0)

    def _map_effects(self, head: Vector, parameters: Vector, latent: Vector, unwhiten: Matrix) -> None:
        """Around this state, whose sites have these μ − ε. unwhiten is for the parameters."""
        places, dense, slopes = self.places, self.centre.size, self._linearise(head)
        weighted = slopes / (1 / self.weight + 1 / parameters[OBSERVATION] + 1 / parameters[NOISE])
        information = weighted @ slopes.T
        linear = weighted @ (self.target - latent + head[PARAMETERS:dense] @ slopes)
        block = slice(places.coefficients - PARAMETERS, places.corrections - PARAMETERS)
        precision, weighted_mean = self.model.regression.normal_prior()
        information[block, block] += precision
        linear[block] += weighted_mean
        information[block.stop :, block.stop :] += np.eye(dense - places.corrections)
        sizes = (places.levels - places.knots, SPATIAL), (places.coefficients - places.levels, TEMPORAL)
        fit_effect_map(self.effects, information, linear, sizes, parameters)
        whole = np.eye(dense)
        whole[:PARAMETERS, :PARAMETERS] = unwhiten
        self._set_metric(np.append(head[:PARAMETERS], np.zeros(dense - PARAMETERS)), whole)

    def _start_from(self, given: Mapping[str, Any], rng: Generator) -> None:
        """From a flat field at the mean count."""
        places, sites = self.places, self.sites
        # In the order of _NAMES: little lasting noise, much passing noise, and moves of about one cell.
        self._scatter_parameters(given, rng, [100.0, 10.0, 10.0, 0.5, 2 / self.model.grid.spacing**2, 0.4])
        self.head[:], self.x[:], self.weight[:] = 0, 0, 0
        self.head[places.coefficients : places.corrections] = self.model.regression.guess()
        for j, (low, high, value) in enumerate(zip(self.table[:, LOW], self.table[:, HIGH], self.parameters)):
            if low < high:
                self.head[j] = np.log((value - low) / (high - value if high < np.inf else 1))
        self._set_metric(self.head[: self.centre.size], np.eye(self.centre.size))
        if not np.isfinite(self.excess(self.x)):
            raise self.model.impossible_data(self.values)
        latent = self._latent(self.process.means)
        weight = (sites.counts + np.minimum(sites.expected, sites.counts.mean()) + 1e-3) / 2
        self._set_pseudo_observations(latent + np.log(weight / np.maximum(sites.expected, 1e-300)), weight)
        # Noise that began too small would look precise, and leave the overdispersion to the lasting noise.
        precision = self.weight + self.parameters[OBSERVATION]
        self.site_noise[:] = rng.normal(self.weight * (self.target - latent) / precision, precision**-0.5)
        step = min(0.3, 5 / np.sqrt(np.minimum(weight, 4).sum() + 1))
        self._map_effects(self.head.copy(), self.parameters.copy(), latent, step * np.eye(PARAMETERS))

    def log_density(self) -> float:
        return self.excess(self.x)

    def _retune(self, window: int) -> None:
        count, dense = min(self.averages[0].count, len(self.history)), self.centre.size
        head, parameters, means, noise, shocks, expected = (average.take() for average in self.averages)
        self._set_pseudo_observations(self._latent(means) + noise, expected)
        sweeps = int(self.settings["sweeps"])
        first = sweeps - count + (count // 3 if window == 0 else 0)
        rows = self.history[np.arange(first, sweeps) % len(self.history)]
        size = PARAMETERS if window < _MAPPING_WINDOWS else dense
        draws, fitted, unwhiten = rows[:, :size], metric.unit_metric(size), self.unwhiten[:size, :size]
        metric.fit_to_gradients(fitted, draws, rows[:, dense : dense + size])
        refitted = metric.unwhiten_rows(fitted, np.eye(size)) @ unwhiten
        if window == WINDOWS - 2:
            self.settings["rounds"] = rounds_for(draws @ unwhiten, _CORRELATION_TIME)
        if window < _MAPPING_WINDOWS:
            self._map_effects(head, parameters, self._latent(means) - shocks, refitted)
        else:
            self._set_metric(self.centre + draws.mean(axis=0) @ unwhiten, refitted)
