"""Each cell's log intensity at one time, before its last noise, from the state of either sampler."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector, bound_kernel
from mcmc_engine.kernels.compiler.simd import at
from mcmc_engine.kernels.numerics.products import copy, fill
from mcmc_engine.kernels.spatiotemporal.field import Places
from mcmc_engine.kernels.spatiotemporal.survey import (
    Landscape,
    add_knots,
    predict,
)


class FieldMeans(NamedTuple):
    places: Places
    landscape: Landscape
    coefficients: Vector
    point: Vector
    static: Vector  # (cells,) scratch
    out: Vector  # (cells,)


@bound_kernel
def field_means(rng: Generator, t: int, data: FieldMeans) -> None:
    """Each cell's log intensity at time t, before its noise. Times must be asked for in order."""
    places, (knots, cells), out = data.places, data.landscape.basis.shape, at(data.out, 0)
    predict(data.landscape, t, at(data.coefficients, 0), out)
    if places.static == places.slack:
        add_knots(data.landscape, at(data.point, t * knots), out)
        return
    if t == 0:
        fill(at(data.static, 0), cells, 0.0)
        add_knots(data.landscape, at(data.point, places.static), at(data.static, 0))
    level = data.point[t]
    for s in range(cells):
        out[s] += data.static[s] + level


class MovementMeans(NamedTuple):
    means: Matrix
    out: Vector


@bound_kernel
def movement_means(rng: Generator, t: int, data: MovementMeans) -> None:
    copy(at(data.out, 0), data.out.size, 1.0, at(data.means, t * data.out.size))
