"""A model's unknowns: its parameters, and the rates that formulas build from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.fixed_rates import fix_rates
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.frame import Frame
from mcmc_engine.inputs.priors import Prior
from mcmc_engine.inputs.study import Study
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameter_table import Parameter, ParameterTable
from mcmc_engine.surveys.empty_levels import empty_levels
from mcmc_engine.terms import declare_terms
from mcmc_engine.terms.base import Term
from mcmc_engine.terms.independent import IndependentEffects, IndependentTerm
from mcmc_engine.terms.reparameterisation import Reparameterisation
from mcmc_engine.variables import Draws, Variable

Link = Literal["log", "logit", "identity"]

# The sds of the default priors on the link scale: at the mean covariates, and per sd of a covariate.
_DEFAULT_SDS = {"log": (5.0, 2.5), "logit": (1.5, 1.5), "identity": (10.0, 10.0)}


@dataclass
class Rate:
    """link(rate) = offset + design × coefficients + terms, for each row of its frame."""

    name: str
    link: Link
    design: Design
    coefficients: Parameter
    terms: list[Term]
    predictor: Span  # empty if the model computes it itself
    column_means: Vector
    offset_mean: float

    @property
    def independent(self) -> IndependentTerm | None:
        """The term that holds the formula's (… | group) effects."""
        return next((term for term in self.terms if isinstance(term, IndependentTerm)), None)

    @property
    def random_terms(self) -> list[Term]:
        """All but the smooths, which are the effects of covariates."""
        return [term for term in self.terms if term.is_random]

    def of(self, values: Vector) -> Vector:
        """The linear predictor's view of a values vector."""
        return values[self.predictor.start : self.predictor.stop]

    def linear_predictor(self, values: Vector) -> Vector:
        total = self.design.offset + self.design.matrix @ self.coefficients.of(values)
        for term in self.terms:
            for loading in term.loadings():
                total += loading.multipliers * values[loading.first + loading.levels]
        return total

    def inverse_link(self, predictor: Any) -> Any:
        with np.errstate(over="ignore"):
            if self.link == "logit":
                return 1 / (1 + np.exp(-predictor))
            return np.exp(predictor) if self.link == "log" else predictor

    def natural(self, values: Vector) -> Vector:
        """The rate in each row, on its own scale."""
        return self.inverse_link(self.linear_predictor(values))


class Parameters(ParameterTable):
    """A model declares its unknowns here, and gets back where each stands in the values vector."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.rates: dict[str, Rate] = {}
        self.terms: list[Term] = []  # of all rates, and those outside any formula
        self.reparameterisation: Reparameterisation | None = None  # for the chains alone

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
        design = self.study.design(name, frame)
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
            raise self.study.error(
                f"priors.{name}_coef", "centred() is for intercepts. Name the entry that it is for."
            )
        fix_rates(self.study, name, link, design, coefficients)
        self.study.notes += empty_levels(self.study, name, design)
        terms = declare_terms(self, name, design, integrated, gibbs)
        self.terms += terms
        self.study.notes += [note for term in terms for note in term.notes()]
        predictor = self.allocate(0 if gibbs else frame.size)
        means, offset_mean = np.where(is_intercept, 0.0, rows.mean(axis=0)), design.offset.sum() / len(rows)
        self.rates[name] = Rate(name, link, design, coefficients, terms, predictor, means, offset_mean)
        return self.rates[name]

    def add_effects(
        self, name: str, sd: Parameter, dimensions: dict[str, Sequence[str]], description: str = ""
    ) -> Parameter:
        """N(0, sd) effects outside any formula, which the likelihood reads and differentiates itself."""
        variable = Variable(name, dimensions, description=description, headline=False)
        effects = self.add_latent(variable)
        self.terms.append(IndependentEffects.sharing(sd, effects))
        return effects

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
                self.study.cautions.append(
                    Finding("collinear_terms", str(self.study.error(f"formulas.{rate}", message)))
                )

    def values_from(self, draw: Mapping[str, Any]) -> Vector:
        """The values vector of one draw, given each parameter by name."""
        values = np.zeros(self.size)
        for parameter in self.all.values():
            parameter.of(values)[:] = np.ravel(draw[parameter.name])
        for term in self.terms:
            term.complete(values)
        for rate in self.rates.values():
            if rate.predictor.stop > rate.predictor.start:
                rate.of(values)[:] = rate.linear_predictor(values)
        return values

    def some_values(self, trace: Draws, count: int) -> list[Vector]:
        """The values vectors of draws that are spread over a run's chains and its length."""
        draws = {name: trace[name].values for name in self.all}
        chains, length = next(iter(draws.values())).shape[:2]
        if not length:
            return []
        places = enumerate(np.linspace(0, length - 1, count, dtype=int))
        return [self.values_from({name: x[k % chains, at] for name, x in draws.items()}) for k, at in places]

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
        drawn: dict[str, list[Vector]] = {}
        for term in self.terms:
            term.draw_hyperparameters(draw, given, rng)
            if term.effects and term.effects.name not in given:
                drawn.setdefault(term.effects.name, []).append(term.draw(draw, rng))
        draw |= {name: np.concatenate(pieces) for name, pieces in drawn.items()}
        return draw
