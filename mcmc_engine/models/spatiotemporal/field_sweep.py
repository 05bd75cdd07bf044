"""The sweep for a Gaussian field, which interweaves its centred and its standardised form.

Standardised, the whole field takes a Hamiltonian move, and the precisions Metropolis–Hastings moves
with the field all but integrated out. A share of the sweeps begins with the plain Gibbs steps, which
need no pretence: Langevin for the noise, a kriged normal for the field, and Gammas for the precisions.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.handles import log_density, update
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector, bound_kernel
from mcmc_engine.kernels.linking import inner_kernel
from mcmc_engine.kernels.prior_table import HIGH, LOW, log_law, update_precision
from mcmc_engine.kernels.spatiotemporal.field import NOISE, SPATIAL, TEMPORAL, Places, Structure
from mcmc_engine.kernels.spatiotemporal.survey import Sites
from mcmc_engine.samplers.langevin import move_noise
from mcmc_engine.samplers.rotation import rotation_move

EVIDENCE, EXCESS, STANDARDISE, REDRAW = range(4)  # the handles of one map
# Settings, after those of the rotation. WALK begins the sds of each log precision's random walk.
ROUNDS, JOINT_MOVES, SINGLE_MOVES, JOINT_ACCEPTED, JOINT_TRIED, SWEEPS, WALK = range(2, 9)
SETTINGS = WALK + 3

MARGIN_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_SCORES = np.log(MARGIN_SHARES / (1 - MARGIN_SHARES))
_GIBBS_SHARE = 0.1


class Sweep(NamedTuple):
    handles: Integers  # (2, 4): for the map in use, and for a proposal's
    in_use: Integers  # (1,): which is which. No result depends on it
    likelihood: int
    places: Places
    structure: Structure
    sites: Sites
    weight: Vector
    is_poisson: bool
    table: Matrix  # the priors of the three precisions
    slots: Integers  # theirs in the values, or −1
    values: Vector
    precisions: Vector
    point: Vector
    x: Vector
    settings: Vector
    margins: Matrix  # (3, 7): quantiles of the log precisions; NaN until warm-up has some
    history: Matrix  # a ring of warm-up's log precisions
    proposed: Vector
    work: Matrix


@inner_kernel
def _margin(quantiles: Vector, value: float, score: float) -> tuple[float, float]:
    """A logistic variate, bent through the quantiles. Give the value or its score, and NaN for the other.

    Return the value and its log density.
    """
    j = 0
    while j < _SCORES.size - 2 and (value > quantiles[j + 1] or score > _SCORES[j + 1]):
        j += 1
    slope = (quantiles[j + 1] - quantiles[j]) / (_SCORES[j + 1] - _SCORES[j])
    if math.isnan(score):
        score = _SCORES[j] + (value - quantiles[j]) / slope
    tail = math.exp(-abs(score))
    return quantiles[j] + slope * (score - _SCORES[j]), -abs(score) - math.log(slope * (1.0 + tail) ** 2)


@inner_kernel
def _move_precisions(
    rng: Generator, sweep: Sweep, which: int, walks: bool, standing: float
) -> tuple[float, bool]:
    """Move one precision, or all for −1, with x held. standing is log evidence + excess, and is returned."""
    table, proposed, gain = sweep.table, sweep.proposed, 0.0
    for j in range(3):
        proposed[j] = sweep.precisions[j]
        if table[j, LOW] == table[j, HIGH] or (which >= 0 and which != j):
            continue
        old = math.log(proposed[j])
        if walks:
            new = old + sweep.settings[WALK + j] * rng.standard_normal()
        else:
            share = rng.random()
            new, density = _margin(sweep.margins[j], math.nan, math.log(share / (1.0 - share)))
            gain += _margin(sweep.margins[j], old, math.nan)[1] - density
        proposed[j] = math.exp(new)
        gain += log_law(table, j, proposed[j])[0] - log_law(table, j, sweep.precisions[j])[0] + new - old
    if not gain > -700.0:
        return standing, False
    spare, nothing = 1 - sweep.in_use[0], proposed[:0]
    value = log_density(sweep.handles[spare, EVIDENCE], proposed, nothing)
    value += log_density(sweep.handles[spare, EXCESS], sweep.x, nothing)
    if not (math.isfinite(value) and gain + value - standing > -rng.standard_exponential()):
        return standing, False
    sweep.in_use[0] = spare
    for j in range(3):
        sweep.precisions[j] = proposed[j]
    return value, True


@inner_kernel
def _gibbs_steps(rng: Generator, tuning: int, sweep: Sweep) -> None:
    places, point, precisions, nothing = sweep.places, sweep.point, sweep.precisions, sweep.x[:0]
    handles, walk, block = sweep.handles[sweep.in_use[0]], sweep.structure.walk, sweep.structure.block
    if sweep.is_poisson:
        log_density(sweep.likelihood, point, nothing)
        noise = point[places.noise : places.loose]
        move_noise(rng, noise, precisions[NOISE], sweep.sites.counts, sweep.sites.expected, sweep.weight)
    log_density(handles[EVIDENCE], precisions, nothing)
    update(handles[REDRAW], rng, tuning)
    noise_squares = roughness = knot_squares = 0.0
    for i in range(places.noise, places.predictor):
        noise_squares += point[i] * point[i] if i < places.loose or i >= places.loose_noise else 0.0
    for i in range(places.border):
        for lag in range(min(3, walk.shape[0] - i // block)):
            roughness += (2.0 if lag else 1.0) * walk[i // block, lag] * point[i] * point[i + lag * block]
    for i in range(places.static, places.slack):
        knot_squares += point[i] * point[i]
    for j, rank, squares in (
        (NOISE, places.loose - places.noise + places.predictor - places.loose_noise, noise_squares),
        (TEMPORAL, sweep.structure.rank, roughness),
        (SPATIAL, places.slack - places.static, knot_squares),
    ):
        precisions[j] = update_precision(rng, sweep.table, j, precisions[j], float(rank), squares)


@inner_kernel
def _standardised_moves(rng: Generator, tuning: int, sweep: Sweep, with_singles: bool) -> None:
    settings, handles, nothing = sweep.settings, sweep.handles[sweep.in_use[0]], sweep.x[:0]
    standing = log_density(handles[EVIDENCE], sweep.precisions, nothing)
    update(handles[STANDARDISE], rng, tuning)
    excess, is_current = rotation_move(rng, tuning, handles[EXCESS], sweep.x, settings, sweep.work)
    standing += excess
    joint, singles = int(settings[JOINT_MOVES]), max(int(settings[SINGLE_MOVES]), int(with_singles))
    for move in range(joint + 6 * singles):
        which = -1 if move < joint else (move - joint) // 2 % 3
        walks = move >= joint and (move - joint) % 2 == 0
        if which >= 0 and sweep.table[which, LOW] == sweep.table[which, HIGH]:
            continue
        if not walks and math.isnan(sweep.margins[0, 0]):
            continue
        standing, is_current = _move_precisions(rng, sweep, which, walks, standing)
        if tuning >= 0 and walks:
            settings[WALK + which] *= math.exp((is_current - 0.4) / math.sqrt(settings[SWEEPS] + 4.0))
        elif tuning >= 0 and which < 0:
            settings[JOINT_ACCEPTED] += is_current
            settings[JOINT_TRIED] += 1.0
    if not is_current:
        log_density(sweep.handles[sweep.in_use[0], EXCESS], sweep.x, nothing)


@bound_kernel
def sweep_field(rng: Generator, tuning: int, sweep: Sweep) -> None:
    """It ends with the likelihood evaluated at the chain's point, so the values are the chain's."""
    with_gibbs = rng.random() < _GIBBS_SHARE or 0 <= tuning < 20
    if with_gibbs:
        _gibbs_steps(rng, tuning, sweep)
    for turn in range(int(sweep.settings[ROUNDS])):
        _standardised_moves(rng, tuning, sweep, with_gibbs and turn == 0)
    for j in range(3):
        if sweep.slots[j] >= 0:
            sweep.values[sweep.slots[j]] = sweep.precisions[j]
        if tuning >= 0:
            row = int(sweep.settings[SWEEPS]) % sweep.history.shape[0]
            sweep.history[row, j] = math.log(sweep.precisions[j])
    if tuning >= 0:
        sweep.settings[SWEEPS] += 1.0
