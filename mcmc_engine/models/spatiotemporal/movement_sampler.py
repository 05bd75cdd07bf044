"""One chain of the resource selection process: its arrays, start and warm-up."""

from typing import TYPE_CHECKING

import numpy as np

from mcmc_engine.kernels import spatial_movement as movement
from mcmc_engine.kernels.handles import Density, Update
from mcmc_engine.kernels.jit import Generator, Integers, Vector
from mcmc_engine.kernels.lanes import WIDTH
from mcmc_engine.kernels.smoother import pattern_of, sparse_state_space
from mcmc_engine.models.spatiotemporal.sampler import HISTORY, MOST_TIED, Sampler, autocorrelation_time
from mcmc_engine.samplers import metric, rotation
from mcmc_engine.samplers import movement_sweep as sweep
from mcmc_engine.samplers.averages import Average
from mcmc_engine.samplers.sweep import WINDOWS, Step

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal

_PARAMETERS = (
    *(f"{name}_precision" for name in ("noise", "temporal", "spatial", "observation", "dispersal")),
    "autocorrelation",
)
# The smoother's cost grows with the square of the cells, so larger grids run it in fewer sweeps.
_SMOOTHED_CELLS = 20
_MOST_SMOOTHED = 2500
_MOST_ROUNDS = 4


def new_stencil(rows: Integers, columns: Integers, half_squares: Vector, cells: int) -> movement.Stencil:
    """Each eight rows get an even number of strips."""
    chunk, lane = np.divmod(rows, WIDTH)
    keys, strip = np.unique(chunk * (cells + WIDTH) + columns - lane + WIDTH, return_inverse=True)
    owner, column = np.divmod(keys, cells + WIDTH)
    counts = np.bincount(owner)
    first = np.append(0, np.cumsum(counts + counts % 2))
    place = np.arange(keys.size) + np.cumsum(np.append(0, counts % 2))[owner]
    starts, squares = np.zeros(first[-1], np.int64), np.full(WIDTH * first[-1], np.inf)
    starts[place], squares[WIDTH * place[strip] + lane] = column, half_squares
    return movement.Stencil(first, starts, squares, *np.zeros((2, squares.size)), np.zeros(cells + 2 * WIDTH))


class MovementSampler(Sampler):
    def __init__(self, model: "Spatiotemporal", values: Vector) -> None:
        super().__init__(model, values, _PARAMETERS)
        landscape, count, corrections = (
            model.regression.landscape,
            self.target.size,
            self.corrections.slots.size,
        )
        (times, cells), knots = landscape.base.shape, len(landscape.basis)
        sizes = (
            self.coefficients.slots.size,
            movement.PARAMETERS,
            knots,
            times - 1,
            corrections,
            times * cells,
        )
        self.places = places = movement.Places(*map(int, np.cumsum(sizes)))
        dense = places.noise if corrections <= MOST_TIED else places.corrections
        self.x, self.head, self.centre = (
            np.zeros(places.sites + count),
            np.zeros(places.noise),
            np.zeros(dense),
        )
        self.colour, self.whiten = np.eye(dense), np.eye(dense)
        self.process = process = movement.Process(
            *np.zeros((4, times, cells)), np.zeros(times), np.zeros(count)
        )
        stencil = new_stencil(*model.neighbours, cells)
        parts = (
            places,
            landscape,
            stencil,
            self.sites,
            self.coefficients,
            self.corrections,
            self.table,
            self.parameters,
        )
        shape = self.centre, self.colour, self.head, self.target, self.weight, process, values
        scratch = (
            np.zeros(places.noise),
            np.zeros((movement.PARAMETERS, 3)),
            np.zeros(count),
            np.zeros((4, cells)),
        )
        self.excess = Density(movement.movement_excess, movement.Movement(*parts, *shape, *scratch))
        self.settings, self.history = np.array([0.2, 0, 0, 1]), np.zeros((HISTORY // 2, 2 * dense))
        self.averages = [
            Average(source) for source in (process.means, process.site_noise, self.sites.expected)
        ]
        names = (
            "x",
            "head",
            "parameters",
            "centre",
            "colour",
            "whiten",
            "target",
            "weight",
            "settings",
            "history",
        )
        state = {name: getattr(self, name) for name in names}
        Step.__init__(
            self, self._bind_sweep(), state | {"means": process.means, "site_noise": process.site_noise}
        )
        means = Update(movement.movement_means, movement.MovementMeans(process.means, self.means))
        self.recorder = self._census(means, process.site_noise, movement.OBSERVATION)

    def _bind_sweep(self) -> Update:
        basis, cells = self.model.grid.basis, self.means.size
        state = sweep.State(self.places, self.sites, self.process, self.parameters, self.head, self.x)
        self._smooth = (
            Update(sweep.smooth_states, self._smoothing(state)) if cells <= _MOST_SMOOTHED else None
        )
        smoothing = (
            (self._smooth.handle, min(0.25, (_SMOOTHED_CELLS / cells) ** 1.5)) if self._smooth else (0, 0.0)
        )
        model = state, basis, basis @ basis.T, self.table, self.slots, self.values
        tuning = self.centre, self.whiten, self.target, self.weight, self.settings, self.history
        scratch = np.zeros((len(basis) + 1, len(basis))), np.zeros((3, self.x.size))
        return Update(
            sweep.sweep_movement, sweep.Sweep(self.excess.handle, *smoothing, *model, *tuning, *scratch)
        )

    def _smoothing(self, state: sweep.State) -> sweep.Smoothing:
        """Each row of the transition ends with the entry for γ, which is the last state."""
        transects, (rows, columns, half_squares), cells = (
            self.model.transects,
            self.model.neighbours,
            self.means.size,
        )
        rows, columns = np.append(rows, np.arange(cells + 1)), np.append(columns, np.full(cells + 1, cells))
        order, count = np.lexsort((columns, rows)), transects.site_cell.size
        moves, views = (
            pattern_of(rows[order], columns[order], cells + 1),
            pattern_of(np.arange(count), transects.site_cell, count),
        )
        model = sparse_state_space(moves, views, transects.site_time, self.process.levels.size)
        return sweep.Smoothing(state, model, np.append(half_squares, np.zeros(cells + 1))[order])

    def _set_metric(self, centre: Vector, colour: Vector) -> None:
        self.centre[:], self.colour[:], self.whiten[:] = centre, colour, np.linalg.inv(colour)

    def start(self, rng: Generator) -> None:
        """From a flat field at the mean count, with the head's steps guessed from the data's size."""
        regression, places, sites, dense = self.model.regression, self.places, self.sites, self.centre.size
        self._scatter_parameters(rng, [100.0, 10.0, 10.0, 0.5, 2 / self.model.grid.spacing**2, 0.4])
        self.head[:], self.x[:] = 0, 0
        self.head[: places.parameters] = regression.guess()
        for j, (prior, value) in enumerate(zip(self.priors, self.parameters)):
            if not prior.is_fixed:
                room = prior.high - value if prior.high < np.inf else 1
                self.head[places.parameters + j] = np.log((value - prior.low) / room)
        self._set_metric(self.head[:dense], np.eye(dense))
        self.weight[:] = 0
        if not np.isfinite(self.excess(self.x)):
            raise self.model.impossible_data(self.values)
        weight = (sites.count + np.minimum(sites.expected, sites.count.mean()) + 1e-3) / 2
        self._pretend(
            self._latent(self.process.means) + np.log(weight / np.maximum(sites.expected, 1e-300)), weight
        )
        information, colour = np.minimum(weight, 4).sum() + 1, np.eye(dense)
        rows = regression.landscape.design.reshape(places.parameters, -1)
        reach = (1 + np.abs(self.process.means).mean() * self.process.levels.size**0.5) ** 2
        precision = rows @ rows.T / rows.shape[1] * information * reach + regression.normal_prior()[0]
        colour[: places.parameters, : places.parameters] = np.linalg.inv(np.linalg.cholesky(precision))
        colour[places.parameters :] *= min(0.3, 5 / np.sqrt(information))
        self._set_metric(self.head[:dense], colour)
        self.excess(self.x)

    def _latent(self, means: Vector) -> Vector:
        return means[self.model.transects.site_time, self.sites.cell]

    def end_window(self, window: int) -> None:
        count, dense, settings = (
            min(self.averages[0].count, len(self.history)),
            self.centre.size,
            self.settings,
        )
        if count < 10 or window == WINDOWS - 1:
            return
        means, noise, expected = (average.take() for average in self.averages)
        self._pretend(self._latent(means) + noise, expected)
        sweeps = int(settings[sweep.SWEEPS])
        rows = self.history[
            np.arange(sweeps - count + (count // 3 if window == 0 else 0), sweeps) % len(self.history)
        ]
        draws, fitted = rows[:, :dense], metric.unit_metric(dense)
        if window == WINDOWS - 2:
            slowest = autocorrelation_time((draws @ self.colour)[:, : self.places.knots])
            settings[sweep.ROUNDS] = np.clip(round(slowest / 4), 1, _MOST_ROUNDS)
        metric.fit_to_gradients(fitted, draws, rows[:, dense:])
        self._set_metric(
            self.centre + draws.mean(axis=0) @ self.colour,
            metric.colour_rows(fitted, np.eye(dense)) @ self.colour,
        )
        settings[rotation.TUNED] = 0
