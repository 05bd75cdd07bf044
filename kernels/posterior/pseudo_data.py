"""Gaussian pseudo-observations: what the data say of each effect e, as exp(h e − I e² / 2).

I is the information and h the precision-weighted mean. A term's coordinates combine them with its prior, so
that z is about standard normal whether the data say much or little. h is linear in the coefficients, so the
effects follow when a coefficient moves. Any I and h give the same posterior.
"""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector, inner_kernel


class PseudoData(NamedTuple):
    information: Vector
    base: Vector  # h where every coefficient is zero
    sources: Integers  # the coefficients' slots
    slopes: Matrix  # of h, (sources, effects)
    weighted_mean: Vector  # scratch: h
    by_weighted_mean: Vector  # scratch


@inner_kernel
def set_weighted_means(pseudo: PseudoData, values: Vector) -> None:
    for j in range(pseudo.base.size):
        pseudo.weighted_mean[j] = pseudo.base[j]
    for k in range(pseudo.sources.size):
        coefficient, slopes = values[pseudo.sources[k]], pseudo.slopes[k]
        for j in range(slopes.size):
            pseudo.weighted_mean[j] += coefficient * slopes[j]


@inner_kernel
def pull_back_weighted_means(pseudo: PseudoData, by_values: Vector) -> None:
    for k in range(pseudo.sources.size):
        total, slopes = 0.0, pseudo.slopes[k]
        for j in range(slopes.size):
            total += pseudo.by_weighted_mean[j] * slopes[j]
        by_values[pseudo.sources[k]] += total
