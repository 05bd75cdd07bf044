"""Animals in every cell, given the fields: totals in each draw, and maps when they are due.

The noise of unsurveyed cells is drawn here and nowhere else, so it costs the sampler nothing.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import update
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics.elementary import exp
from mcmc_engine.kernels.numerics.normals import fill_normal
from mcmc_engine.kernels.numerics.products import copy, fill
from mcmc_engine.kernels.spatiotemporal.survey import Sites

LARGEST_LOG = 80.0  # of the animals in a cell: a wild extrapolation stays a finite number


class AbundanceData(NamedTuple):
    set_means: int  # an Update that takes a time, and fills `means`
    means: Vector  # (cells,): log intensity before the noise
    log_area: Vector
    sites: Sites
    inside: Vector  # by site, the share of its transects that lies within the cell
    counted: Vector  # scratch: by site, the animals counted there
    site_noise: Vector
    known_noise: Matrix  # (rows, cells), where the sampler holds the noise of whole times
    known_row: Integers  # each time's row there, or −1
    precision: Vector  # (1,), of the noise
    population: Vector  # (1,) if the population is closed, and else empty
    region: Integers  # each cell's; `regions` for a cell in none
    regions: int
    rates: Vector  # (cells,) scratch
    sums: Matrix  # (3, regions + 1) scratch: animals unseen, animals seen afresh, and the counts


@inner_kernel
def draw_poisson(rng: Generator, mean: float) -> float:
    return float(rng.poisson(mean)) if mean < 1e15 else mean // 1.0


@inner_kernel
def _draw_animals(rng: Generator, rates: Address, size: int, total: Vector, counted: float) -> None:
    """Replace rates by Poisson draws, or by a multinomial draw of what a closed total has uncounted."""
    if not total.size:
        for i in range(size):
            rates[i] = draw_poisson(rng, rates[i])
        return
    left, mass, last = total[0] - counted, 0.0, 0
    for i in range(size):
        mass, last = mass + rates[i], i if rates[i] > 0.0 else last
    for i in range(size):
        share = rates[i] / mass if i < last and rates[i] < mass else 1.0
        mass -= rates[i]
        if share == 1.0 or left > 1e15:
            rates[i] = (left * share) // 1.0
        else:
            rates[i] = rng.binomial(int(left), share)
        left -= rates[i]


@inner_kernel
def _set_rates(rng: Generator, data: AbundanceData, t: int) -> None:
    rates, cells, sd = at(data.rates, 0), data.rates.size, 1.0 / math.sqrt(data.precision[0])
    update(data.set_means, rng, t)
    if data.known_row[t] < 0:
        fill_normal(rng, rates, cells)
    else:
        copy(rates, cells, 1.0 / sd, at(data.known_noise, data.known_row[t] * cells))
    for i in range(data.sites.first[t], data.sites.first[t + 1]):
        rates[data.sites.cell[i]] = data.site_noise[i] / sd
    top = 0.0
    if data.population.size:
        top = -math.inf
        for s in range(cells):
            top = max(top, data.means[s])
    for s in range(cells):
        log_rate = data.means[s] + data.log_area[s] + sd * rates[s] - top
        rates[s] = exp(log_rate if log_rate < LARGEST_LOG else LARGEST_LOG)


@bound_kernel
def draw_abundance(rng: Generator, out: Vector, data: AbundanceData) -> None:
    """Write by time, and by region and time, abundance and realised abundance. Then, if there is room,
    each cell's abundance, and each site's realised abundance and mean log intensity.

    In a closed population both abundances are the realised one.
    """
    sites, times, cells, regions = data.sites, data.known_row.size, data.rates.size, data.regions
    rates, sums, is_closed = data.rates, data.sums, data.population.size > 0
    maps = 2 * times * (regions + 1)
    is_due, by_site = out.size > maps, maps + times * cells
    for t in range(times):
        if is_closed and not (is_due or regions):
            out[t] = out[times + t] = data.population[0]
            continue
        _set_rates(rng, data, t)
        fill(at(sums, 0), sums.size, 0.0)
        first, stop, counted = sites.first[t], sites.first[t + 1], 0.0
        for i in range(first, stop):
            s = sites.cell[i]
            seen, data.counted[i] = rates[s] * min(sites.coverage[i] * data.inside[i], 1.0), sites.counts[i]
            if data.inside[i] < 1.0:
                data.counted[i] = rng.binomial(int(sites.counts[i]), data.inside[i])
            rates[s] -= seen
            if is_closed:
                seen = data.counted[i]
            elif is_due:
                seen = draw_poisson(rng, seen)
            if is_due:
                out[by_site + i], out[by_site + sites.cell.size + i] = seen, data.means[s]
            sums[1, data.region[s]] += seen
            sums[2, data.region[s]] += data.counted[i]
            counted += data.counted[i]
        if is_due:
            _draw_animals(rng, at(rates, 0), cells, data.population, counted)
            copy(at(out, maps + t * cells), cells, 1.0, at(rates, 0))
            for i in range(first, stop):
                out[maps + t * cells + sites.cell[i]] += out[by_site + i]
                out[by_site + i] = rates[sites.cell[i]] + data.counted[i]
        unplaced = 0.0
        if not regions:
            for s in range(cells):
                unplaced += rates[s]
        sums[0, regions] = unplaced
        if regions:
            for s in range(cells):
                sums[0, data.region[s]] += rates[s]
        if not is_due:
            _draw_animals(rng, at(sums, 0), (regions + 1) * (1 if is_closed else 2), data.population, counted)
        out[t] = out[times + t] = 0.0
        for r in range(regions + 1):
            out[t] += sums[0, r] + sums[1, r]
            out[times + t] += sums[0, r] + sums[2, r]
            if r < regions:
                out[(2 + r) * times + t] = sums[0, r] + sums[1, r]
                out[(2 + regions + r) * times + t] = sums[0, r] + sums[2, r]
