"""latent(site, rank = 2): N(0, 1) scores for each site, and N(0, σ²) loadings for each species.

No loading is pinned, so the prior does not depend on the order of the species. The scores and loadings are
then known only up to a rotation, which changes neither their product nor the species' correlations.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.structure import Structure
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.factors import FactorData, pull_back_factor_effects, set_factor_effects
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import ParameterTable
from mcmc_engine.terms.base import (
    Coordinates,
    Curvature,
    Loading,
    PredictedTerm,
    ReadDraws,
    diagonal_of,
    sd_entry,
)
from mcmc_engine.terms.independent import Group, NormalCoordinates
from mcmc_engine.terms.located import StructuredTerm


class LatentFactors(StructuredTerm):
    """Its effects are the loadings, (rank, species), and then the scores, (sites, rank)."""

    has_mode = False

    def __init__(self, design: Design, rows: Structure) -> None:
        super().__init__(design, rows)
        assert rows.labels is not None
        rank, sites = rows.spec.settings.get("rank", 2.0), rows.labels.levels
        if not (rank.is_integer() and 1 <= rank <= self.copies):
            raise self.error(f"in {self.name}, rank is a whole number from 1 to the {self.copies} species.")
        self.rank, self.sites, self.species = int(rank), len(sites), self.copies
        factors = range(1, self.rank + 1)
        self.labels = [f"{self.name}[loading {k}: {species}]" for k in factors for species in rows.copies]
        self.labels += [f"{self.name}[score {k}: {site}]" for site in sites for k in factors]
        self.entries = [sd_entry(self.name, self.place, np.sqrt(self.rank))]

    def placed(self, parameters: ParameterTable) -> None:
        self.loading_span = Span(self.span.start, self.span.start + self.rank * self.species)
        self.products = parameters.allocate(self.sites * self.species)

    def split(self, effects: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The scores and the loadings, from its effects along the last axis."""
        loadings, scores = np.split(effects, [self.rank * self.species], axis=-1)
        draws = effects.shape[:-1]
        return scores.reshape(*draws, self.sites, self.rank), loadings.reshape(
            *draws, self.rank, self.species
        )

    def complete(self, values: Vector) -> None:
        values[slice(*self.products)] = np.matmul(*self.split(values[slice(*self.span)])).ravel()

    def invariants(self, read: Callable[[str], Any]) -> dict[str, Vector]:
        """No rotation changes a species' variance, nor its covariance with another."""
        loadings, names = self.split(self.own("effects", read))[1], self.rows.copies
        found = {}
        for k, name in enumerate(names):
            found[f"the residual variance of {name}"] = (loadings[..., k] ** 2).sum(axis=1)
            if k:  # one chain of pairs, since all pairs would be too many
                products = loadings[..., k - 1] * loadings[..., k]
                found[f"the residual covariance of {names[k - 1]} and {name}"] = products.sum(axis=1)
        return found

    def loadings(self) -> list[Loading]:
        levels = self.rows.points[:, 0].astype(np.int64) * self.species + self.rows.copy_of
        return [Loading(self.products.start, levels, self.rows.multipliers)]

    def bind(self, sources: Integers) -> Coordinates:
        return _Coordinates(self, sources[:0])

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        effects = rng.standard_normal(len(self.labels))
        effects[: self.rank * self.species] *= self.own("sd", draw.__getitem__)
        return effects

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        return _Predicted(self, design, read, seed)

    def describe(self) -> list[str]:
        return [f"{self.name}: {self.rank} factors at {self.sites:,} levels, for {self.species:,} species"]


class _Coordinates(NormalCoordinates):
    """The loadings' pseudo-observations are of zero, as the symmetry demands. The scores are their own z."""

    def __init__(self, term: LatentFactors, sources: Integers) -> None:
        super().__init__([Group(int(term.slots["sd"][0]), term.loading_span)], sources)
        first_loading, first_score = term.loading_span
        shape = term.sites, term.species, term.rank
        data = FactorData(self.normals, first_loading, first_score, term.products.start, *shape)
        self.transform = Transform(set_factor_effects, pull_back_factor_effects, data)
        self._term, self.size = term, len(term.labels)

    def measure(self, values: Vector, curvature: Curvature, rng: Generator) -> None:
        slots = np.arange(*self._term.products)
        by_site = diagonal_of(partial(curvature, slots), slots.size, rng).reshape(self._term.sites, -1)
        self.pseudo.information[:] = np.tile(np.maximum(by_site.sum(axis=0), 0), self._term.rank)

    def weighted_mean_at(self, values: Vector) -> Vector:
        return np.zeros(self.pseudo.base.size)

    def position_of(self, values: Vector) -> Vector:
        widths, scores = self.widths(values), values[self._term.loading_span.stop : self._term.span.stop]
        return np.append(self.normals_in(values) / np.where(widths > 0, widths, np.inf), scores)


class _Predicted(PredictedTerm):
    def __init__(self, term: LatentFactors, design: Design, read: ReadDraws, seed: int) -> None:
        rows, self._term, self._seed = term.rows_in(design), term, seed
        self._scores, self._loadings = term.split(term.own("effects", read))
        self._sds, self._codes = term.own("sd", read), [rows.points[:, 0].astype(np.int64), rows.copy_of]
        columns = rows.spec.arguments[0].text, design.coding["community"]
        self._names = [design.columns[column].labels.codes for column in columns]

    def _chosen(self, side: int, stored: NDArray[Any], sds: Any, rows: slice) -> NDArray[Any]:
        """The rows' scores or loadings, (draw, row, rank). A new site or species gets fresh ones."""
        codes, names = self._codes[side][rows], self._names[side][rows]
        chosen = stored[:, codes]
        for row in np.flatnonzero(codes < 0):
            key = (*self._term.place, side, 1 + int(names[row]))
            rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
            chosen[:, row] = sds * rng.standard_normal((len(chosen), self._term.rank))
        return chosen

    def _loadings_of(self, rows: slice) -> NDArray[Any]:
        return self._chosen(1, self._loadings.transpose(0, 2, 1), self._sds, rows)

    def draws(self, rows: slice) -> Matrix:
        return (self._chosen(0, self._scores, 1.0, rows) * self._loadings_of(rows)).sum(axis=2)

    def variance(self, rows: slice) -> Matrix:
        return (self._loadings_of(rows) ** 2).sum(axis=2)

    def is_fitted(self) -> list[NDArray[Any]]:
        return [codes >= 0 for codes in self._codes]
