"""From a model to chains that are ready to run: their steps, their starts, and what a checkpoint keeps."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inference.layout import Layout, build_layout
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.handles import Recorder, Update
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.posterior.density import refresh_values
from mcmc_engine.kernels.posterior.predictors import set_predictors
from mcmc_engine.kernels.posterior.recording import Recording, record_draw
from mcmc_engine.models.base import Model
from mcmc_engine.samplers.adaptation import NEEDS_GRADIENT, AdaptiveStep
from mcmc_engine.samplers.exchange import ExchangeStep
from mcmc_engine.samplers.records import as_vector
from mcmc_engine.samplers.sweep import Chain, State, Step
from mcmc_engine.variables import Variable, in_drawn_order, split_draws


class _RefreshStep(Step):
    """Puts the chain's position back into the values. Its state is the meaning of the terms' coordinates."""

    name = "coordinates"

    def export(self) -> State:
        return {}


class ModelChain(Chain):
    """One chain on a model's posterior: the engine's move, and then any steps of the model's own."""

    def __init__(self, model: Model, layout: Layout, rng: Generator, field_stride: int) -> None:
        self.target = target = Target(model, layout)
        sampling, kernels = model.study.config.sampling, target.kernels
        self.move: AdaptiveStep | None = None
        steps: list[Step] = []
        if target.position.size:
            self.move = AdaptiveStep(
                target.density,
                target.position,
                sampling.sampler,
                conditional=self.is_conditional,
                has_gradient=model.has_gradient,
                target_acceptance=sampling.target_acceptance,
                may_estimate=kernels.may_estimate,
            )
            steps.append(self.move)
        steps.append(_RefreshStep(Update(refresh_values, target.posterior), target.coordinate_state))
        steps += kernels.steps
        if kernels.exchange:
            steps.append(ExchangeStep(kernels.exchange, target.position, target.values))
        self.variables, recorder = self._recording(steps)
        field_width = sum(variable.size for variable in self.variables if variable.group == "fields")
        width = sum(variable.size for variable in self.variables) - field_width
        super().__init__(
            steps, recorder, rng, sampling.warmup, width, field_width, field_stride, sampling.thin
        )
        self.state = self._named_state()

    @property
    def is_conditional(self) -> bool:
        """Whether other steps change the engine's density, or its position, between its moves."""
        return bool(self.target.kernels.steps or self.target.kernels.exchange)

    def _recording(self, steps: list[Step]) -> tuple[list[Variable], Recorder]:
        """All that a draw holds, in the order that its numbers come, and what writes them."""
        model, states = self.target.model, self.target.kernels.states
        parameters = model.parameters.all.values()
        variables, statistics = [parameter.variable for parameter in parameters], np.zeros(0)
        reported = next((step.statistics for step in steps if step.statistics is not None), None)
        if reported is not None:
            statistics = as_vector(reported)
            variables += map(_statistic, reported.dtype.names)
        slots = np.concatenate([np.arange(*parameter.span) for parameter in parameters])
        recording = Recording(self.target.values, slots, statistics, states.handle if states else 0)
        return variables + in_drawn_order(model.variables), Recorder(record_draw, recording)

    def _named_state(self) -> State:
        """All that a checkpoint holds. docs/run-file.md explains the names."""
        parameters = self.target.model.parameters.all
        state = {f"parameters/{name}": each.of(self.target.values) for name, each in parameters.items()}
        for place, step in enumerate(self.target.kernels.steps):
            state |= {f"states/{place}/{name}": array for name, array in step.export().items()}
        portable = set(map(id, state.values()))
        for place, step in enumerate(self.steps):
            prefix = f"tuning/{place}.{step.name}/v{step.version}"
            state |= {f"{prefix}/{name}": x for name, x in step.state.items() if id(x) not in portable}
        return state

    def take_draws(self, count: int) -> dict[str, NDArray[Any]]:
        """The next draws by name, (draw, ...). A field has only those that fall on its stride."""
        draws, fields = self.sample(count)
        first_field = sum(variable.group != "fields" for variable in self.variables)
        always, sometimes = self.variables[:first_field], self.variables[first_field:]
        return split_draws(draws, always) | split_draws(fields, sometimes)

    def finish_warm_up(self) -> None:
        while self.warmed < self.warmup:
            self.warm_up(self.warmup)

    @contextmanager
    def _left_unchanged(self) -> Iterator[None]:
        arrays = [self.target.values, *self.state.values()]
        saved = [array.copy() for array in arrays]
        try:
            yield
        finally:
            for array, copy in zip(arrays, saved):
                array[...] = copy

    def step_densities(self) -> Vector:
        """What each step's coordinates make of its state. They differ if those have changed meaning."""
        densities = []
        for step in self.steps:
            with self._left_unchanged():
                densities.append(step.log_density())
        return np.array(densities)

    def log_likelihood(self) -> float:
        """At the parameters. NaN where it also depends on the sampler: on its states, or its surrogate."""
        kernels = self.target.kernels
        if kernels.likelihood is None or self.is_conditional:
            return math.nan
        with self._left_unchanged():
            if kernels.may_estimate is not None:
                kernels.may_estimate[0] = 0
            set_predictors(self.target.layout.predictors, self.target.values)
            return kernels.likelihood(self.target.values)

    def stand_at(self, draw: Mapping[str, Any]) -> None:
        """Move a started chain to these parameters, given by name on their own scale."""
        target = self.target
        values = target.model.parameters.values_from(draw)
        if self.move:
            position = target.position_of(values)
            # A draw that was rounded onto its bound has no position.
            self.move.stand_at(np.where(np.isfinite(position), position, target.position))
        target.values[:] = values


def _statistic(name: str) -> Variable:
    if name == "diverging":
        return Variable(name, dtype="int8", headline=False, group="sample_stats")
    return Variable(name, headline=False, group="sample_stats")


class Chains:
    """All chains of a run, each with its own random stream and scratch."""

    def __init__(self, model: Model, field_stride: int | None = None) -> None:
        sampling = model.study.config.sampling
        if sampling.sampler in NEEDS_GRADIENT and not model.has_gradient:
            message = "this model has no gradient. Choose auto, independence or random_walk."
            raise model.study.error("sampling.sampler", message)
        layout, stride = build_layout(model.parameters), field_stride or model.field_stride
        self._search_seed, *seeds = np.random.SeedSequence(sampling.seed).spawn(sampling.chains + 1)
        self.chains = [ModelChain(model, layout, np.random.default_rng(seed), stride) for seed in seeds]
        self.variables = self.chains[0].variables

    def start(self) -> None:
        """Find the mode once, and scatter the chains around it."""
        first, mode = self.chains[0], None
        for chain in self.chains:
            target = chain.target
            target.values_at(target.position)
            if target.kernels.start:
                target.kernels.start(chain.rng)
            if chain.move is None:
                continue
            # Under steps of the model's own, each chain has a density of its own.
            if mode is None or target.kernels.steps:
                mode = target.find_mode(np.random.default_rng(self._search_seed))
                chain.move.start(mode, chain.rng)
            else:
                target.copy_coordinates(first.target)
                chain.move.start(mode, chain.rng, like=first.move)
            target.values_at(target.position)
