"""The sweep for a Gaussian field, which interweaves its centred and its standardised form.

Standardised, the whole field takes a Hamiltonian move, and the precisions Metropolis–Hastings moves
with the field all but integrated out. A share of the sweeps begins with the plain Gibbs steps, which
need no pseudo-data: Langevin for the noise, a kriged normal for the field, and Gammas for the precisions.
"""

import math
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.handles import log_density, update
from mcmc_engine.kernels.compiler.jit import (
    Generator,
    Integers,
    Matrix,
    Record,
    Vector,
    bound_kernel,
    inner_kernel,
)
from mcmc_engine.kernels.numerics.prior_table import HIGH, LOW, as_stated, log_prior_of, update_precision
from mcmc_engine.kernels.spatiotemporal.field import NOISE, SPATIAL, TEMPORAL, Places, Structure
from mcmc_engine.kernels.spatiotemporal.survey import Sites
from mcmc_engine.samplers.langevin import move_noise
from mcmc_engine.samplers.split_hamiltonian import SplitSampler, split_hamiltonian_move

EVIDENCE, EXCESS, STANDARDISE, REDRAW = range(4)  # the handles of one map
SETTINGS = (
    "rounds",  # of standardised moves in a sweep
    "walks",  # 1 if joint proposals from the margins fail too often to move the precisions alone
    "joint_accepted",  # in this window of warm-up
    "joint_tried",
    "sweeps",  # of warm-up
)

MARGIN_SHARES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_SCORES = np.log(MARGIN_SHARES / (1 - MARGIN_SHARES))
_GIBBS_SHARE = 0.1
_ALL = -1  # of the precisions
_WALK_ACCEPTANCE = (
    0.45  # under a normal, that of the step of 1.5 sds, with which a guided walk spreads fastest
)
_JITTER = 0.3  # of its length, so that the walk keeps to no lattice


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
    settings: Record
    walk_steps: Vector  # of each log precision, with the sign of its direction
    margins: Matrix  # (3, 7): quantiles of the log precisions; NaN until warm-up has some
    history: Matrix  # a ring of warm-up's log precisions
    proposed: Vector
    sampler: SplitSampler


@inner_kernel
def _margin(quantiles: Vector, value: float, score: float) -> tuple[float, float]:
    """A logistic variate, stretched through the quantiles.

    Give the value or its score, and NaN for the other. Return the value and its log density.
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
def _propose_from_margins(rng: Generator, sweep: Sweep, which: int) -> float:
    """One precision, or all. Return the log ratio of the proposal's densities, backward over forward."""
    ratio = 0.0
    for j in range(3):
        sweep.proposed[j] = sweep.precisions[j]
        if sweep.table[j, LOW] < sweep.table[j, HIGH] and which in (j, _ALL):
            share = rng.random()
            new, density = _margin(sweep.margins[j], math.nan, math.log(share / (1.0 - share)))
            ratio += _margin(sweep.margins[j], math.log(sweep.precisions[j]), math.nan)[1] - density
            sweep.proposed[j] = math.exp(new)
    return ratio


@inner_kernel
def _consider(rng: Generator, sweep: Sweep, gain: float, standing: float) -> tuple[float, bool]:
    """Accept or reject the proposed precisions, with x held. gain is the log ratio of the proposal.

    standing is log evidence + excess. Return its new value, and whether they were accepted.
    """
    table, proposed = sweep.table, sweep.proposed
    for j in range(3):
        if proposed[j] != sweep.precisions[j]:
            gain += log_prior_of(table, j, proposed[j])[0] - log_prior_of(table, j, sweep.precisions[j])[0]
            gain += math.log(proposed[j] / sweep.precisions[j])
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
def _walk(rng: Generator, iteration: int, sweep: Sweep, which: int, standing: float) -> tuple[float, bool]:
    """A guided walk (Gustafson 1998): one log precision keeps its direction until a step is rejected.

    With steps of nearly one length, it goes about as far as a draw given x would, for one factorisation.
    """
    for j in range(3):
        sweep.proposed[j] = sweep.precisions[j]
    sweep.proposed[which] *= math.exp(sweep.walk_steps[which] * rng.uniform(1.0 - _JITTER, 1.0 + _JITTER))
    standing, accepted = _consider(rng, sweep, 0.0, standing)
    if not accepted:
        sweep.walk_steps[which] *= -1.0
    if iteration >= 0:
        miss = accepted - _WALK_ACCEPTANCE
        sweep.walk_steps[which] *= math.exp(miss / math.sqrt(sweep.settings["sweeps"] + 4.0))
    return standing, accepted


@inner_kernel
def _gibbs_steps(rng: Generator, iteration: int, sweep: Sweep) -> None:
    places, point, precisions, nothing = sweep.places, sweep.point, sweep.precisions, sweep.x[:0]
    handles, walk, block = sweep.handles[sweep.in_use[0]], sweep.structure.walk, sweep.structure.block
    if sweep.is_poisson:
        log_density(sweep.likelihood, point, nothing)
        noise = point[places.noise : places.loose]
        move_noise(rng, noise, precisions[NOISE], sweep.sites.counts, sweep.sites.expected, sweep.weight)
    log_density(handles[EVIDENCE], precisions, nothing)
    update(handles[REDRAW], rng, iteration)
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
def _standardised_moves(rng: Generator, iteration: int, sweep: Sweep, turn: int, with_singles: bool) -> None:
    settings, handles, nothing = sweep.settings, sweep.handles[sweep.in_use[0]], sweep.x[:0]
    standing = log_density(handles[EVIDENCE], sweep.precisions, nothing)
    update(handles[STANDARDISE], rng, iteration)
    excess, is_current = split_hamiltonian_move(rng, iteration, handles[EXCESS], sweep.x, sweep.sampler, turn)
    standing += excess
    is_walking, has_margins = settings["walks"] > 0.0, not math.isnan(sweep.margins[0, 0])
    if has_margins and (turn == 0 or not is_walking):
        for _ in range(1 if is_walking else 2):
            standing, is_current = _consider(rng, sweep, _propose_from_margins(rng, sweep, _ALL), standing)
            if iteration >= 0:
                settings["joint_accepted"] += is_current
                settings["joint_tried"] += 1.0
    for j in range(3):
        if sweep.table[j, LOW] == sweep.table[j, HIGH]:
            continue
        if is_walking or with_singles:
            standing, is_current = _walk(rng, iteration, sweep, j, standing)
        if with_singles and has_margins:
            standing, is_current = _consider(rng, sweep, _propose_from_margins(rng, sweep, j), standing)
    if not is_current:
        log_density(sweep.handles[sweep.in_use[0], EXCESS], sweep.x, nothing)


@bound_kernel
def sweep_field(rng: Generator, iteration: int, sweep: Sweep) -> None:
    """It ends with the likelihood evaluated at the chain's point, so the values are the chain's."""
    with_gibbs = rng.random() < _GIBBS_SHARE or 0 <= iteration < 20
    if with_gibbs:
        _gibbs_steps(rng, iteration, sweep)
    for turn in range(int(sweep.settings["rounds"])):
        _standardised_moves(rng, iteration, sweep, turn, with_gibbs and turn == 0)
    for j in range(3):
        if sweep.slots[j] >= 0:
            sweep.values[sweep.slots[j]] = as_stated(sweep.table, j, sweep.precisions[j])
        if iteration >= 0:
            row = int(sweep.settings["sweeps"]) % sweep.history.shape[0]
            sweep.history[row, j] = math.log(sweep.precisions[j])
    if iteration >= 0:
        sweep.settings["sweeps"] += 1.0
