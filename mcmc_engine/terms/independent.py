"""Independent normal effects, as in (1 | site) and (1 + year || site)."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design, RandomTerm
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.independent import IndependentData, pull_back_effects, set_effects
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import Parameter, ParameterTable
from mcmc_engine.terms.base import (
    Coordinates,
    Curvature,
    EffectSet,
    Loading,
    PredictedTerm,
    ReadDraws,
    Term,
    diagonal_of,
    sd_entry,
    typical_size,
)


class Group(NamedTuple):
    """Effects that share an sd."""

    sd_slot: int
    span: Span


class NormalCoordinates(Coordinates):
    """kernels/posterior/independent.py has the formulas."""

    def __init__(self, groups: list[Group], sources: Integers) -> None:
        table = np.array([(slot, span.start, span.stop - span.start) for slot, span in groups], np.int64)
        self._groups, self._sd_slots = groups, np.repeat(table[:, 0], table[:, 2])
        super().__init__(self._sd_slots.size, sources)
        self.normals = IndependentData(table, self.pseudo)

    @cached_property
    def transform(self) -> Transform:  # type: ignore[override]
        return Transform(set_effects, pull_back_effects, self.normals)

    def normals_in(self, values: Vector) -> Vector:
        return np.concatenate([values[slice(*group.span)] for group in self._groups])

    def measure(self, values: Vector, curvature: Curvature, rng: Generator) -> None:
        diagonals = []
        for group in self._groups:
            slots = np.arange(*group.span)
            diagonals.append(diagonal_of(partial(curvature, slots), slots.size, rng))
        self.pseudo.information[:] = np.maximum(np.concatenate(diagonals), 0)

    def widths(self, values: Vector) -> Vector:
        sds = values[self._sd_slots]
        return sds / np.sqrt(1 + self.pseudo.information * sds**2)

    def weighted_mean_at(self, values: Vector) -> Vector:
        widths = self.widths(values)
        return self.normals_in(values) / np.where(widths > 0, widths**2, np.inf)


class IndependentEffects(Term):
    """The prior alone, for effects that a likelihood reads itself."""

    groups: list[Group]

    @classmethod
    def sharing(cls, sd: Parameter, effects: Parameter) -> "IndependentEffects":
        term = cls()
        term.vectors, term.slots = {"sd": sd}, {"sd": np.array([sd.span.start])}
        term.effects, term.span, term.groups = effects, effects.span, [Group(sd.span.start, effects.span)]
        return term

    @property
    def sd(self) -> Parameter:
        return self.vectors["sd"]

    def bind(self, sources: Integers) -> Coordinates:
        return NormalCoordinates(self.groups, sources)

    def draw(self, draw: Mapping[str, Any], rng: Generator) -> Vector:
        sds, first = draw[self.sd.name], self.sd.span.start
        return np.concatenate(
            [sds[slot - first] * rng.standard_normal(span.stop - span.start) for slot, span in self.groups]
        )

    def effect_sets(self) -> list[EffectSet]:
        assert self.effects is not None
        axes = self.effects.variable.dimensions
        levels = [", ".join(entry) for entry in itertools.product(*axes.values())]
        return [EffectSet(" and ".join(axes), self.effects.name, 0, levels)]


class GroupedTerm(Term):
    """Effects by the levels of a column. Each grouping, an intercept or a slope, has an sd."""

    def __init__(self, groupings: list[RandomTerm], integrated: Sequence[str] = ()) -> None:
        self.groupings = groupings
        self._sampled = [grouping for grouping in groupings if grouping.name not in integrated]
        self.entries = [sd_entry(g.name, g.spec.place, typical_size(g.multipliers)) for g in groupings]
        self.labels = [f"{grouping.name}[{level}]" for grouping in self._sampled for level in grouping.levels]

    def placed(self, parameters: ParameterTable) -> None:
        self.sd_slots = {each.name: int(slot) for each, slot in zip(self.groupings, self.slots["sd"])}
        self.spans: dict[str, Span] = {}  # by grouping, but for those that the model sums out
        at = self.span.start
        for grouping in self._sampled:
            self.spans[grouping.name] = Span(at, at + len(grouping.levels))
            at += len(grouping.levels)
        self.groups = [Group(self.sd_slots[name], span) for name, span in self.spans.items()]

    def loadings(self) -> list[Loading]:
        return [Loading(self.spans[each.name].start, each.codes, each.multipliers) for each in self._sampled]

    def roots(self, read: ReadDraws) -> NDArray[Any] | None:
        """The Cholesky factors of a level's correlations, (draw, k, k). None if there are none."""
        return None

    def predict(self, design: Design, read: ReadDraws, seed: int) -> PredictedTerm:
        return _Predicted(self, design, read, seed)

    def effect_sets(self) -> list[EffectSet]:
        if self.effects is None:
            return []
        variable, start = self.effects.name, self.effects.span.start
        return [
            EffectSet(each.name, variable, self.spans[each.name].start - start, each.levels)
            for each in self._sampled
        ]

    def describe(self) -> list[str]:
        return [f"{each.name}: random term of {len(each.levels):,} levels" for each in self.groupings]


class IndependentTerm(GroupedTerm, IndependentEffects):
    """All of a formula's independent effects."""


class _Predicted(PredictedTerm):
    def __init__(self, term: GroupedTerm, design: Design, read: ReadDraws, seed: int) -> None:
        self._design, self._read, self._seed = design, read, seed
        self._sds, self._roots = term.own("sd", read), term.roots(read)
        self._sets = {each.name: each for each in term.effect_sets()}
        self._places = [k for k, each in enumerate(design.random) if each.name in term.sd_slots]
        self._groupings = [design.random[place] for place in self._places]

    @cached_property
    def _stored(self) -> Matrix:
        return self._read(next(iter(self._sets.values())).variable)

    def _fitted_codes(self, grouping: RandomTerm) -> Integers:
        """Each row's level among those whose effects are stored, or −1."""
        return grouping.codes if grouping.name in self._sets else np.full(grouping.codes.size, -1)

    def _fresh(self, k: int, level: list[int]) -> Vector:
        def normals(place: int) -> Vector:
            return np.random.default_rng([self._seed, place, *level]).standard_normal(len(self._sds))

        if self._roots is None:
            return self._sds[:, k] * normals(self._places[k])
        return self._sds[:, k] * sum(self._roots[:, k, j] * normals(self._places[j]) for j in range(k + 1))

    def _effects_of(self, k: int, rows: slice) -> Matrix:
        grouping = self._groupings[k]
        codes = self._fitted_codes(grouping)[rows]
        effects = np.empty((len(self._sds), codes.size))
        if (codes >= 0).any():
            effects[:, codes >= 0] = self._stored[:, self._sets[grouping.name].first + codes[codes >= 0]]
        # Rows that name the same new level share its effect, as do all rows if none is named.
        levels = [self._design.columns[column].labels.codes[rows] for column in grouping.spec.groups]
        for row in np.flatnonzero(codes < 0):
            effects[:, row] = self._fresh(k, [1 + int(level[row]) for level in levels])
        return effects

    def draws(self, rows: slice) -> Matrix:
        groupings = enumerate(self._groupings)
        return np.sum([each.multipliers[rows] * self._effects_of(k, rows) for k, each in groupings], axis=0)

    def variance(self, rows: slice) -> Matrix:
        multipliers = np.array([each.multipliers[rows] for each in self._groupings])
        if self._roots is None:
            return self._sds**2 @ multipliers**2
        return np.sum(
            [((self._sds * column) @ multipliers) ** 2 for column in self._roots.transpose(2, 0, 1)], axis=0
        )

    def is_fitted(self) -> list[NDArray[Any]]:
        return [self._fitted_codes(grouping) >= 0 for grouping in self._groupings]
