"""Latent factors: the effect of a site on a species is Σ score × loading, and each score is N(0, 1)."""

from typing import NamedTuple

from mcmc_engine.kernels.compiler.jit import Vector, bound_kernel
from mcmc_engine.kernels.posterior.independent import IndependentData, pull_back_normals, set_normals


class FactorData(NamedTuple):
    loadings: IndependentData
    first_loading: int  # in the values, where they are (rank, species)
    first_score: int  # (sites, rank)
    first_product: int  # (sites, species)
    sites: int
    species: int
    rank: int


@bound_kernel
def set_factor_effects(standard: Vector, values: Vector, data: FactorData) -> float:
    """z holds the loadings' coordinates, and then the scores."""
    total, scores = set_normals(standard, values, data.loadings), standard[data.rank * data.species :]
    for site in range(data.sites):
        products = values[data.first_product + site * data.species :]
        for j in range(data.species):
            products[j] = 0.0
        for k in range(data.rank):
            score, loadings = scores[site * data.rank + k], values[data.first_loading + k * data.species :]
            values[data.first_score + site * data.rank + k] = score
            total -= 0.5 * score * score
            for j in range(data.species):
                products[j] += score * loadings[j]
    return total


@bound_kernel
def pull_back_factor_effects(
    standard: Vector, values: Vector, by_values: Vector, by_standard: Vector, data: FactorData
) -> None:
    scores, by_scores = standard[data.rank * data.species :], by_standard[data.rank * data.species :]
    for site in range(data.sites):
        by_products = by_values[data.first_product + site * data.species :]
        for k in range(data.rank):
            first, score = data.first_loading + k * data.species, scores[site * data.rank + k]
            loadings, by_loadings, by_score = values[first:], by_values[first:], -score
            for j in range(data.species):
                by_score += by_products[j] * loadings[j]
            for j in range(data.species):
                by_loadings[j] += by_products[j] * score
            by_scores[site * data.rank + k] = by_score
    pull_back_normals(standard, values, by_values, by_standard, data.loadings)
