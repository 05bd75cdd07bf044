"""A life cycle and its counts, as the kernels read them.

In the first year each stage is Poisson. In each step, every animal makes one of its stage's moves or dies;
births are Poisson with a mean for each animal of their source; and arrivals are Poisson. A count is of
share × the sum of some stages.
"""

from typing import NamedTuple

from mcmc_engine.kernels.captures.chances import Indices
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import POISSON, log_count_density


class Flows(NamedTuple):
    """Moves come first, in the order of their sources; then births; then arrivals."""

    moves: int
    with_source: int  # moves and births
    source: Indices  # 0 for an arrival
    target: Indices
    rate: Indices  # the program's row
    first_move: Indices  # (stages + 1,): each stage's moves start here
    first_initial: int  # the slot of the first stage's initial rate


class CountData(NamedTuple):
    """The counts in the order of their years, and then what each series is."""

    first_of_year: Indices  # (years + 1,)
    series: Indices
    value: Vector
    known_sd: Vector
    log_factorial: Vector
    members: Matrix  # (series, stages), 1 for a stage that is counted
    family: Integers
    share: Indices  # the program's row
    sd_slot: Integers  # −1 where the sd is known, or there is none


@scalar_kernel
def sd_of(counts: CountData, k: int, values: Vector) -> float:
    slot = counts.sd_slot[counts.series[k]]
    return counts.known_sd[k] if slot < 0 else values[slot]


@scalar_kernel
def log_count(counts: CountData, k: int, expected: float, sd: float) -> float:
    """The log density of count k."""
    family = counts.family[counts.series[k]]
    density = log_count_density(family, counts.value[k], expected, sd)
    return density - counts.log_factorial[k] if family == POISSON else density
