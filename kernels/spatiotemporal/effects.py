"""Standard coordinates for effects whose prior precisions are unknown, cheap to differentiate in those.

Effects come in blocks, each with the prior N(0, I / τ), and share a normal stand-in for their likelihood.
Each block is rotated to the axes of its information, with the later blocks integrated out. Then, in order,

    z_j = (c_j − Σ_i<j G_ji z_i) / p_j + y_j / √p_j,   p_j = λ_j + τ,

and y is near a standard normal at any τ. It is centred where the data speak, and non-centred elsewhere.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel
from mcmc_engine.kernels.compiler.simd import Address, at
from mcmc_engine.kernels.numerics.products import add_dots, add_rows, fill


class EffectMap(NamedTuple):
    rotation: Matrix  # effects = z @ rotation
    coupling: Matrix  # G
    information: Vector  # λ
    linear: Vector  # c
    group: Integers  # each z's τ among the precisions; −1 if λ includes its prior
    rotated: Vector  # z at the last call
    by_rotated: Vector  # scratch


def new_effect_map(size: int) -> EffectMap:
    """The identity."""
    linear, rotated, by_rotated = np.zeros((3, size))
    group = np.full(size, -1)
    return EffectMap(np.eye(size), np.zeros((size, size)), np.ones(size), linear, group, rotated, by_rotated)


def fit_effect_map(
    map: EffectMap, information: Matrix, linear: Vector, sizes: Sequence[tuple[int, int]], precisions: Vector
) -> None:
    """To the likelihood exp(−½ eᵀ information e + linear · e), near these precisions.

    sizes gives the size and the group of the first blocks. Each further effect is a block of its own.
    """
    information, linear, least = information.copy(), linear.copy(), 1e-12 * np.diag(information)
    blocks = [*sizes, *[(1, -1)] * (linear.size - sum(size for size, _ in sizes))]
    map.rotation[:], map.coupling[:], stop = 0, 0, linear.size
    for size, group in reversed(blocks):
        block, earlier = slice(stop - size, stop), slice(stop - size)
        strengths, axes = np.linalg.eigh(information[block, block])
        map.information[block], map.group[block] = np.maximum(strengths, least[block]), group
        map.rotation[block, block], map.linear[block] = axes.T, linear[block] @ axes
        coupling = map.coupling[block, earlier] = axes.T @ information[block, earlier]
        gain = coupling.T / (map.information[block] + (precisions[group] if group >= 0 else 0))
        information[earlier, earlier] -= gain @ coupling
        linear[earlier] -= gain @ map.linear[block]
        stop -= size
    map.coupling[:] = map.coupling @ map.rotation.T


@inner_kernel
def _conditional(map: EffectMap, precisions: Vector, j: int) -> tuple[float, float]:
    """The mean and precision of z_j, given those before it."""
    precision = map.information[j] + (precisions[map.group[j]] if map.group[j] >= 0 else 0.0)
    weighted_mean = map.linear[j]
    for i in range(j):
        weighted_mean -= map.coupling[j, i] * map.rotated[i]
    return weighted_mean / precision, precision


@inner_kernel
def set_effects(map: EffectMap, precisions: Vector, standard: Address, effects: Address) -> float:
    """From y. Return the log Jacobian."""
    size, total = map.linear.size, 0.0
    for j in range(size):
        mean, precision = _conditional(map, precisions, j)
        map.rotated[j] = mean + standard[j] / math.sqrt(precision)
        total -= 0.5 * math.log(precision)
    fill(effects, size, 0.0)
    add_rows(effects, size, 1.0, at(map.rotated, 0), 1, at(map.rotation, 0), size, size)
    return total


@inner_kernel
def standardise_effects(map: EffectMap, precisions: Vector, effects: Address, standard: Address) -> None:
    """The inverse of set_effects."""
    size = map.linear.size
    fill(at(map.rotated, 0), size, 0.0)
    add_dots(at(map.rotated, 0), size, 1.0, effects, size, at(map.rotation, 0), size)
    for j in range(size):
        mean, precision = _conditional(map, precisions, j)
        standard[j] = (map.rotated[j] - mean) * math.sqrt(precision)


@inner_kernel
def pull_back_effects(
    map: EffectMap, precisions: Vector, standard: Address, gradient: Address, by_precisions: Address
) -> None:
    """Turn a gradient in the effects into that in y. Add that in the precisions, with the Jacobian's."""
    size, by_rotated = map.linear.size, at(map.by_rotated, 0)
    fill(by_rotated, size, 0.0)
    add_dots(by_rotated, size, 1.0, gradient, size, at(map.rotation, 0), size)
    for j in range(size - 1, -1, -1):
        group = map.group[j]
        variance = 1.0 / (map.information[j] + (precisions[group] if group >= 0 else 0.0))
        sd = math.sqrt(variance)
        gradient[j] = by_rotated[j] * sd
        add_rows(by_rotated, j, -variance, at(by_rotated, j), 1, at(map.coupling, j * size), size, 1)
        if group >= 0:
            by_precisions[group] -= variance * (
                by_rotated[j] * (map.rotated[j] - 0.5 * standard[j] * sd) + 0.5
            )
