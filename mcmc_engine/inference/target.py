"""A model's log posterior as a function of one unbounded, standardised vector: the position."""

import itertools
from functools import cached_property

import numpy as np

from mcmc_engine.inference.layout import Layout, build_layout, starting_values, unconstrain
from mcmc_engine.inference.standardising import standardise_terms
from mcmc_engine.kernels.compiler.handles import Density, handle_table
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.numerics.distributions import FLAT
from mcmc_engine.kernels.numerics.prior_table import FAMILY
from mcmc_engine.kernels.posterior.density import PosteriorData, log_posterior, set_values
from mcmc_engine.kernels.posterior.predictors import predict
from mcmc_engine.kernels.posterior.transforms import Derivatives
from mcmc_engine.models.base import Model
from mcmc_engine.samplers import modes
from mcmc_engine.samplers.sweep import State
from mcmc_engine.terms.coupled import bind_together
from mcmc_engine.variables import Variable, in_drawn_order, split_draws


class Target:
    """Each chain has one, with coordinates, values and scratch of its own.

    Without the prior it is the log-likelihood, plus the density of any random effects. With for_chain, the
    position is in the model's own coordinates, if it has any, and effects that share a grouping share theirs.
    """

    def __init__(
        self, model: Model, layout: Layout | None = None, with_prior: bool = True, for_chain: bool = False
    ) -> None:
        self.model, self.layout = model, layout or build_layout(model.parameters)
        self.values = starting_values(model.parameters)
        scalars, predictors = self.layout
        self.terms = [term for term in model.parameters.terms if term.effects and not term.effects.gibbs]
        coefficients = [
            slot for rate in model.parameters.rates.values() for slot in range(*rate.coefficients.span)
        ]
        self.coefficient_slots = scalars.slots[np.isin(scalars.slots, coefficients)]
        if for_chain:
            self.coordinates = bind_together(self.terms, self.coefficient_slots)
        else:
            self.coordinates = [term.bind(self.coefficient_slots) for term in self.terms]
        if not with_prior:
            for each in self.coordinates:
                each.drop_prior()
        ends = np.cumsum([scalars.slots.size, *(each.size for each in self.coordinates)])
        self._stretches = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self.position = np.zeros(ends[-1])
        self.kernels = model.kernels(self.values)
        self._own = model.parameters.reparameterisation if for_chain else None
        terms, start = [], self.values.copy()
        if self._own:
            transform, priors = self._own.bind(), scalars.priors.copy()
            terms.append((transform.forward.handle, transform.adjoint.handle, 0, 0))
            priors[np.isin(scalars.slots, self._own.slots), FAMILY] = FLAT  # the transform adds these
            scalars = scalars._replace(priors=priors)
            self._own.as_sampled(start)
        self.position[: ends[0]] = unconstrain(scalars, start[scalars.slots])
        terms += [
            (each.transform.forward.handle, each.transform.adjoint.handle, stretch.start, stretch.stop)
            for each, stretch in zip(self.coordinates, self._stretches)
        ]
        self.posterior = PosteriorData(
            scalars=scalars,
            terms=handle_table(terms, 4),
            predictors=predictors,
            likelihood=self.kernels.likelihood.handle if self.kernels.likelihood else 0,
            with_prior=with_prior,
            position=self.position,
            values=self.values,
            by_values=np.zeros(self.values.size),
            derivatives=Derivatives(*np.zeros((4, scalars.slots.size))),
        )
        self._set_values, self.predict = Density(set_values, self.posterior), Density(predict, predictors)

    @cached_property
    def density(self) -> Density:
        """Compiled on first use, which a model with steps for everything never makes."""
        return Density(log_posterior, self.posterior)

    @property
    def differentiable(self) -> modes.LogDensity:
        return self.density if self.model.has_gradient else modes.with_numerical_gradient(self.density)

    @property
    def coordinate_state(self) -> State:
        """The arrays that say what the terms' part of the position means."""
        return {f"{k}.{name}": x for k, each in enumerate(self.coordinates) for name, x in each.state.items()}

    def copy_coordinates(self, other: "Target") -> None:
        """Give the position the meaning that it has for another target of the same model."""
        for ours, theirs in zip(self.coordinate_state.values(), other.coordinate_state.values()):
            ours[...] = theirs

    def values_at(self, position: Vector) -> Vector:
        self._set_values(position)
        return self.values

    def position_of(self, values: Vector) -> Vector:
        """The inverse of values_at."""
        scalars, at_means = self.layout.scalars, values.copy()
        for each in self.coordinates:
            each.as_sampled(at_means)
        if self._own:
            self._own.as_sampled(at_means)
        np.add.at(at_means, scalars.centring[:, 0], scalars.means * values[scalars.centring[:, 1]])
        free = unconstrain(scalars, at_means[scalars.slots] + scalars.shifts)
        return np.concatenate([free, *(each.position_of(values) for each in self.coordinates)])

    @property
    def recorded_variables(self) -> list[Variable]:
        """What the model's recorder writes, in order."""
        completion = self.kernels.completion
        return in_drawn_order(completion.recorded if completion else self.model.variables)

    def draw_states(self, rng: Generator) -> dict[str, Vector]:
        """The model's own variables, given the present values."""
        variables = self.recorded_variables
        out = np.zeros(sum(variable.size for variable in variables))
        if self.kernels.states:
            self.kernels.states(rng, out)
        drawn = split_draws(out, variables)
        if self.kernels.completion:
            drawn |= {name: each.of(self.values) for name, each in self.model.parameters.all.items()}
            block = {name: draw[None] for name, draw in drawn.items()}
            block = self.kernels.completion.complete(block, 0, int(rng.integers(2**63)))
            drawn = {name: draws[0] for name, draws in block.items()}
        return {
            each.name: drawn[each.name].astype(each.dtype) for each in in_drawn_order(self.model.variables)
        }

    def find_mode(self, rng: Generator, tolerance: float = 1e-4) -> modes.Mode:
        """It first fits the terms' coordinates, so the mode holds for this target alone."""
        density = self.differentiable
        try:
            guess = self.position
            if self.coordinates:
                guess = standardise_terms(self, density, guess, rng)
            return modes.find_mode(density, guess, rng, tolerance)
        except modes.NoStartError:
            raise self.model.impossible_data(self.values_at(self.position)) from None
