"""One step of a count chain over all states from 0, for eight chains at once. Arrays are (states, 8).

With a(z) the generating function of M and b(z) = 1 − ω + ωz, the survivors have a(b(z)). Horner's rule
gives that with one multiplication a term and no subtraction. When the mean of the recruits depends on M,
the same rule sums b(z)ᵐ × a_m Poisson_m(z). Each `pull_` function is the transpose of its pass.
"""

from mcmc_engine.kernels.compiler.jit import Matrix, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import WIDTH, Lanes, load, splat, store


@inner_kernel
def fill_poisson(mean: Lanes, at_zero: Lanes, inverses: Vector, out: Matrix, size: int) -> None:
    """inverses[n] is 1 / (n + 1)."""
    for n in range(size):
        store(out, n, at_zero)
        at_zero *= mean * inverses[n]


@inner_kernel
def thin(mass: Matrix, size: int, survival: Lanes, out: Matrix) -> None:
    """The distribution of Binomial(M, survival), from that of M. size is even."""
    death = 1.0 - survival
    for done in range(0, size, 2):
        # Two rounds in one sweep halve the traffic to memory.
        first, second = load(mass, size - 1 - done), load(mass, size - 2 - done)
        for s in range(done):
            old = load(out, s)
            middle = death * old + first
            store(out, s, death * middle + second)
            first, second = old, middle
        store(out, done, death * first + second)
        store(out, done + 1, first)
    power = splat(1.0)
    for s in range(size):
        store(out, s, load(out, s) * power)
        power *= survival


@inner_kernel
def pull_thinning(ahead: Matrix, size: int, survival: Lanes, out: Matrix) -> None:
    """out[m] = E ahead[Binomial(m, survival)]. size is even, and ahead is spoilt."""
    death, power = 1.0 - survival, splat(1.0)
    for s in range(size):
        store(ahead, s, load(ahead, s) * power)
        power *= survival
    for m in range(0, size, 2):
        old = load(ahead, 1)
        middle = death * load(ahead, 0) + old
        store(out, m, load(ahead, 0))
        store(out, m + 1, middle)
        for s in range(size - m - 2):
            following = load(ahead, s + 2)
            next_middle = death * old + following
            store(ahead, s, death * middle + next_middle)
            old, middle = following, next_middle


@inner_kernel
def add_recruits(mass: Matrix, size: int, recruits: Matrix, band: int, out: Matrix, reach: int) -> None:
    """The distribution of a sum, below `reach`, from those of its terms. size and band are even."""
    for n in range(reach + 1):
        store(out, n, 0.0)
    for r in range(0, min(band, reach), 2):
        even, odd, previous = load(recruits, r), load(recruits, r + 1), splat(0.0)
        stop = min(size, reach - r)
        for s in range(stop):
            current = load(mass, s)
            store(out, r + s, load(out, r + s) + even * current + odd * previous)
            previous = current
        store(out, r + stop, load(out, r + stop) + odd * previous)


@inner_kernel
def pull_recruits(ahead: Matrix, reach: int, recruits: Matrix, band: int, out: Matrix, size: int) -> None:
    """out[s] = Σ recruits[r] ahead[s + r]. band is even, and ahead[reach] is 0."""
    for s in range(size):
        store(out, s, 0.0)
    for r in range(0, min(band, reach), 2):
        even, odd, current = load(recruits, r), load(recruits, r + 1), load(ahead, r)
        for s in range(min(size, reach - r)):
            following = load(ahead, r + s + 1)
            store(out, s, load(out, s) + even * current + odd * following)
            current = following


@inner_kernel
def branch(
    mass: Matrix,
    size: int,
    survival: Lanes,
    means: Matrix,
    at_zero: Matrix,
    inverses: Vector,
    out: Matrix,
    reach: int,
) -> None:
    """The pmf of Binomial(M, survival) + Poisson(means[M]), below `reach`. at_zero is exp(−means)."""
    death = 1.0 - survival
    for n in range(reach):
        store(out, n, 0.0)
    for m in range(size - 1, 0, -2):
        upper, lower = load(mass, m) * load(at_zero, m), load(mass, m - 1) * load(at_zero, m - 1)
        upper_mean, lower_mean = load(means, m), load(means, m - 1)
        first = second = splat(0.0)
        for n in range(reach):
            old = load(out, n)
            middle = death * old + (survival * first + upper)
            store(out, n, death * middle + (survival * second + lower))
            first, second = old, middle
            upper *= upper_mean * inverses[n]
            lower *= lower_mean * inverses[n]


@inner_kernel
def pull_branching(
    ahead: Matrix,
    reach: int,
    survival: Lanes,
    means: Matrix,
    at_zero: Matrix,
    inverses: Vector,
    out: Matrix,
    raised: Matrix,
    size: int,
) -> None:
    """out[m] = E ahead[N | M = m], and raised[m] the same with one more recruit.

    ahead is spoilt, and must be 0 at reach and reach + 1.
    """
    death = 1.0 - survival
    for m in range(0, size, 2):
        lower, upper = load(at_zero, m), load(at_zero, m + 1)
        lower_mean, upper_mean = load(means, m), load(means, m + 1)
        lower_sum = upper_sum = lower_raised = upper_raised = splat(0.0)
        old, following = load(ahead, 0), load(ahead, 1)
        middle = death * old + survival * following
        for r in range(reach):
            beyond = load(ahead, r + 2)
            next_middle = death * following + survival * beyond
            lower_sum += lower * old
            lower_raised += lower * following
            upper_sum += upper * middle
            upper_raised += upper * next_middle
            store(ahead, r, death * middle + survival * next_middle)
            old, following, middle = following, beyond, next_middle
            lower *= lower_mean * inverses[r]
            upper *= upper_mean * inverses[r]
        store(out, m, lower_sum)
        store(out, m + 1, upper_sum)
        store(raised, m, lower_raised)
        store(raised, m + 1, upper_raised)


@inner_kernel
def shift(mass: Matrix, reach: int, removed: Vector, direction: float) -> None:
    """Move each lane by its own number of animals, down from N to M or up again."""
    for lane in range(WIDTH):
        gap = int(removed[lane])
        if gap and direction < 0.0:
            for n in range(reach - gap):
                mass[n, lane] = mass[n + gap, lane]
        elif gap:
            for n in range(reach - 1, -1, -1):
                mass[n, lane] = mass[n - gap, lane] if n >= gap else 0.0
