"""What a model's own kernels need to use the chains: set the inputs, sum or draw, and read the results."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density, record
from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Vector,
    inner_kernel,
    scalar_kernel,
    view_kernel,
)
from mcmc_engine.kernels.hmm.open_counts.cells import RATES


class SeriesData(NamedTuple):
    likelihood: int  # handles
    states: int
    cells: int
    cell: Integers  # (sites, periods); −1 outside a site's periods
    inputs: Vector
    scores: Vector
    drawn: Vector  # N by cell, then the survivors


@view_kernel
def plane(vector: Vector, cells: int, rate: int) -> Vector:
    """One rate's part of the inputs or the scores, by cell."""
    return vector[rate * cells : (rate + 1) * cells]


@view_kernel
def by_visit(vector: Vector, cells: int) -> Vector:
    return vector[RATES * cells : vector.size - 1]


@scalar_kernel
def sum_out(series: SeriesData, with_scores: bool) -> float:
    return log_density(series.likelihood, series.inputs, series.scores[: series.scores.size * with_scores])


@scalar_kernel
def draw(rng: Generator, series: SeriesData) -> None:
    record(series.states, rng, series.drawn)


@inner_kernel
def write_totals(series: SeriesData, out: Vector) -> None:
    sites, periods = series.cell.shape
    for period in range(periods):
        total = 0.0
        for site in range(sites):
            total += series.drawn[series.cell[site, period]] if series.cell[site, period] >= 0 else 0.0
        out[period] = total


@inner_kernel
def write_animals(series: SeriesData, ceiling: float, out: Vector) -> None:
    """N by site and period, or nothing if out is empty."""
    cell = series.cell.ravel()
    for i in range(min(cell.size, out.size)):
        out[i] = min(series.drawn[cell[i]], ceiling) if cell[i] >= 0 else 0.0


@inner_kernel
def write_steps(series: SeriesData, ceiling: float, out: Vector) -> None:
    """The survivors and then the recruits, by site and later period, or nothing if out is empty."""
    sites, periods = series.cell.shape
    if out.size:
        for site in range(sites):
            for period in range(1, periods):
                cell, at = series.cell[site, period], site * (periods - 1) + period - 1
                animals, survivors = (
                    (series.drawn[cell], series.drawn[series.cells + cell]) if cell >= 0 else (0.0, 0.0)
                )
                out[at], out[at + sites * (periods - 1)] = (
                    min(survivors, ceiling),
                    min(animals - survivors, ceiling),
                )
