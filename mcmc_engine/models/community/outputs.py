"""What a community yields: each species' variables and coefficients, richness, and residual correlations."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcmc_engine.inputs.design import INTERCEPT
from mcmc_engine.kernels.compiler.handles import Recorder
from mcmc_engine.kernels.compiler.jit import Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.community import Members, Outputs, record_community
from mcmc_engine.parameters import Parameters, Rate
from mcmc_engine.surveys.community import CommunitySurveys
from mcmc_engine.terms.independent import GroupedTerm
from mcmc_engine.terms.latent import LatentFactors
from mcmc_engine.variables import MOST_STORED_WHOLE, Variable, field_stride_for, in_drawn_order

_NEARLY_EXACT, _ROUNDING = 1e-8, 1e-12  # of a least-squares fit's residuals, and of its coefficients


class OwnCoefficients:
    """For each of a rate's effects by species: that effect, plus the fixed part's share of the same slope.

    So a trait counts towards the intercept, and trait:elevation towards the slope on elevation.
    """

    def __init__(self, rate: Rate, surveys: CommunitySurveys) -> None:
        design, count = rate.design, len(surveys.species)
        by_species = [
            (each, term.spans[each.name].start)
            for term in rate.terms
            if isinstance(term, GroupedTerm)
            for each in term.groupings
            if [name.casefold() for name in each.spec.groups] == [surveys.column.casefold()]
        ]
        names = [each.name.rpartition("|")[0] if each.spec.slope else INTERCEPT for each, _ in by_species]
        meaning = f"each species' own coefficients of {rate.name}, on the {rate.link} scale"
        axes = {f"{rate.name}_species_term": names, "species": surveys.species}
        self.variable = Variable(f"{rate.name}_species_coef", dict(axes), description=meaning)
        self.summands: list[tuple[int, int, float]] = []  # the variable's entry, a slot and its weight
        column = design.frame.column(surveys.column)
        if not by_species or column is None:
            return
        for k, species in enumerate(surveys.species):
            rows = np.flatnonzero((column.labels.codes == k) & design.frame.needed)
            slopes = np.column_stack([each.multipliers[rows] for each, _ in by_species])
            shares = _shares_of_slopes(design.matrix[rows], slopes)
            for at, (each, first) in enumerate(by_species):
                if names[at] in design.names:
                    shares[:, design.names.index(names[at])] = np.arange(len(names)) == at
                if species in each.levels:
                    self.summands.append((at * count + k, first + each.levels.index(species), 1.0))
            for at, j in zip(*np.nonzero(shares)):
                self.summands.append((at * count + k, rate.coefficients.span.start + j, shares[at, j]))


def _shares_of_slopes(columns: Matrix, slopes: Matrix) -> Matrix:
    """Each column as a sum of the slopes, (slope, column), and zeros for one that is no such sum."""
    shares = np.linalg.lstsq(slopes, columns)[0]
    left = np.abs(columns - slopes @ shares).max(axis=0, initial=0)
    is_sum = left <= _NEARLY_EXACT * np.abs(columns).max(axis=0, initial=0)
    return np.where(is_sum & (np.abs(shares) > _ROUNDING), shares, 0.0)


class CommunityOutputs:
    def __init__(self, of_one: list[Variable], parameters: Parameters, surveys: CommunitySurveys) -> None:
        """of_one are the variables of a single species."""
        self._of_one, self._count = in_drawn_order(of_one), len(surveys.species)
        abundance = next(variable for variable in of_one if variable.name == "abundance")
        variables = [replace(x, dimensions={**x.dimensions, "species": surveys.species}) for x in of_one]
        variables.append(Variable("richness", abundance.dimensions, "int32", "species at each site", False))
        own = (OwnCoefficients(rate, surveys) for rate in parameters.rates.values())
        self._coefficients = [each for each in own if each.summands]
        variables += [each.variable for each in self._coefficients]
        self._factors = factors = _latent_factors(parameters)
        if factors:
            axes = {"species": surveys.species, "other_species": surveys.species}
            meaning = "how alike two species vary among the sites, beyond the covariates"
            variables.append(
                Variable("residual_correlation", dict(axes), description=meaning, headline=False)
            )
        large = [x for x in variables if not x.headline and x.size > MOST_STORED_WHOLE]
        self.variables = [replace(x, group="fields" if x in large else "posterior") for x in variables]
        self.field_stride = field_stride_for(sum(x.size for x in large))
        self._first = _starts(self.variables)

    def _summands(self) -> tuple[Integers, Integers, Vector]:
        rows = [
            (self._first[each.variable.name] + entry, slot, weight)
            for each in self._coefficients
            for entry, slot, weight in each.summands
        ]
        places, slots, weights = np.array(rows, float).reshape(-1, 3).T.copy()
        return places.astype(np.int64), slots.astype(np.int64), weights

    def recorder(self, members: Members, values: Vector) -> Recorder:
        places = np.concatenate([self._first[x.name] + self._count * np.arange(x.size) for x in self._of_one])
        start = _starts(self._of_one)["abundance"]
        size = next(x.size for x in self._of_one if x.name == "abundance")
        data = Outputs(
            members,
            values,
            places,
            (start, start + size),
            self._first["richness"],
            *self._summands(),
            first_loading=self._factors.span.start if self._factors else 0,
            rank=self._factors.rank if self._factors else 0,
            first_correlation=self._first.get("residual_correlation", 0),
            drawn=np.zeros(places.size),
            whole=np.zeros(sum(variable.size for variable in self.variables)),
        )
        return Recorder(record_community, data)

    def truth(self, by_species: list[dict[str, Any]], values: Vector) -> dict[str, Any]:
        """The same variables in plain NumPy, from a simulation of each species."""
        names = [x.name for x in self._of_one if x.name in by_species[0]]
        truth = {name: np.stack([each[name] for each in by_species], axis=-1) for name in names}
        truth["richness"] = (truth["abundance"] > 0).sum(axis=-1)
        for each in self._coefficients:
            own = np.zeros(each.variable.size)
            for entry, slot, weight in each.summands:
                own[entry] += weight * values[slot]
            truth[each.variable.name] = own.reshape(each.variable.shape)
        if self._factors:
            loadings = self._factors.split(values[slice(*self._factors.span)])[1]
            directions = loadings / np.maximum(np.linalg.norm(loadings, axis=0), 1e-150)
            truth["residual_correlation"] = np.where(np.eye(self._count), 1.0, directions.T @ directions)
        return truth


def _starts(variables: list[Variable]) -> dict[str, int]:
    ordered = in_drawn_order(variables)
    return dict(zip((x.name for x in ordered), np.cumsum([0, *(x.size for x in ordered)]).tolist()))


def _latent_factors(parameters: Parameters) -> LatentFactors | None:
    found = [
        (rate, x) for rate in parameters.rates.values() for x in rate.terms if isinstance(x, LatentFactors)
    ]
    for at, (rate, _) in enumerate(found):
        if at or rate.name != "abundance":
            raise rate.design.error("latent() may stand once, in the formula of abundance. Remove this one.")
    return found[0][1] if found else None
