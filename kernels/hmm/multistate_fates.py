"""What becomes of released animals, in expectation and at random: the cells of a multistate m-array."""

from typing import NamedTuple

from mcmc_engine.kernels.captures.draws import draw_binomial
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, kernel
from mcmc_engine.kernels.hmm.multistate import (
    RECAPTURE,
    REPORTING,
    SURVIVAL,
    TRANSITION,
    MultistateData,
    set_rates,
)


class Batches(NamedTuple):
    """Animals that were released together, and have the same rates."""

    profiles: Integers  # (batches, 4)
    period: Integers
    state: Integers
    cohort: Integers  # the row that their fates are added to
    animals: Vector


@kernel
def add_fates(
    rng: Generator, values: Vector, data: MultistateData, batches: Batches, expected: Matrix, fresh: Matrix
) -> None:
    """The fates are, for each interval, a capture in each state and a recovery; and last, never to be met."""
    set_rates(values, data)
    survival, recapture, reporting = data.survival, data.recapture, data.reporting
    alive, arriving, states = data.beta[0], data.beta[1], data.beta.shape[1]
    for i in range(batches.animals.size):
        profiles, cohort, animals = batches.profiles[i], batches.cohort[i], batches.animals[i]
        for a in range(states):
            alive[a] = a == batches.state[i]
        unmet, left = 1.0, animals
        for t in range(batches.period[i], survival.rows.shape[1]):
            moves, recovered = data.transitions.matrix_of[profiles[TRANSITION], t], 0.0
            for b in range(states):
                arriving[b] = 0.0
            for a in range(states):
                row, found = (
                    survival.rows[profiles[SURVIVAL], t, a],
                    reporting.rows[profiles[REPORTING], t, a],
                )
                recovered += alive[a] * survival.failure[row] * reporting.success[found]
                for b in range(states):
                    arriving[b] += alive[a] * survival.success[row] * data.transitions.matrices[moves, a, b]
            for kind in range(states + 1):
                chance = recovered
                if kind < states:
                    row = recapture.rows[profiles[RECAPTURE], t, kind]
                    chance = arriving[kind] * recapture.success[row]
                    alive[kind] = arriving[kind] * recapture.failure[row]
                unmet -= chance
                expected[cohort, t * (states + 1) + kind] += animals * chance
                if left > 0.0:
                    met = draw_binomial(rng, left, chance, unmet)
                    fresh[cohort, t * (states + 1) + kind] += met
                    left -= met
        expected[cohort, -1] += animals * max(unmet, 0.0)
        fresh[cohort, -1] += left
