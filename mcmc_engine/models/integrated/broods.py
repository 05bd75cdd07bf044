"""Broods that are not plain Poisson counts: their likelihood, and new ones."""

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.hmm.life_cycle import broods
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.nests import BreedingRecords
from mcmc_engine.models.integrated.population import CEILING

_FAMILIES = {
    "poisson": broods.POISSON,
    "normal": broods.NORMAL,
    "negative_binomial": broods.NEGATIVE_BINOMIAL,
}


def brood_rows(demography: Demography, records: BreedingRecords, merged: bool) -> broods.BroodRows:
    """With merged, rows that are alike become one."""
    assert records.is_minimum is not None
    slots = demography.rates["productivity"].slots[demography.cells_of("productivity", records)]
    rows, weights = (
        np.column_stack([slots, records.tries, records.events, records.is_minimum]),
        np.ones(slots.size),
    )
    if merged:
        rows, weights = np.unique(rows, axis=0, return_counts=True)
    slots, nests, young, is_minimum = rows.T.copy()
    family = broods.NEVER_EMPTY if demography.never_empty else _FAMILIES[demography.options.brood_size]
    spread = demography.brood_spread.span.start if demography.brood_spread else -1
    return broods.BroodRows(
        family,
        spread,
        slots.astype(np.int64),
        nests,
        young,
        is_minimum.astype(np.int64),
        weights.astype(float),
    )


def bind_broods(demography: Demography) -> Density | None:
    records = demography.breeding_records.get("productivity")
    if records is None or records.is_minimum is None:
        return None
    return Density(broods.brood_likelihood, brood_rows(demography, records, merged=True))


def brood_variance(demography: Demography, nests: Vector, expected: Vector, values: Vector) -> Vector:
    """Of each row's young, for broods with a spread of their own."""
    assert demography.brood_spread is not None
    spread = demography.brood_spread.of(values)[0]
    if demography.options.brood_size == "normal":
        return nests * spread**2
    return expected + expected**2 / (nests * spread)


def draw_young(
    demography: Demography, nests: Vector, rates: Vector, values: Vector, rng: Generator
) -> Vector:
    if demography.never_empty:
        # A brood that is not empty is a first arrival within the unit interval, and those that follow it.
        row = np.repeat(np.arange(nests.size), nests.astype(np.int64))
        remaining = rates[row] + np.log1p(rng.random(row.size) * np.expm1(-rates[row]))
        return nests + rng.poisson(np.clip(np.bincount(row, remaining, nests.size), 0, CEILING))
    expected = np.minimum(nests * rates, CEILING)
    if demography.brood_spread:
        spread = demography.brood_spread.of(values)[0]
        if demography.options.brood_size == "normal":
            return rng.normal(expected, spread * np.sqrt(nests))
        expected = np.minimum(rng.gamma(nests * spread, expected / (nests * spread)), CEILING)
    return rng.poisson(expected).astype(float)
