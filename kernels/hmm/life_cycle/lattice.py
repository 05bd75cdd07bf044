"""The forward pass over the breeders, on a strided lattice within the Laplace approximation's windows.

The state is the breeders of the last k years. States that differ only in the oldest year form a
group, and a step is two sums for each group: over the oldest year, which gives the distribution of the
arrivals, and over the arrivals, which convolves that with the survivors. Groups run along the last
axis of every array, so that the inner loops are long.

A smooth term with variance V may be summed at every h-th integer, with a relative error near
exp(−V(1 − cos(2π / h))). Every distribution is tilted as the Laplace approximation says, and the tilts are
undone in the weights of each year's points. So the numbers peak where the posterior does: nothing
underflows, and a state that is dropped as negligible now is negligible given the later counts too.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel, scalar_kernel
from mcmc_engine.kernels.hmm.count_errors import log_factorial
from mcmc_engine.kernels.hmm.life_cycle.columns import convolve, power_sums
from mcmc_engine.kernels.hmm.life_cycle.cycle import Cycle, log_emission, set_vital
from mcmc_engine.kernels.hmm.life_cycle.laplace import Laplace, path_variances
from mcmc_engine.kernels.numerics.elementary import exp, log

MOST_CELLS = 40_000_000  # in all years together; a sum that needs more is given up


class Lattice(NamedTuple):
    """Each year's candidate numbers of breeders: the points from first[t] to first[t + 1]."""

    first: Integers
    stride: Integers  # (years,)
    fine_stride: Integers  # of the arrivals into each year; it divides the stride
    fine_offset: Integers
    breeders: Integers  # (points,)
    vital: Matrix  # (points, k + 2)
    weight: Vector  # the year's data, and the tilts undone
    advance: Vector  # the yearlings' share of a later tilt, which the weight holds already
    log_scale: float


class States(NamedTuple):
    """One year's states, (slot, group). Empty slots have no mass."""

    mass: Matrix
    oldest: Integers  # the point of the oldest year
    recent: Integers  # (max(k − 1, 1), group): the points of this year, last year and so on
    source: Integers  # (row, group) of the step before: the flat place that it feeds here, or −1
    gain: Matrix  # the factor that it is multiplied by on the way


class Transition(NamedTuple):
    """Arrivals j and survivors i of a group, both counted in fine strides, meet in row (i + j) / ratio."""

    local: Matrix  # (slot, group): the expected local recruits
    lead: Matrix  # P(arrivals j) = lead × growthʲ × poisson[j]
    growth: Matrix
    poisson: Matrix  # (j, group)
    arriving: Matrix  # (j, group): the mass, summed over slots
    binomial: Matrix  # (i, group)
    least_arrivals: Integers  # (group,)
    least_survivors: Integers
    outcome: Matrix  # (row, group)


@scalar_kernel
def _widest_stride(variance: float, reach: float) -> int:
    depth = 0.5 * reach * reach
    return int(2.0 * math.pi / math.acos(1.0 - depth / variance)) if variance > 0.5 * depth else 1


@scalar_kernel
def _strides(cycle: Cycle, laplace: Laplace, t: int, caution: float) -> tuple[int, int]:
    """Caution is below 1 where the posterior spans much smaller numbers than its mode."""
    survivors, arrivals = laplace.survivor_variance[t - 1], laplace.arrival_variance[t - 1]
    split, own = survivors * arrivals / (survivors + arrivals), 1.0 / laplace.curvature[t]
    fine, coarse = _widest_stride(caution * split, cycle.reach), _widest_stride(caution * own, cycle.reach)
    if cycle.bin_width > 1:
        while cycle.bin_width % fine:
            fine -= 1
        return cycle.bin_width, fine
    # On one common stride, the total's uncertainty smooths the split between its two parts.
    lesser = min(survivors, arrivals) / (survivors + arrivals)
    common = min(_widest_stride(caution * (split + lesser * lesser * own), cycle.reach), coarse)
    if 3 * common >= 2 * coarse:
        return common, common
    ratio = -(-coarse // fine)
    return coarse // ratio * ratio, coarse // ratio


@scalar_kernel
def _upper(mean: float, variance: float, reach: float) -> float:
    """Counts have a longer right tail than a normal, but their square roots do not."""
    return mean + reach * math.sqrt(variance) + 0.2 * reach * reach * variance / max(mean, 1e-9)


@inner_kernel
def lay_lattice(cycle: Cycle, laplace: Laplace, shifts: Matrix) -> Lattice:
    """shifts, (years, 2), move each year's two lattices by that share of their strides."""
    k, path, variances = cycle.order, laplace.path, path_variances(laplace)
    years, reach, binned = path.size, cycle.reach, cycle.bin_width > 1
    first, least = np.zeros(years + 1, np.int64), np.zeros(years, np.int64)
    stride, fine, fine_offset = np.ones(years, np.int64), np.ones(years, np.int64), np.zeros(years, np.int64)
    for t in range(years):
        points = 1
        if t >= k:
            variance = variances[t] + (0.5 * cycle.bin_width**2 if binned else 0.0)
            caution = max(1.0 - 1.5 * math.sqrt(variance) / path[t], 0.0) ** 2
            stride[t], fine[t] = _strides(cycle, laplace, t, caution)
            offset, fine_offset[t] = (
                0 if binned else int(shifts[t, 0] * stride[t]),
                int(shifts[t, 1] * fine[t]),
            )
            if t == k and not binned:  # the first breeders are all arrivals, so one lattice serves both
                fine[t], fine_offset[t] = stride[t], offset
            low = max(path[t] - reach * math.sqrt(variance) - 1.0, 0.0)
            least[t] = offset + stride[t] * math.ceil((low - offset) / stride[t])
            points = int(min((_upper(path[t], variance, reach) + 2.0 - least[t]) / stride[t], 1e5)) + 1
        first[t + 1] = first[t] + points
    size, log_scale = first[years], 0.0
    breeders, vital = np.zeros(size, np.int64), np.zeros((size, k + 2))
    weight, advance = np.zeros(size), np.zeros(size)
    for t in range(years):
        tilt, log_tilt = (
            laplace.tilt[t] if t < years - 1 else 1.0,
            math.log(laplace.tilt[t - 1]) if t >= k else 0.0,
        )
        later, largest = laplace.tilt[t + k - 1] - 1.0 if t + k < years else 0.0, -math.inf
        for age in range(1, min(k, years - t)):
            later *= laplace.vital[t + age, age]
        for point in range(first[t], first[t + 1]):
            n = breeders[point] = least[t] + (point - first[t]) * stride[t]
            set_vital(cycle, t, float(n), vital, point)
            weight[point] = advance[point] = later * vital[point, 0]
            weight[point] += log_emission(cycle, t, float(n)) - n * log_tilt
            weight[point] += (
                n * math.log1p(vital[point, k] * (tilt - 1.0)) + (tilt - 1.0) * vital[point, k + 1]
            )
            largest = max(largest, weight[point])
        for point in range(first[t], first[t + 1]):
            weight[point] = exp(weight[point] - largest)
        log_scale += largest + math.log(fine[t] * (1 if binned or t == k else stride[t]))
    return Lattice(first, stride, fine, fine_offset, breeders, vital, weight, advance, log_scale)


@inner_kernel
def _exponentiate(matrix: Matrix) -> None:
    flat = matrix.reshape(-1)
    for i in range(flat.size):
        flat[i] = exp(flat[i])


@inner_kernel
def _raise_to_strides(lead: Matrix, growth: Matrix, least: Integers, stride: int) -> None:
    """Turn lead into exp(lead) × growth ^ least, and growth into growth ^ stride."""
    flat = growth.reshape(-1)
    for i in range(flat.size):
        flat[i] = log(flat[i])
    for slot in range(lead.shape[0]):
        for group in range(least.size):
            lead[slot, group] += least[group] * growth[slot, group]
    for i in range(flat.size):
        flat[i] = exp(stride * flat[i])
    _exponentiate(lead)


@inner_kernel
def survivor_table(
    cycle: Cycle, lattice: Lattice, points: Integers, least: Integers, stride: int, tilt: float, out: Matrix
) -> None:
    """The tilted binomial of each group, at least + i × stride for each row i."""
    table = cycle.log_factorials
    for group in range(points.size):
        n, survival = lattice.breeders[points[group]], lattice.vital[points[group], cycle.order]
        scale = 1.0 - survival + survival * tilt
        lives, dies = (
            math.log(max(survival * tilt / scale, 1e-300)),
            math.log(max((1.0 - survival) / scale, 1e-300)),
        )
        whole = log_factorial(table, n)
        for i in range(out.shape[0]):
            s = least[group] + i * stride
            out[i, group] = -math.inf
            if 0 <= s <= n:
                ways = whole - log_factorial(table, s) - log_factorial(table, n - s)
                out[i, group] = ways + s * lives + (n - s) * dies
    _exponentiate(out)


@inner_kernel
def binned_survivor_table(
    cycle: Cycle, lattice: Lattice, points: Integers, least: Integers, stride: int, tilt: float, out: Matrix
) -> Matrix:
    """The same, summed over each bin. Return the like sums of survivors × probability.

    An integer midway between two centres is shared equally between their bins.
    """
    half = cycle.bin_width // 2
    exact, moments = np.empty(((out.shape[0] - 1) * stride + 2 * half + 1, points.size)), np.zeros(out.shape)
    survivor_table(cycle, lattice, points, least - half, min(stride, 1), tilt, exact)
    out.fill(0.0)
    for gap in range(-half, half + 1):
        share = (0.5 if 2 * abs(gap) == cycle.bin_width else 1.0) * math.exp(-gap * math.log(tilt))
        for i in range(out.shape[0]):
            for group in range(points.size):
                term = share * exact[i * stride + half + gap, group]
                out[i, group] += term
                moments[i, group] += term * (least[group] + i * stride + gap)
    return moments


@inner_kernel
def _take_step(cycle: Cycle, lattice: Lattice, states: States, t: int, tilt: float) -> Transition:
    """From year t − 1 to year t, before the weights. The outcome is empty if it would be too large."""
    k, reach, mass, vital, points = cycle.order, cycle.reach, states.mass, lattice.vital, states.recent[0]
    (slots, groups), stride, fine = mass.shape, lattice.stride[t], lattice.fine_stride[t]
    local, lead, growth = np.zeros(mass.shape), np.zeros(mass.shape), np.ones(mass.shape)
    least_arrivals, least_survivors = np.zeros(groups, np.int64), np.zeros(groups, np.int64)
    typical, arrival_rows, survivor_rows, spill = np.zeros(groups), 1, 1, cycle.bin_width // 2
    for group in range(groups):
        surviving, immigrants, low, high = 1.0, vital[points[group], k + 1], math.inf, 0.0
        for age in range(1, k):
            surviving *= vital[states.recent[k - 1 - age, group], age]
        masses, locally, elders = mass[:, group], local[:, group], states.oldest[:, group]
        for slot in range(slots):
            if masses[slot] > 0.0:
                locally[slot] = recruits = vital[np.uint64(elders[slot]), 0] * surviving
                low, high = min(low, recruits), max(high, recruits)
        low, high = (min(low, high) + immigrants) * tilt, (high + immigrants) * tilt
        typical[group] = max(0.5 * (low + high), 1e-300)
        low, offset = max(low - reach * math.sqrt(low) - spill, 0.0), lattice.fine_offset[t]
        least_arrivals[group] = offset + fine * math.ceil((low - offset) / fine)
        span = _upper(high, high, reach) + spill - least_arrivals[group]
        arrival_rows = max(arrival_rows, int(min(span / fine, 1e9)) + 1)
        n, survival = lattice.breeders[points[group]], vital[points[group], k]
        survival *= tilt / (1.0 - survival + survival * tilt)
        variance = n * survival * (1.0 - survival)
        low = max(n - _upper(n * (1.0 - survival), variance, reach), 0.0) - spill
        # The first row must land on the coarse lattice.
        lowest = int(low) + fine - 1
        least_survivors[group] = (
            lowest - (lowest + least_arrivals[group] - lattice.breeders[lattice.first[t]]) % stride
        )
        span = min(_upper(n * survival, variance, reach), n) + spill - least_survivors[group]
        survivor_rows = max(survivor_rows, int(min(span / fine, 1e9)) + 1)
        growths, leads = growth[:, group], lead[:, group]
        scale, base = 1.0 / typical[group], typical[group] - tilt * immigrants
        for slot in range(slots):
            if masses[slot] > 0.0:
                growths[slot] = max((locally[slot] + immigrants) * tilt, 1e-300) * scale
                leads[slot] = base - locally[slot] - lattice.advance[np.uint64(elders[slot])]
    ratio = stride // fine
    rows = (arrival_rows + survivor_rows - 2) // ratio + 1
    if (arrival_rows + survivor_rows) * groups > MOST_CELLS // 4:
        arrival_rows = survivor_rows = rows = 0
    poisson, arriving = np.empty((arrival_rows, groups)), np.empty((arrival_rows, groups))
    for group in range(groups):
        mean, least, column = typical[group], least_arrivals[group], poisson[:, group]
        log_mean = math.log(mean)
        for j in range(arrival_rows):
            r = least + j * fine
            column[j] = r * log_mean - mean - log_factorial(cycle.log_factorials, r)
    _exponentiate(poisson)
    _raise_to_strides(lead, growth, least_arrivals, fine)
    power_sums(mass, lead, growth, poisson, arriving, np.empty(16 * slots))
    binomial, outcome = np.empty((survivor_rows, groups)), np.empty((rows, groups))
    if cycle.bin_width > 1 and rows:
        binned_survivor_table(cycle, lattice, points, least_survivors, fine, tilt, binomial)
    else:
        survivor_table(cycle, lattice, points, least_survivors, fine, tilt, binomial)
    convolve(arriving, binomial, ratio, outcome)
    return Transition(
        local, lead, growth, poisson, arriving, binomial, least_arrivals, least_survivors, outcome
    )


@inner_kernel
def _regroup(
    cycle: Cycle, lattice: Lattice, states: States, step: Transition, t: int
) -> tuple[States, float]:
    """Weigh the outcome, drop what is negligible, and sort the rest into the next year's groups.

    Groups are kept in the order of their keys, so those that share all but the last part, a family,
    stand together. A new group is a new point and a family. Return also what the mass was divided by.
    """
    k, recent, outcome, first = cycle.order, states.recent, step.outcome, lattice.first[t]
    (rows, groups), points = outcome.shape, lattice.first[t + 1] - first
    marks = np.zeros((4, groups), np.int64)
    family, lowest, begins, ends = marks[0], marks[1], marks[2], marks[3]  # the last two bound the kept rows
    weights, largest = lattice.weight[first:], 0.0
    for group in range(groups):
        differs = False
        for lag in range(k - 2):
            differs = differs or recent[lag, group] != recent[lag, max(group - 1, 0)]
        family[group] = family[max(group - 1, 0)] + differs
        least = step.least_arrivals[group] + step.least_survivors[group]
        lowest[group] = offset = (least - lattice.breeders[first]) // lattice.stride[t]
        begins[group], ends[group], peak = max(-offset, 0), min(points - offset, rows), 0.0
        column, ours = outcome[begins[group] :, group], weights[begins[group] + offset :]
        for i in range(ends[group] - begins[group]):
            peak = max(peak, ours[i] * column[i])
        largest = max(largest, peak)
    floor, families = largest * math.exp(-0.5 * cycle.reach**2 - 3.0), family[groups - 1] + 1
    filled, place = np.zeros((families, points), np.int64), np.zeros((families, points), np.int64)
    for group in range(groups):
        begin, end, offset = begins[group], ends[group], lowest[group]
        while begin < end and not weights[offset + begin] * outcome[begin, group] > floor:
            begin += 1
        while begin < end and not weights[offset + end - 1] * outcome[end - 1, group] > floor:
            end -= 1
        begins[group], ends[group], fill = begin, end, filled[family[group], offset + begin :]
        for i in range(end - begin):
            fill[i] += 1
    count, slots = 0, 1
    for point in range(points):
        for kin in range(families):
            place[kin, point] = count
            count += filled[kin, point] > 0
            slots = max(slots, filled[kin, point] if k > 1 else 1)
            filled[kin, point] = 0
    mass, oldest = np.zeros((slots, count)), np.zeros((slots, count), np.int64)
    keys, source = np.zeros((recent.shape[0], count), np.int64), np.full(outcome.shape, -1, np.int64)
    gain, shrink = np.zeros(outcome.shape), 1.0 / largest
    masses, elders = mass.reshape(-1), oldest.reshape(-1)
    for group in range(groups):
        begin, point, elder = begins[group], lowest[group] + begins[group], recent[max(k - 2, 0), group]
        fill, targets, ours = filled[family[group], point:], place[family[group], point:], weights[point:]
        column, gains, sources = outcome[begin:, group], gain[begin:, group], source[begin:, group]
        for i in range(ends[group] - begin):
            target, factor = np.uint64(targets[i]), ours[i] * shrink
            cell = np.uint64(fill[i] * count) + target
            fill[i] += k > 1
            masses[cell] += factor * column[i]
            elders[cell] = elder if k > 1 else first + point + i
            keys[0, target], sources[i], gains[i] = first + point + i, cell, factor
        for lag in range(k - 2):
            for i in range(ends[group] - begin):
                keys[lag + 1, targets[i]] = recent[lag, group]
    return States(mass, oldest, keys, source, gain), largest


@inner_kernel
def filter_forward(
    cycle: Cycle, laplace: Laplace, lattice: Lattice
) -> tuple[float, list[States], list[Transition]]:
    """The log-likelihood; the states from the last dummy year on; and the steps between them."""
    k, total, cells = cycle.order, lattice.log_scale, 0
    keys, nothing = np.zeros((max(k - 1, 1), 1), np.int64), np.zeros((1, 1), np.int64)
    for lag in range(k - 1):
        keys[lag, 0] = k - 1 - lag
    states = [States(np.ones((1, 1)), nothing, keys, nothing, np.ones((1, 1)))]
    steps = []
    for t in range(k, laplace.path.size):
        steps.append(_take_step(cycle, lattice, states[-1], t, laplace.tilt[t - 1]))
        after, divisor = _regroup(cycle, lattice, states[-1], steps[-1], t)
        cells += after.gain.size + steps[-1].poisson.size + steps[-1].binomial.size
        if not 0.0 < divisor < math.inf or cells > MOST_CELLS:
            return -math.inf, states, steps
        total += math.log(divisor)
        states.append(after)
    return total + math.log(states[-1].mass.sum()), states, steps
