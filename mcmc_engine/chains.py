"""From a model to chains that are ready to run: its posterior, their steps and their starts."""

from functools import cached_property
from typing import cast

import numpy as np

from mcmc_engine.kernels.handles import Density, Recorder, Update, record
from mcmc_engine.kernels.jit import Generator, Vector
from mcmc_engine.kernels.posterior import (
    Layout,
    Posterior,
    Recording,
    expand,
    log_posterior,
    record_draw,
    refresh_values,
)
from mcmc_engine.layout import build_layout, starting_values, unconstrain
from mcmc_engine.models.base import Model
from mcmc_engine.samplers import mode
from mcmc_engine.samplers.adaptive import NEEDS_GRADIENT, AdaptiveStep
from mcmc_engine.samplers.sweep import Chain, Step
from mcmc_engine.samplers.walker import STATISTICS
from mcmc_engine.variables import Variable


class Target:
    """A model's log posterior over the position, with scratch of its own.

    With prior_weight 0 it is the log-likelihood, plus the density of any random effects.
    """

    def __init__(self, model: Model, layout: Layout | None = None, prior_weight: float = 1.0) -> None:
        self.model, self.layout = model, layout or build_layout(model.parameters)
        self.values = starting_values(model.parameters)
        scalars = unconstrain(self.layout, self.values[self.layout.slots])
        self.position = np.concatenate([scalars, np.zeros(self.layout.pull.size)])
        self.kernels = model.kernels(self.values)
        if self.kernels.steps_with_position:
            self.kernels.steps = [*self.kernels.steps, *self.kernels.steps_with_position(self.position)]
        handle = self.kernels.likelihood.handle if self.kernels.likelihood else 0
        scratch = np.zeros(self.values.size), np.zeros((scalars.size, 3))
        self.posterior = Posterior(self.layout, handle, prior_weight, self.position, self.values, *scratch)

    @cached_property
    def density(self) -> Density:
        """Compiled on first use, which a model with steps for everything never makes."""
        return Density(log_posterior, self.posterior)

    @property
    def differentiable(self) -> mode.LogDensity:
        return self.density if self.model.has_gradient else mode.with_numerical_gradient(self.density)

    def with_prior(self) -> "Target":
        return Target(self.model, self.layout)

    def draw_states(self, rng: Generator) -> dict[str, Vector]:
        """The model's own variables, given the present values."""
        variables = _in_drawn_order(self.model.variables)
        out = np.zeros(sum(variable.size for variable in variables))
        if self.kernels.states:
            record(self.kernels.states.handle, rng, out)
        pieces = np.split(out, np.cumsum([variable.size for variable in variables], dtype=int))
        return {v.name: piece.reshape(v.shape).astype(v.dtype) for v, piece in zip(variables, pieces)}

    def values_at(self, position: Vector) -> Vector:
        expand(position, self.posterior)
        return self.values

    def find_peak(self, rng: Generator, tolerance: float = 1e-4) -> mode.Peak:
        density = self.differentiable
        try:
            guess = self._standardise_effects(density, rng) if self.layout.pull.size else self.position
            return mode.find_peak(density, guess, rng, tolerance)
        except mode.NoStartError:
            raise self.model.impossible_data(self.values_at(self.position)) from None

    def _standardise_effects(self, density: mode.LogDensity, rng: Generator) -> Vector:
        """Measure what the data say of each random effect, with the sds held at their guesses."""
        layout, scalars = self.layout, self.layout.slots.size
        layout.information[:] = layout.pull[:] = 0
        sds = np.repeat(self.values_at(self.position)[layout.terms[:, 0]], layout.terms[:, 2])
        moving = np.append(~np.isin(layout.slots, layout.terms[:, 0]), np.ones(sds.size, bool))
        position, gradient = self.position.copy(), np.zeros(self.position.size)

        def given_sds(moved: Vector, moved_gradient: Vector | None) -> float:
            position[moving] = moved
            value = density(position, gradient)
            if moved_gradient is not None:
                moved_gradient[:] = gradient[moving]
            return value

        peak = mode.find_peak(given_sds, position[moving], rng, tolerance=1e-2).position
        given_sds(peak, None)
        precision = mode.curvature_diagonal(given_sds, peak, gradient[moving], rng)[-sds.size :]
        precision, varying = np.maximum(precision, 1), sds > 0
        layout.information[varying] = (precision - 1)[varying] / sds[varying] ** 2
        layout.pull[varying] = (precision * peak[-sds.size :])[varying] / sds[varying]
        position[scalars:] = 0
        return position


def _in_drawn_order(variables: list[Variable]) -> list[Variable]:
    return sorted(variables, key=lambda variable: variable.group == "fields")


def stored_variables(model: Model, layout: Layout) -> list[Variable]:
    """All that a draw holds, in the order that its numbers come."""
    statistics = [
        Variable(
            name, dtype="int8" if name == "diverging" else "float64", headline=False, group="sample_stats"
        )
        for name in (STATISTICS if layout.slots.size + layout.pull.size else ())
    ]
    own = _in_drawn_order(model.variables)
    return [*(parameter.variable for parameter in model.parameters.all.values()), *statistics, *own]


class Chains:
    """All chains of a run, each with its own random stream and scratch."""

    def __init__(self, model: Model) -> None:
        self._model, self._sampling = model, model.study.config.sampling
        if self._sampling.sampler in NEEDS_GRADIENT and not model.has_gradient:
            message = "this model has no gradient. Choose auto, independence or random_walk."
            raise model.study.error("sampling.sampler", message)
        self._layout = build_layout(model.parameters)
        self.variables = stored_variables(model, self._layout)
        self._search_seed, *seeds = np.random.SeedSequence(self._sampling.seed).spawn(
            self._sampling.chains + 1
        )
        self._targets = [Target(model, self._layout) for _ in seeds]
        self.chains = [
            self._chain(target, np.random.default_rng(seed)) for target, seed in zip(self._targets, seeds)
        ]

    def _chain(self, target: Target, rng: Generator) -> Chain:
        model, sampling, kernels = self._model, self._sampling, target.kernels
        parameters = model.parameters.all.values()
        steps: list[Step] = []
        tally = np.zeros(0)
        if target.position.size:
            options = sampling.sampler, bool(kernels.steps), model.has_gradient, sampling.target_acceptance
            steps.append(
                move := AdaptiveStep(target.density, target.position, *options, kernels.may_estimate)
            )
            tally = move.tally
        state = {parameter.name: parameter.of(target.values) for parameter in parameters if parameter.gibbs}
        state |= {"effect_information": self._layout.information, "effect_pull": self._layout.pull}
        steps += [Step(Update(refresh_values, target.posterior), state), *kernels.steps]
        slots = np.concatenate([np.arange(*parameter.span) for parameter in parameters])
        recording = Recording(target.values, slots, tally, kernels.states.handle if kernels.states else 0)
        field_width = sum(variable.size for variable in self.variables if variable.group == "fields")
        width = sum(variable.size for variable in self.variables) - field_width
        recorder = Recorder(record_draw, recording)
        return Chain(
            steps, recorder, rng, sampling.warmup, width, field_width, model.field_stride, sampling.thin
        )

    def start(self) -> None:
        """Find the mode once, and scatter the chains around it."""
        peak, previous = None, None
        for target, chain in zip(self._targets, self.chains):
            target.values_at(target.position)
            if target.kernels.start:
                target.kernels.start(chain.rng)
            if target.position.size:
                # Under steps of the model's own, each chain has a density of its own.
                if peak is None or target.kernels.steps:
                    peak, previous = target.find_peak(np.random.default_rng(self._search_seed)), None
                move = cast(AdaptiveStep, chain.steps[0])
                move.start(peak, chain.rng, like=previous)
                previous = move
