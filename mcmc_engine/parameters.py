"""A model's parameters and rates: their priors, and their places in the values vector."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mcmc_engine.errors import listed
from mcmc_engine.inputs.design import Design, RandomTerm
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.priors import Prior, PriorError, assign_priors
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels import laws
from mcmc_engine.kernels.jit import Generator, Vector
from mcmc_engine.kernels.posterior import Span
from mcmc_engine.variables import Variable

Link = Literal["log", "logit", "identity"]

# The sds of the default priors on the link scale: at the mean covariates, and per sd of a covariate.
_DEFAULT_SDS = {"log": (5.0, 2.5), "logit": (1.5, 1.5), "identity": (10.0, 10.0)}


@dataclass
class Parameter:
    variable: Variable
    span: Span
    priors: list[Prior]  # one for each entry; none for random effects
    start: Vector  # a rough guess; NaN leaves it to the engine
    scale: Vector  # the size of a natural step
    gibbs: bool = False  # moved by the model's own steps, not by the engine's sampler
    borrowed: bool = False  # its prior is another study's estimate, which these data need not add to

    @property
    def name(self) -> str:
        return self.variable.name

    def of(self, values: Vector) -> Vector:
        """This parameter's view of a values vector."""
        return values[self.span.start : self.span.stop]


@dataclass
class Rate:
    """link(rate) = offset + design × coefficients + random effects, for each row of its frame."""

    name: str
    link: Link
    design: Design
    coefficients: Parameter
    sd: Parameter | None  # one entry for each of design.random
    effects: Parameter | None
    effect_spans: dict[str, Span]  # by random term, but for those that the model integrates out
    predictor: Span  # empty if the model computes it itself
    column_means: Vector
    offset_mean: float

    def of(self, values: Vector) -> Vector:
        """The linear predictor's view of a values vector."""
        return values[self.predictor.start : self.predictor.stop]

    def linear_predictor(self, values: Vector) -> Vector:
        total = self.design.offset + self.design.matrix @ self.coefficients.of(values)
        for term in self.design.random:
            if term.name in self.effect_spans:
                total += term.multipliers * values[self.effect_spans[term.name].start + term.codes]
        return total

    def inverse_link(self, predictor: Any) -> Any:
        with np.errstate(over="ignore"):
            if self.link == "logit":
                return 1 / (1 + np.exp(-predictor))
            return np.exp(predictor) if self.link == "log" else predictor

    def natural(self, values: Vector) -> Vector:
        """The rate in each row, on its own scale."""
        return self.inverse_link(self.linear_predictor(values))


class Parameters:
    """A model declares its unknowns here, and gets back where each stands in the values vector."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self.all: dict[str, Parameter] = {}
        self.rates: dict[str, Rate] = {}
        self.effect_groups: list[tuple[int, Span]] = []  # the sd's slot, and the effects that share it
        self.size = 0

    def _allocate(self, size: int) -> Span:
        self.size += int(size)
        return Span(self.size - int(size), self.size)

    def _register(
        self, variable: Variable, priors: list[Prior], start: Any, scale: Any, gibbs: bool
    ) -> Parameter:
        start, scale = (np.broadcast_to(np.asarray(x, float), variable.size).copy() for x in (start, scale))
        self.all[variable.name] = Parameter(
            variable, self._allocate(variable.size), priors, start, scale, gibbs
        )
        return self.all[variable.name]

    def add(
        self,
        name: str,
        prior: str | Sequence[str] | Prior,
        *,
        labels: Sequence[str] | None = None,
        dimension: str | None = None,
        low: float = -math.inf,
        high: float = math.inf,
        start: Any = math.nan,
        scale: Any = 1.0,
        gibbs: bool = False,
        description: str = "",
        headline: bool = True,
    ) -> Parameter:
        """A scalar, or a vector if it has labels, within (low, high).

        prior is the default, which the config overrides. A Prior object is final: the model has dealt
        with the config itself. `own_prior(text)` makes one whose density the likelihood adds.
        """
        entries = [name] if labels is None else list(labels)
        try:
            if isinstance(prior, Prior):
                priors = [prior] * len(entries)
            else:
                defaults = [prior] * len(entries) if isinstance(prior, str) else list(prior)
                priors = assign_priors(self._study.config.priors.get(name), entries, defaults)
            priors = [entry.within(low, high) for entry in priors]
        except PriorError as fault:
            raise self._study.error(f"priors.{name}", str(fault)) from None
        dimensions: dict[str, Sequence[str]] = {} if labels is None else {dimension or f"{name}_dim": entries}
        variable = Variable(name, dimensions, description=description, headline=headline)
        return self._register(variable, priors, start, scale, gibbs)

    def add_rate(
        self,
        name: str,
        frame: Frame,
        link: Link,
        *,
        start: float = 0.0,
        intercept_prior: str | None = None,
        prior: str | Prior | None = None,
        integrated: Sequence[str] = (),
        gibbs: bool = False,
    ) -> Rate:
        """Declare `<name>_coef`, and `<name>_sd` and `<name>_effects` if the formula has random terms.

        start guesses the typical linear predictor. intercept_prior replaces the default at the mean
        covariates, and prior that of every coefficient. Random terms named in `integrated` get an sd
        but no effects. With gibbs, the model moves the coefficients and computes the predictor.
        """
        design = self._study.design(name, frame)
        rows = design.matrix[frame.needed] if frame.needed.any() else np.ones((1, len(design.names)))
        self._check_rank(name, design, rows)
        is_indicator, is_intercept = (
            np.isin(rows, (0, 1)).all(axis=0),
            np.isin(range(rows.shape[1]), design.intercepts),
        )
        spreads = rows.std(axis=0) if design.intercepts else np.sqrt((rows**2).mean(axis=0))
        spreads = np.where(is_indicator | (spreads < 1e-12 * np.abs(rows).max(axis=0)), 1.0, spreads)
        level_sd, slope_sd = _DEFAULT_SDS[link]
        level = f"centred({intercept_prior or f'normal(0, {level_sd:g})'})"
        defaults = [
            level if flag else f"normal(0, {slope_sd / s:.3g})" for flag, s in zip(is_intercept, spreads)
        ]
        coefficients = self.add(
            f"{name}_coef",
            prior or defaults,
            labels=design.names,
            dimension=f"{name}_term",
            start=np.where(is_intercept, start, 0.0),
            scale=1 / spreads,
            gibbs=gibbs,
            description=f"coefficients of {name}, on the {link} scale",
        )
        if any(entry.centred and not flag for entry, flag in zip(coefficients.priors, is_intercept)):
            raise self._study.error(
                f"priors.{name}_coef", "centred() is for intercepts. Name the entry that it is for."
            )
        sd, effects, spans = self._add_random(name, design.random, integrated, gibbs)
        predictor = self._allocate(0 if gibbs else frame.size)
        means, offset_mean = np.where(is_intercept, 0.0, rows.mean(axis=0)), design.offset.sum() / len(rows)
        self.rates[name] = Rate(
            name, link, design, coefficients, sd, effects, spans, predictor, means, offset_mean
        )
        return self.rates[name]

    def add_effects(
        self, name: str, sd: Parameter, dimensions: dict[str, Sequence[str]], description: str = ""
    ) -> Parameter:
        """N(0, sd) effects outside any formula, which the likelihood reads and differentiates itself."""
        variable = Variable(name, dimensions, description=description, headline=False)
        effects = self._register(variable, [], 0.0, 1.0, gibbs=False)
        self.effect_groups.append((sd.span.start, effects.span))
        return effects

    def parameter_at(self, slot: int) -> Parameter:
        return next(p for p in self.all.values() if p.span.start <= slot < p.span.stop)

    def _add_random(
        self, rate: str, terms: list[RandomTerm], integrated: Sequence[str], gibbs: bool
    ) -> tuple[Parameter | None, Parameter | None, dict[str, Span]]:
        if not terms:
            return None, None, {}
        sizes = np.array(
            [np.sqrt((t.multipliers**2).sum() / max(np.count_nonzero(t.multipliers), 1)) or 1 for t in terms]
        )
        sd = self.add(
            f"{rate}_sd",
            [f"half_normal({1 / size:.3g})" for size in sizes],
            labels=[term.name for term in terms],
            dimension=f"{rate}_random_term",
            low=0,
            start=0.5 / sizes,
            gibbs=gibbs,
            description=f"standard deviations of the random effects on {rate}",
        )
        sampled, spans, at = [term for term in terms if term.name not in integrated], {}, self.size
        for term in sampled:
            spans[term.name] = Span(at, at + len(term.levels))
            at += len(term.levels)
            self.effect_groups.append(
                (sd.span.start + [t.name for t in terms].index(term.name), spans[term.name])
            )
        labels = [f"{term.name}[{level}]" for term in sampled for level in term.levels]
        description = f"random effects on {rate}, on the link scale"
        variable = Variable(
            f"{rate}_effects", {f"{rate}_level": labels}, description=description, headline=False
        )
        return sd, self._register(variable, [], 0.0, 1.0, gibbs) if labels else None, spans

    def _check_rank(self, rate: str, design: Design, rows: Vector) -> None:
        """Only the prior separates collinear coefficients, which is legal but seldom meant."""
        norms = np.linalg.norm(rows, axis=0)
        pivots = np.zeros(rows.shape[1])
        if rows.shape[1] > 1:
            pivots[: min(rows.shape)] = np.diag(np.linalg.qr(rows / np.where(norms > 0, norms, 1), mode="r"))
            redundant = [name for name, pivot in zip(design.names, pivots) if abs(pivot) < 1e-11]
            if redundant:
                message = (
                    f"{listed(redundant)} is constant, or a combination of the terms before it, so only the "
                    "prior tells their effects apart. Remove it, unless you mean that."
                )
                self._study.cautions.append(str(self._study.error(f"formulas.{rate}", message)))

    def values_from(self, draw: Mapping[str, Any]) -> Vector:
        """The values vector of one draw, given each parameter by name."""
        values = np.zeros(self.size)
        for parameter in self.all.values():
            parameter.of(values)[:] = np.ravel(draw[parameter.name])
        for rate in self.rates.values():
            if rate.predictor.stop > rate.predictor.start:
                rate.of(values)[:] = rate.linear_predictor(values)
        return values

    def draw_prior(self, rng: Generator, given: Mapping[str, Any] | None = None) -> dict[str, Vector]:
        """Each parameter from its prior, or as given. One with a prior of the model's own is NaN."""
        given = given or {}
        with np.errstate(invalid="ignore"):
            draw = {name: np.array([prior.draw(rng) for prior in p.priors]) for name, p in self.all.items()}
        draw |= {
            name: np.broadcast_to(value, self.all[name].variable.size).astype(float)
            for name, value in given.items()
        }
        for rate in self.rates.values():
            coefficients = draw[rate.coefficients.name]
            if rate.coefficients.name not in given:
                centred = [prior.centred for prior in rate.coefficients.priors]
                coefficients[centred] -= rate.column_means @ coefficients + rate.offset_mean
        for slot, span in self.effect_groups:
            sd, effects = self.parameter_at(slot), self.parameter_at(span.start)
            if effects.name not in given:
                drawn = draw[sd.name][slot - sd.span.start] * rng.standard_normal(span.stop - span.start)
                draw[effects.name] = np.append(draw[effects.name], drawn)
        return draw

    def prior_texts(self) -> dict[str, str | list[str]]:
        """Every prior, defaults included, as a config would write it."""
        texts = {name: [prior.text for prior in p.priors] for name, p in self.all.items() if p.priors}
        return {name: entries[0] if len(set(entries)) == 1 else entries for name, entries in texts.items()}


class OwnPrior(Prior):
    """One whose density is part of what the model gives as its likelihood."""


def own_prior(text: str) -> Prior:
    """For a parameter whose prior the model applies itself; text is what the stored config says."""
    return OwnPrior(text, laws.FLAT)
