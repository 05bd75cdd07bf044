"""A Gaussian field seen through counts, in coordinates that make its posterior nearly standard normal.

The field u has a block for each time, each entry of which is an RW2 under linear constraints, and then a
border: coefficients, and knots that do not change. A site's log intensity is ν = a·u + ε. Pretend that
each count is a normal observation of its ν, with a target and a weight. Then (u, ε) given the precisions
is Gaussian, and banded Cholesky with kriging maps standard normals x onto it. Under the real counts,

    p(precisions, x) ∝ prior(precisions) × evidence(precisions) × N(x; 0, I) × exp(excess(u, ε)),

where evidence is the working marginal likelihood, and excess the log ratio of the real likelihood and
priors to the working ones. This is exact for any targets and weights; good ones make excess flat, so
that the precisions move as if the field were integrated out.

A `point` is: u, one slack for each constraint, ε, loose values, and a·u. x lacks the last part. Loose
values are those of which the counts say little; they are scaled, but not otherwise mapped.
"""

import math
from typing import NamedTuple

from mcmc_engine.kernels.compiler.handles import log_density
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector, bound_kernel, inner_kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics import banded
from mcmc_engine.kernels.numerics.elementary import log
from mcmc_engine.kernels.numerics.kriging import Kriging, prepare_kriging, project
from mcmc_engine.kernels.numerics.normals import fill_normal
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, copy, fill

NOISE, TEMPORAL, SPATIAL, EVIDENCE = range(4)


class Places(NamedTuple):
    """Where each part of a point begins."""

    border: int
    corrections: int
    static: int  # the knots that do not change
    slack: int
    noise: int
    loose: int
    loose_noise: int  # the loose values before these have unit variance
    predictor: int


class Structure(NamedTuple):
    block: int  # entries for each time
    walk: Matrix  # (times, 3): the diagonals of the RW2 structure matrix
    rank: int  # of all the walks together
    pin: float  # a working precision at both ends, since the walk alone is singular
    precision: Matrix  # the working normal prior of the border, up to the static knots
    linear: Vector
    constraints: Matrix  # (u and slack, k)


class PseudoObservations(NamedTuple):
    first: Integers  # (times + 1,)
    columns: Matrix  # (block + border, sites): each site's a
    target: Vector
    weight: Vector


class Information(NamedTuple):
    """Σ D a aᵀ and Σ D z a, which depend on the noise precision alone."""

    blocks: Matrix  # (times, block, block + border)
    corner: Matrix  # (border, border), its upper triangle
    linear: Vector
    noise_precision: Vector  # (1,): what these were gathered for


class Map(NamedTuple):
    factor: banded.Bordered
    kriging: Kriging
    centre: Vector  # the mean of U u
    gain: Vector  # E ε = gain × (target − a·u)
    spread: Vector  # the sd of ε
    key: Vector  # the precisions that all this is for, and the log evidence


class Field(NamedTuple):
    likelihood: int  # a Density of the point: the counts, and the real priors of the border's first part
    places: Places
    structure: Structure
    pseudo: PseudoObservations
    information: Information
    map: Map
    point: Vector
    x: Vector
    by_point: Vector
    work: Matrix  # (3, the point's size)


@inner_kernel
def _project_to_sites(pseudo: PseudoObservations, block: int, field: Address, out: Address) -> None:
    """out = A u."""
    (width, count), times = pseudo.columns.shape, pseudo.first.size - 1
    fill(out, count, 0.0)
    border = at(pseudo.columns, block * count)
    add_rows(out, count, 1.0, at(field, times * block), 1, border, count, width - block)
    for t in range(times):
        first, size = pseudo.first[t], pseudo.first[t + 1] - pseudo.first[t]
        add_rows(at(out, first), size, 1.0, at(field, t * block), 1, at(pseudo.columns, first), count, block)


@inner_kernel
def _add_from_sites(pseudo: PseudoObservations, block: int, by_site: Address, out: Address) -> None:
    """out += Aᵀ by_site."""
    (width, count), times = pseudo.columns.shape, pseudo.first.size - 1
    add_dots(
        at(out, times * block), width - block, 1.0, by_site, count, at(pseudo.columns, block * count), count
    )
    for t in range(times):
        first, size = pseudo.first[t], pseudo.first[t + 1] - pseudo.first[t]
        add_dots(at(out, t * block), block, 1.0, at(by_site, first), size, at(pseudo.columns, first), count)


@inner_kernel
def _gather(
    pseudo: PseudoObservations, information: Information, weights: Address, targets: Address, work: Address
) -> None:
    (times, block, width), count = information.blocks.shape, pseudo.target.size
    fill(at(information.blocks, 0), information.blocks.size, 0.0)
    fill(at(information.corner, 0), information.corner.size, 0.0)
    fill(at(information.linear, 0), information.linear.size, 0.0)
    for j in range(width):
        column = at(pseudo.columns, j * count)
        for i in range(count):
            work[i] = weights[i] * column[i]
        if j >= block:
            row = at(information.corner, (j - block) * (width - block + 1))
            add_dots(row, width - j, 1.0, work, count, column, count)
            continue
        for t in range(times):
            first, size = pseudo.first[t], pseudo.first[t + 1] - pseudo.first[t]
            row = at(information.blocks, (t * block + j) * width + j)
            add_dots(row, width - j, 1.0, at(work, first), size, at(column, first), count)
    for i in range(count):
        work[i] = weights[i] * targets[i]
    _add_from_sites(pseudo, block, work, at(information.linear, 0))


@inner_kernel
def _assemble(
    structure: Structure, information: Information, matrix: banded.Bordered, temporal: float, spatial: float
) -> None:
    (times, block, width), band, corner = information.blocks.shape, matrix.band.rows, matrix.corner.rows
    border, known = width - block, structure.linear.size
    fill(at(band, 0), band.size, 0.0)
    for t in range(times):
        for j in range(block):
            i, row = t * block + j, at(information.blocks, (t * block + j) * width)
            copy(at(band, i * band.shape[1]), block - j, 1.0, at(row, j))
            copy(at(matrix.border, i * border), border, 1.0, at(row, block))
            for lag in range(min(3, times - t)):
                band[i, lag * block] += temporal * structure.walk[t, lag]
            if t == 0 or t == times - 1:
                band[i, 0] += structure.pin
    for j in range(border):
        copy(at(corner, j * corner.shape[1]), border - j, 1.0, at(information.corner, j * (border + 1)))
        for other in range(j, known):
            corner[j, other - j] += structure.precision[j, other]
        if j >= known:
            corner[j, 0] += spatial


@inner_kernel
def _factorise(
    structure: Structure, information: Information, map: Map, temporal: float, spatial: float
) -> float:
    """Return the log of ∫ exp(−½ uᵀQu + bᵀu) over the constrained field."""
    size, centre, directions = information.linear.size, at(map.centre, 0), map.kriging.directions
    _assemble(structure, information, map.factor, temporal, spatial)
    total = -banded.factorise(map.factor)
    copy(at(directions, 0), directions.size, 1.0, at(structure.constraints, 0))
    banded.forward_matrix(map.factor, directions)
    total -= prepare_kriging(map.kriging)
    fill(centre, map.centre.size, 0.0)
    copy(centre, size, 1.0, at(information.linear, 0))
    for j in range(structure.linear.size):
        centre[map.factor.border.shape[0] + j] += structure.linear[j]
    banded.forward(map.factor, centre)
    project(map.kriging, centre)
    for i in range(map.centre.size):
        total += 0.5 * centre[i] * centre[i]
    return total


@bound_kernel
def log_evidence(precisions: Vector, unused: Vector, field: Field) -> float:
    """Make the map for these precisions, unless it is already theirs."""
    map, pseudo, information, places = field.map, field.pseudo, field.information, field.places
    noise, temporal, spatial = precisions[NOISE], precisions[TEMPORAL], precisions[SPATIAL]
    if map.key[NOISE] == noise and map.key[TEMPORAL] == temporal and map.key[SPATIAL] == spatial:
        return map.key[EVIDENCE]
    weights, total = at(field.work, 0), 0.0
    for i in range(map.gain.size):
        variance = 1.0 / (noise + pseudo.weight[i])
        map.gain[i], map.spread[i] = pseudo.weight[i] * variance, math.sqrt(variance)
        weights[i] = noise * pseudo.weight[i] * variance
    for i in range(map.gain.size):
        total += 0.5 * (log(noise * map.spread[i] * map.spread[i]) - weights[i] * pseudo.target[i] ** 2)
    if information.noise_precision[0] != noise:
        _gather(pseudo, information, weights, at(pseudo.target, 0), at(weights, field.point.size))
        information.noise_precision[0] = noise
    total += _factorise(field.structure, information, map, temporal, spatial)
    total += 0.5 * field.structure.rank * math.log(temporal)
    total += 0.5 * (places.slack - places.static) * math.log(spatial)
    map.key[NOISE], map.key[TEMPORAL], map.key[SPATIAL], map.key[EVIDENCE] = noise, temporal, spatial, total
    return total


@inner_kernel
def _undo_working_priors(structure: Structure, places: Places, point: Address, by_point: Address) -> float:
    total, known, border = 0.0, structure.linear.size, at(point, places.border)
    for i in range(places.border):
        if i < structure.block or i >= places.border - structure.block:
            total += 0.5 * structure.pin * point[i] * point[i]
            by_point[i] += structure.pin * point[i]
    for j in range(known):
        pushed = 0.0
        for other in range(known):
            pushed += structure.precision[j, other] * border[other]
        total += (0.5 * pushed - structure.linear[j]) * border[j]
        by_point[places.border + j] += pushed - structure.linear[j]
    for i in range(places.loose, places.loose_noise):
        total += 0.5 * point[i] * point[i]
        by_point[i] += point[i]
    return total


@bound_kernel
def excess(x: Vector, gradient: Vector, field: Field) -> float:
    """Set the point from x. Return its excess, and fill the gradient in x unless that is empty."""
    places, map, pseudo, block = field.places, field.map, field.pseudo, field.structure.block
    point, by_point, count = at(field.point, 0), at(field.by_point, 0), map.gain.size
    noise, predictor, white = at(point, places.noise), at(point, places.predictor), at(x, places.noise)
    sd = 1.0 / math.sqrt(map.key[NOISE])
    for i in range(places.noise):
        point[i] = x[i] + map.centre[i]
    project(map.kriging, point)
    banded.backward(map.factor, point)
    _project_to_sites(pseudo, block, point, predictor)
    total, misses = 0.0, at(field.work, 0)
    for i in range(count):
        gap = pseudo.target[i] - predictor[i]
        drawn = map.gain[i] * gap + map.spread[i] * white[i]
        noise[i], misses[i] = drawn, pseudo.weight[i] * (gap - drawn)
    for i in range(count):
        total += 0.5 * misses[i] * (pseudo.target[i] - predictor[i] - noise[i])
    copy(at(point, places.loose), places.loose_noise - places.loose, 1.0, at(x, places.loose))
    copy(at(point, places.loose_noise), x.size - places.loose_noise, sd, at(x, places.loose_noise))
    fill(by_point, field.by_point.size, 0.0)
    total += log_density(
        field.likelihood, field.point, field.by_point[: field.point.size if gradient.size else 0]
    )
    total += _undo_working_priors(field.structure, places, point, by_point)
    if gradient.size:
        by_noise, by_predictor = at(by_point, places.noise), at(by_point, places.predictor)
        by_white = at(gradient, places.noise)
        for i in range(count):
            by_drawn = by_noise[i] - misses[i]
            by_predictor[i] -= misses[i] + map.gain[i] * by_drawn
            by_white[i] = map.spread[i] * by_drawn
        _add_from_sites(pseudo, block, by_predictor, by_point)
        banded.forward(map.factor, by_point)
        project(map.kriging, by_point)
        copy(at(gradient, 0), places.noise, 1.0, by_point)
        copy(at(gradient, places.loose), places.loose_noise - places.loose, 1.0, at(by_point, places.loose))
        rest = x.size - places.loose_noise
        copy(at(gradient, places.loose_noise), rest, sd, at(by_point, places.loose_noise))
    return total


@bound_kernel
def standardise(rng: Generator, iteration: int, field: Field) -> None:
    """Set x from the point. The part of x that kriging discards is drawn afresh."""
    places, map, pseudo = field.places, field.map, field.pseudo
    point, x, fresh = at(field.point, 0), at(field.x, 0), at(field.work, 0)
    noise, predictor, white = at(point, places.noise), at(point, places.predictor), at(x, places.noise)
    _project_to_sites(pseudo, field.structure.block, point, predictor)
    for i in range(map.gain.size):
        white[i] = (noise[i] - map.gain[i] * (pseudo.target[i] - predictor[i])) / map.spread[i]
    copy(x, places.noise, 1.0, point)
    banded.multiply(map.factor, x)
    fill_normal(rng, fresh, places.noise)
    for i in range(places.noise):
        x[i] -= map.centre[i] + fresh[i]
    project(map.kriging, x)
    for i in range(places.noise):
        x[i] += fresh[i]
    copy(at(x, places.loose), places.loose_noise - places.loose, 1.0, at(point, places.loose))
    rest = field.x.size - places.loose_noise
    copy(at(x, places.loose_noise), rest, math.sqrt(map.key[NOISE]), at(point, places.loose_noise))


@bound_kernel
def redraw_field(rng: Generator, iteration: int, field: Field) -> None:
    """The conjugate normal draw of u given each site's ν, kriged. It uses up the map.

    The Metropolis–Hastings ratio is 1 for Poisson counts and normal priors.
    """
    places, map, pseudo, size = field.places, field.map, field.pseudo, field.point.size
    point, by_point, count = at(field.point, 0), at(field.by_point, 0), map.gain.size
    noise, predictor, no_gradient = at(point, places.noise), at(point, places.predictor), field.by_point[:0]
    weights, latent, kept = at(field.work, 0), at(field.work, size), at(field.work, 2 * size)
    fill(weights, count, map.key[NOISE])
    for i in range(count):
        latent[i] = predictor[i] + noise[i]
    _gather(pseudo, field.information, weights, latent, kept)
    total = _factorise(field.structure, field.information, map, map.key[TEMPORAL], map.key[SPATIAL])
    map.key[NOISE] = field.information.noise_precision[0] = math.nan
    if math.isnan(total):
        return
    gain = -log_density(field.likelihood, field.point, no_gradient)
    gain -= _undo_working_priors(field.structure, places, point, by_point)
    copy(kept, size, 1.0, point)
    fill_normal(rng, point, places.noise)
    for i in range(places.noise):
        point[i] += map.centre[i]
    project(map.kriging, point)
    banded.backward(map.factor, point)
    _project_to_sites(pseudo, field.structure.block, point, predictor)
    for i in range(count):
        noise[i] = latent[i] - predictor[i]
    gain += log_density(field.likelihood, field.point, no_gradient)
    gain += _undo_working_priors(field.structure, places, point, by_point)
    if not gain > -rng.standard_exponential():
        copy(point, size, 1.0, kept)
