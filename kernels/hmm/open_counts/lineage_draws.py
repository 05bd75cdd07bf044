"""Exact draws of a batch by lineages: forward in time, first the marked animals and then the rest."""

from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Matrix,
    Vector,
    bound_kernel,
    inner_kernel,
    scalar_kernel,
)
from mcmc_engine.kernels.compiler.simd import WIDTH, Lanes, if_less, load, max_of, splat, store
from mcmc_engine.kernels.hmm.open_counts import cells as c
from mcmc_engine.kernels.hmm.open_counts import lineages as ln


@inner_kernel
def _uniforms(rng: Generator, scratch: Matrix) -> Lanes:
    for lane in range(WIDTH):
        scratch[1, lane] = 1.0 - rng.random()
    return load(scratch, 1)


@inner_kernel
def _pick(uniforms: Lanes, g: Matrix, b: Matrix, degree: int) -> Lanes:
    """k, in proportion to g_k b_k."""
    total, picked = splat(0.0), splat(0.0)
    for k in range(degree + 1):
        total += load(g, k) * load(b, k)
    rest = total * uniforms
    for k in range(degree + 1):
        weight = load(g, k) * load(b, k)
        picked = if_less(0.0, rest, if_less(0.0, weight, k, picked), picked)
        rest -= weight
    return picked


@inner_kernel
def _set_to_one_at(places: Lanes, degree: int, g: Matrix) -> None:
    for k in range(degree + 2):
        store(g, k, if_less(k, places, 0.0, if_less(places, k, 0.0, 1.0)))


@inner_kernel
def _pick_split(
    uniforms: Lanes, marked: Lanes, data: ln.Lineages, row: int, t: int, degree: int
) -> tuple[Lanes, Lanes]:
    """The marked survivors and recruits in period t, given how many of the period before are their source."""
    depth, spare, kappa = ln.depth_of(data), data.spare, ln.factorial_scale(degree)
    g, by_marked, by_survivors = spare[ln.FILTER], spare[ln.BY_MARKED], spare[ln.BY_SURVIVORS]
    constant, slope, lower = ln.set_factors(
        data, row, t, degree, data.coefficients[ln.WITH_COUNTS, t * depth :]
    )
    _set_to_one_at(marked, degree, g)
    rest, survivors, recruits = splat(0.0), splat(0.0), splat(0.0)
    for k in range(degree + 1):
        rest += uniforms * load(g, k) * load(data.coefficients, (ln.WITHOUT_COUNTS, (t - 1) * depth + k))
    most = int(max_of(marked))  # the survivors are among the marked
    for n in range(degree + 1):
        if not max_of(rest) > 0.0:
            break
        factor = kappa / (n + 1)
        for s in range(min(most, degree - n) + 1):
            weight = load(g, s) * load(by_survivors, s) * load(by_marked, s + n)
            is_reached = if_less(0.0, rest, weight, 0.0)
            survivors, recruits = (
                if_less(0.0, is_reached, s, survivors),
                if_less(0.0, is_reached, n, recruits),
            )
            rest -= weight
            store(g, s, ((constant + slope * s) * load(g, s) + lower * load(g, s + 1)) * factor)
    return survivors, recruits


@scalar_kernel
def _poisson(rng: Generator, mean: float) -> float:
    return float(rng.poisson(mean)) if mean < c.MOST_ANIMALS else c.MOST_ANIMALS


@inner_kernel
def _draw_start(rng: Generator, data: ln.Lineages, first: int, degree: int, animals: Matrix) -> Lanes:
    """Fill the first period's N, and return its marked."""
    batches, g = data.batches, data.spare[ln.FILTER]
    ln.finish_start(data, first, ln.fill_start(data, first, degree, g))
    store(animals, first, _pick(_uniforms(rng, data.logs), g, data.coefficients[ln.WITH_COUNTS], degree))
    store(data.logs, 0, load(animals, first))
    store(data.logs, 1, ln.unmarked_odds(data, first))
    for lane in range(WIDTH):
        mean = data.logs[1, lane]
        if batches.initial == c.NEGATIVE_BINOMIAL:
            mean *= rng.standard_gamma(batches.shape[0] + animals[first, lane])
        if rng.random() < batches.cells[c.STRUCTURAL, first, lane]:
            animals[first, lane] = data.logs[0, lane] = 0.0
        else:
            animals[first, lane] += _poisson(rng, mean)
    return load(data.logs, 0)


@bound_kernel
def draw_lineages(rng: Generator, flat: Vector, data: ln.Lineages) -> None:
    """Fill the batch's observed rows of both planes of a draw. Its likelihood must have been summed so."""
    batches, g, depth = data.batches, data.spare[ln.FILTER], ln.depth_of(data)
    first, rows = batches.first_row[data.cursor[c.BATCH]], c.rows_of(batches, data.cursor[c.BATCH])
    out = flat.reshape(2, batches.rates.shape[1], WIDTH)
    animals, survivors = out[c.ANIMALS], out[c.SURVIVORS]
    ln.sum_backward(data, first, rows)
    degree = ln.degree_of(data, first, 0, rows)
    marked = _draw_start(rng, data, first, degree, animals)
    for t in range(1, rows):
        row = first + t
        _set_to_one_at(marked, degree, g)
        ln.pull_counts(data, row - 1, t - 1, int(max_of(marked)), g)
        degree = ln.degree_of(data, first, t, rows)
        later = data.coefficients[ln.WITHOUT_COUNTS, (t - 1) * depth :]
        marked = _pick(_uniforms(rng, data.logs), g, later, degree)
        stayed, joined = _pick_split(_uniforms(rng, data.logs), marked, data, row, t, degree)
        marked = stayed + joined
        store(survivors, row, stayed)
        store(animals, row, joined)
        for lane in range(WIDTH):
            before, step = animals[row - 1, lane], c.step_into(batches.rates, batches.form, row, lane)
            others = int(before - survivors[row, lane])
            survivors[row, lane] += rng.binomial(others, data.numbers[ln.STAYING, t, lane])
            unmarked = _poisson(rng, c.recruits_mean(step, before) * data.numbers[ln.UNSEEN, t, lane])
            animals[row, lane] += survivors[row, lane] + unmarked
