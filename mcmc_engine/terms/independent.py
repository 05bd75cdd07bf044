"""Independent normal effects, as in (1 | site) and (0 + year | site)."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inputs.design import Design, RandomTerm
from mcmc_engine.kernels.compiler.handles import Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.posterior.independent import IndependentData, pull_back_effects, set_effects
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import Parameter, ParameterTable
from mcmc_engine.terms.base import Coordinates, EffectSet, Loading, PredictedTerm, ReadDraws, Term
from mcmc_engine.variables import Variable


class Group(NamedTuple):
    """Effects that share an sd."""

    sd_slot: int
    span: Span


class IndependentEffects(Term):
    """The prior alone, for effects that a likelihood reads itself."""

    sd: Parameter
    groups: list[Group]

    @classmethod
    def sharing(cls, sd: Parameter, effects: Parameter) -> "IndependentEffects":
        term = cls()
        term.sd, term.hyperparameters, term.effects = sd, [sd], effects
        term.groups = [Group(sd.span.start, effects.span)]
        return term

    def bind(self) -> Coordinates:
        return _Standardised(self.groups)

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


class IndependentTerm(IndependentEffects):
    """All of a formula's independent effects: `<rate>_sd` has an entry for each grouping."""

    def __init__(self, design: Design, integrated: Sequence[str]) -> None:
        self.groupings = design.random
        self.columns = frozenset(column for spec in design.formula.random for column in spec.groups)
        self._sampled = [grouping for grouping in design.random if grouping.name not in integrated]

    def declare(self, parameters: ParameterTable, rate: str, gibbs: bool) -> None:
        names = [grouping.name for grouping in self.groupings]
        sizes = np.array([_typical_multiplier(grouping) for grouping in self.groupings])
        self.sd = parameters.add(
            f"{rate}_sd",
            [f"half_normal({1 / size:.3g})" for size in sizes],
            labels=names,
            dimension=f"{rate}_random_term",
            low=0,
            start=0.5 / sizes,
            gibbs=gibbs,
            description=f"standard deviations of the random effects on {rate}",
        )
        self.hyperparameters, self.effects = [self.sd], None
        self.spans: dict[str, Span] = {}  # by grouping, but for those that the model sums out
        at = parameters.size
        for grouping in self._sampled:
            self.spans[grouping.name] = Span(at, at + len(grouping.levels))
            at += len(grouping.levels)
        self.groups = [Group(self.sd.span.start + names.index(name), s) for name, s in self.spans.items()]
        labels = [f"{grouping.name}[{level}]" for grouping in self._sampled for level in grouping.levels]
        if labels:
            meaning = f"random effects on {rate}, on the link scale"
            variable = Variable(
                f"{rate}_effects", {f"{rate}_level": labels}, description=meaning, headline=False
            )
            self.effects = parameters.add_latent(variable, gibbs)

    def loadings(self) -> list[Loading]:
        return [Loading(self.spans[each.name].start, each.codes, each.multipliers) for each in self._sampled]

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


def _typical_multiplier(grouping: RandomTerm) -> float:
    """The root mean square of those that are not 0, which sets the scale of a slope's sd."""
    multipliers = grouping.multipliers
    return np.sqrt((multipliers**2).sum() / max(np.count_nonzero(multipliers), 1)) or 1.0


class _Standardised(Coordinates):
    """kernels/posterior/independent.py has the formulas."""

    def __init__(self, groups: list[Group]) -> None:
        table = np.array([(slot, span.start, span.stop - span.start) for slot, span in groups], np.int64)
        self._sd_slots = np.repeat(table[:, 0], table[:, 2])
        self._slots = np.concatenate([np.arange(*group.span) for group in groups])
        self.size = self._slots.size
        self._data = data = IndependentData(table, np.zeros(self.size), np.zeros(self.size))
        self.transform = Transform(set_effects, pull_back_effects, data)
        self.state = {"information": data.information, "weighted_mean": data.weighted_mean}

    def standardise(self, values: Vector, mode: Vector, precision: Vector) -> None:
        sds, precision = values[self._sd_slots], np.maximum(precision, 1)
        varying = sds > 0
        self._data.information[varying] = (precision - 1)[varying] / sds[varying] ** 2
        self._data.weighted_mean[varying] = (precision * mode)[varying] / sds[varying]

    def position_of(self, values: Vector) -> Vector:
        sds = values[self._sd_slots]
        widths = sds / np.sqrt(1 + self._data.information * sds**2)
        return values[self._slots] / np.where(widths > 0, widths, 1.0) - widths * self._data.weighted_mean


class _Predicted(PredictedTerm):
    def __init__(self, term: IndependentTerm, design: Design, read: ReadDraws, seed: int) -> None:
        self._design, self._read, self._seed = design, read, seed
        self._sds = read(term.sd.name)
        self._sets = {each.name: each for each in term.effect_sets()}

    @cached_property
    def _stored(self) -> Matrix:
        return self._read(next(iter(self._sets.values())).variable)

    def _fitted_codes(self, grouping: RandomTerm) -> Integers:
        """Each row's level among those whose effects are stored, or −1."""
        return grouping.codes if grouping.name in self._sets else np.full(grouping.codes.size, -1)

    def _effects_of(self, place: int, rows: slice) -> Matrix:
        grouping = self._design.random[place]
        codes = self._fitted_codes(grouping)[rows]
        effects = np.empty((len(self._sds), codes.size))
        if (codes >= 0).any():
            effects[:, codes >= 0] = self._stored[:, self._sets[grouping.name].first + codes[codes >= 0]]
        # Rows that name the same new level share its effect, as do all rows if none is named.
        columns = self._design.formula.random[place].groups
        levels = [self._design.columns[column].labels.codes[rows] for column in columns]
        for row in np.flatnonzero(codes < 0):
            rng = np.random.default_rng([self._seed, place, *(1 + int(level[row]) for level in levels)])
            effects[:, row] = self._sds[:, place] * rng.standard_normal(len(effects))
        return effects

    def draws(self, rows: slice) -> Matrix:
        groupings = enumerate(self._design.random)
        return np.sum([each.multipliers[rows] * self._effects_of(k, rows) for k, each in groupings], axis=0)

    def variance(self, rows: slice) -> Matrix:
        return self._sds**2 @ np.array([each.multipliers[rows] for each in self._design.random]) ** 2

    def is_fitted(self) -> list[NDArray[Any]]:
        return [self._fitted_codes(grouping) >= 0 for grouping in self._design.random]
