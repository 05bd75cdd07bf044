"""The arrays that the kernels share.

Sites are dealt into batches of eight, a site to a lane. A batch has a row for each period, and a cell
is a row and a lane. Cells that no site fills have rates of 0, and so hold no animals.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Array, Integers, Matrix, Vector, scalar_kernel, view_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH
from mcmc_engine.kernels.late_linking import LateLink
from mcmc_engine.kernels.numerics.elementary import exp, log

# Planes of the rates, for the step into a cell. μ(m) = inflow + m × per head × exp(−crowding × f(m)).
# A site's first cell has λ as its inflow. Scores are by logit ω, log inflow, log per head and crowding.
SURVIVAL, INFLOW, PER_HEAD, CROWDING = range(4)
RATES = 4

# What μ depends on: nothing, m, m with f(m) = m, or m with f(m) = log(m + 1).
STEADY, LINEAR, RICKER, GOMPERTZ = range(4)

# The distribution of N_1. The last has weight 1 / max(N, 1).
POISSON, NEGATIVE_BINOMIAL, ZERO_INFLATED, SCALE = range(4)

# Planes of Batches.cells. Data: the largest count, R, and Σ log C(largest, y).
LEAST, REMOVED, WAYS = range(3)
# Sums over a cell's visits: log(1 − p), p / (1 − p), and y / (1 − p).
LOG_MISSED, ODDS, RAISED = range(3, 6)
# The smoother's mean and variance of M, and the exact mean.
MEAN, VARIANCE, EXPECTED = range(6, 9)
# In a site's first cell: its log-likelihood without Σ y logit p, the chance of a structural zero, and
# E[digamma(r + N_1) − digamma(r)] for the negative binomial.
TERM, STRUCTURAL, HARMONIC = range(9, 12)
PLANES = 12

ANIMALS, SURVIVORS = range(2)  # planes of a draw
MOST_ANIMALS = 1e15  # a forecast that explodes stops here

# How a site was summed.
BY_STATES, BY_WINDOWS, BY_LINEAGES = range(3)
BATCH, SLOT = range(2)  # places in a cursor
SLOTS = 2  # of messages: for the last draw, and for the last sum

MOST_STATES = 1000  # of a batch that goes through every state; its sums can reach 2 to this power
MOST_NODES = 512  # of a window


class Batches(NamedTuple):
    form: int
    initial: int
    first_row: Integers  # (batches + 1,)
    observed: Integers  # (batches, 8): each site's rows up to its last with data, and at least 1
    length: Integers  # (batches, 8): all its rows; 0 for an empty lane
    first_count: Integers  # (rows + 1,)
    counts: Matrix  # (k, 8): each cell's counts above 0, padded with 0
    cells: Matrix  # (PLANES, rows, 8)
    rates: Matrix  # (RATES, rows, 8)
    shape: Vector  # one number: the dispersion or the zero inflation
    table: Vector  # log factorials


class Messages(NamedTuple):
    """What a likelihood leaves behind for a draw at the same rates. There are two, each in a slot."""

    inputs: Vector  # those rates
    log_missed: Matrix  # (rows, 8), of the batches that were not summed by states
    start: Integers  # (rows,), in the pool
    size: Integers  # (rows,)
    pool: Matrix  # (k, 8): P(data from t on | N_t), of the batches that were


class Choices(NamedTuple):
    """The methods other than the sum by states are called through handles, and so are compiled apart."""

    cursor: Integers  # the BATCH and the SLOT that those handles work on
    method: Integers  # (slots, batches, 8)


class LineagePlan(NamedTuple):
    costs: Vector  # (batches,), in pairs of states; infinite where lineages cannot serve
    takes: Integers  # (batches, 8): 1 for the sites that they take, while the rest are left to windows
    sum: int  # handles
    draw: int
    draw_link: LateLink  # most studies need lineages only in the search for modes


class WindowPlan(NamedTuple):
    sum: int  # handles
    draw: int
    link: LateLink


class Transition(NamedTuple):
    form: int
    survival: float
    inflow: float
    per_head: float
    crowding: float


@scalar_kernel
def rows_of(batches: Batches, batch: int) -> int:
    """A batch's rows up to the last in which any of its sites has data."""
    rows = 0
    for lane in range(WIDTH):
        rows = max(rows, batches.observed[batch, lane])
    return rows


@scalar_kernel
def sites_of(batches: Batches, batch: int) -> int:
    """They fill a batch's first lanes."""
    sites = 0
    for lane in range(WIDTH):
        sites += batches.length[batch, lane] > 0
    return sites


@view_kernel
def score_planes(gradient: Vector, rates: Array) -> Array:
    """The rates' part of a gradient, in their shape. An empty gradient has no planes."""
    planes = min(gradient.size, 1) * RATES
    return gradient[: planes * rates.shape[1] * WIDTH].reshape(planes, rates.shape[1], WIDTH)


@scalar_kernel
def step_into(rates: Matrix, form: int, row: int, lane: int) -> Transition:
    return Transition(
        form,
        rates[SURVIVAL, row, lane],
        rates[INFLOW, row, lane],
        rates[PER_HEAD, row, lane],
        rates[CROWDING, row, lane],
    )


@scalar_kernel
def density(form: int, animals: float) -> float:
    """f(m)."""
    return log(animals + 1.0) if form == GOMPERTZ else animals


@scalar_kernel
def births_per_head(step: Transition, animals: float) -> float:
    if step.form <= LINEAR:
        return step.per_head
    return step.per_head * exp(-step.crowding * density(step.form, animals))


@scalar_kernel
def recruits_mean(step: Transition, animals: float) -> float:
    return step.inflow + animals * births_per_head(step, animals)


@scalar_kernel
def moments(step: Transition, animals: float) -> tuple[float, float, float]:
    """The mean and variance of the next N, and the slope of that mean."""
    per_head = births_per_head(step, animals)
    recruits, survivors = step.inflow + animals * per_head, animals * step.survival
    elasticity = step.crowding * (animals / (animals + 1.0) if step.form == GOMPERTZ else animals)
    slope = step.survival + per_head * (1.0 - elasticity)
    return survivors + recruits, survivors * (1.0 - step.survival) + recruits, slope
