"""Each process drawn forwards in plain NumPy, as the manual states it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcmc_engine.inputs.table import LARGEST_COUNT
from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.parts.results import Simulation

if TYPE_CHECKING:
    from mcmc_engine.models.spatiotemporal.base import GridModel
    from mcmc_engine.models.spatiotemporal.model import Spatiotemporal


class Fields(NamedTuple):
    knots: Matrix  # α, (times, knots), or one row if they do not change
    levels: Vector  # γ
    disturbances: Matrix  # resource selection's ε; elsewhere zero
    means: Matrix  # log intensity before the last noise, (times, cells)
    noise: Matrix


def _walks(model: "Spatiotemporal", sd: float, count: int, rng: Generator) -> Matrix:
    """RW2 series with mean and slope 0, (times, count)."""
    differences, line = model.timeline.differences(), model.timeline.line()
    shocks = sd * rng.standard_normal((len(differences), count))
    return np.linalg.solve(np.vstack([differences, line]), np.vstack([shocks, np.zeros((len(line), count))]))


def move_shares(model: "GridModel", habitat: Vector, precision: float) -> Vector:
    """The entries of M, for each pair of the model's neighbours. habitat is Xβ at the time reached."""
    to, source, half_squares = model.neighbours
    moves = np.exp(habitat[to] - habitat.max() - precision * half_squares)
    return moves / np.bincount(source, moves)[source]


def redistribute(model: "GridModel", before: Vector, habitat: Vector, precision: float) -> Vector:
    """M × before: each cell shares out its log intensity among its neighbours."""
    to, source, _ = model.neighbours
    moved = move_shares(model, habitat, precision) * before[source]
    return np.asarray(np.bincount(to, moved, before.size), float)


def draw_fields(model: "Spatiotemporal", values: Vector, rng: Generator) -> Fields:
    options, basis, means = model.options, model.grid.basis, model.regression.log_intensity(values)
    times, count = len(means), len(basis)
    levels, disturbances = np.zeros(times), np.zeros(means.shape)

    def sd(name: str) -> float:
        return model.precision(name, values) ** -0.5

    if model.has_moving_knots:
        intercepts = rng.normal(0, options.knot_intercept_precision**-0.5, count)
        slopes = rng.normal(0, options.knot_slope_precision**-0.5, count)
        knots = (
            intercepts
            + np.outer(model.timeline.positions, slopes)
            + _walks(model, sd("temporal"), count, rng)
        )
    else:
        knots = rng.normal(0, sd("spatial"), (1, count))
    if options.process != "resource_selection":
        if options.process == "additive":
            levels = _walks(model, sd("temporal"), 1, rng)[:, 0]
        means += knots @ basis + levels[:, None]
        return Fields(knots, levels, disturbances, means, rng.normal(0, sd("noise"), means.shape))
    disturbances = rng.normal(0, sd("noise"), means.shape)
    means[0] += knots[0] @ basis + disturbances[0]
    for t in range(1, times):
        arrived = redistribute(model, means[t - 1], means[t], model.precision("dispersal", values))
        levels[t] = model.value("autocorrelation", values) * levels[t - 1] + rng.normal(0, sd("temporal"))
        means[t] = arrived + levels[t] + disturbances[t]
    return Fields(knots, levels, disturbances, means, rng.normal(0, sd("observation"), means.shape))


def refuse_vast(model: "GridModel", logs: Matrix) -> None:
    if not logs.max() < np.log(LARGEST_COUNT):
        message = (
            f"these values put over {LARGEST_COUNT:,.0f} animals in a cell. Give values, or firmer priors."
        )
        raise model.study.error("priors", message)


def draw_counts(
    model: "Spatiotemporal", values: Vector, log_intensity: Matrix, rng: Generator
) -> tuple[Vector, Matrix, Matrix]:
    """Each transect's count; and by time and cell, the animals that were not counted and all expected."""
    transects, coverage = model.transects, model.transects.coverage(values)
    logs = log_intensity + model.grid.log_area
    if model.population:
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
        logs = np.log(
            np.maximum(shares / shares.sum(axis=1, keepdims=True), 1e-300) * model.value("population", values)
        )
    refuse_vast(model, logs)
    rates, places = np.exp(logs), (transects.site_time, transects.site_cell)
    seen, unseen = rates[places][transects.site] * coverage, rates.copy()
    unseen[places] *= np.maximum(1 - transects.by_site(coverage) * transects.inside, 0)
    if not model.population:
        return rng.poisson(seen).astype(float), rng.poisson(unseen).astype(float), rates
    counts, cells = np.zeros(seen.size), rates.shape[1]
    # What transects count beyond their cells is taken from all the animals that are not counted.
    rest = np.maximum(rates.sum(axis=1) - transects.by_time(transects.by_site(seen)), 0)
    unseen *= (rest / np.maximum(unseen.sum(axis=1), 1e-300))[:, None]
    for t, row in enumerate(unseen):
        now = transects.site_time[transects.site] == t
        shares = np.append(row, seen[now])
        drawn = rng.multinomial(round(model.value("population", values)), shares / shares.sum())
        row[:], counts[now] = drawn[:cells], drawn[cells:]
    return counts, unseen, rates


def simulate(model: "Spatiotemporal", values: Vector, rng: Generator) -> Simulation:
    transects, fields = model.transects, draw_fields(model, values, rng)
    counts, unseen, rates = draw_counts(model, values, fields.means + fields.noise, rng)
    places, realised = (transects.site_time, transects.site_cell), unseen.copy()
    counted = within = transects.by_site(counts)
    if transects.inside.min() < 1:
        within = rng.binomial(counted.astype(np.int64), transects.inside).astype(float)
        if model.population:  # those counted beyond their cell are still of the one population
            for t, beyond in enumerate(transects.by_time(counted - within)):
                realised[t] += rng.multinomial(int(beyond), rates[t] / rates[t].sum())
    realised[places] += within
    abundance = realised if model.population else unseen
    if not model.population:
        seen = transects.by_site(transects.coverage(values)) * transects.inside
        abundance[places] += rng.poisson(rates[places] * seen)
    table = model.study.tables["counts"]
    column = table["count"].numbers()
    column[transects.rows] = counts
    return Simulation(
        {"counts": table.to_frame(count=column)}, with_totals(model, abundance, realised, fields.means)
    )


def with_totals(model: "GridModel", abundance: Matrix, realised: Matrix, means: Matrix) -> dict[str, Matrix]:
    """The model's variables, from maps that are (times, cells)."""
    grid, places = model.grid, (model.transects.site_time, model.transects.site_cell)
    truth = {"abundance": abundance, "realised_abundance": realised[places], "log_intensity": means[places]}
    regions = grid.region == np.arange(len(grid.regions))[:, None]
    for prefix, animals in (("", abundance), ("realised_", realised)):
        truth[f"{prefix}total_abundance"] = animals.sum(axis=1)
        if grid.regions:
            truth[f"{prefix}region_abundance"] = regions @ animals.T
    return truth
