"""What a model's own kernels need to use the chains: set the inputs, sum or draw, and read the results."""

from typing import NamedTuple

from mcmc_engine.kernels.counts.cells import RATES
from mcmc_engine.kernels.handles import log_density, record
from mcmc_engine.kernels.jit import Generator, Integers, Vector, scalar_kernel, view_kernel
from mcmc_engine.kernels.linking import inner_kernel


class Chains(NamedTuple):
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
def sum_out(chains: Chains, with_scores: bool) -> float:
    return log_density(chains.likelihood, chains.inputs, chains.scores[: chains.scores.size * with_scores])


@scalar_kernel
def draw(rng: Generator, chains: Chains) -> None:
    record(chains.states, rng, chains.drawn)


@inner_kernel
def write_totals(chains: Chains, out: Vector) -> None:
    sites, periods = chains.cell.shape
    for period in range(periods):
        total = 0.0
        for site in range(sites):
            total += chains.drawn[chains.cell[site, period]] if chains.cell[site, period] >= 0 else 0.0
        out[period] = total


@inner_kernel
def write_animals(chains: Chains, ceiling: float, out: Vector) -> None:
    """N by site and period, or nothing if out is empty."""
    cell = chains.cell.ravel()
    for i in range(min(cell.size, out.size)):
        out[i] = min(chains.drawn[cell[i]], ceiling) if cell[i] >= 0 else 0.0


@inner_kernel
def write_steps(chains: Chains, ceiling: float, out: Vector) -> None:
    """The survivors and then the recruits, by site and later period, or nothing if out is empty."""
    sites, periods = chains.cell.shape
    for site in range(sites if out.size else 0):
        for period in range(1, periods):
            cell, at = chains.cell[site, period], site * (periods - 1) + period - 1
            animals, survivors = (
                (chains.drawn[cell], chains.drawn[chains.cells + cell]) if cell >= 0 else (0.0, 0.0)
            )
            out[at], out[at + sites * (periods - 1)] = (
                min(survivors, ceiling),
                min(animals - survivors, ceiling),
            )
