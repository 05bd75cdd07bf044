"""One chain on a model: its steps, what it records, and what a checkpoint keeps."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcmc_engine.inference.layout import Layout
from mcmc_engine.inference.target import Target
from mcmc_engine.kernels.compiler.handles import Density, Recorder, Update
from mcmc_engine.kernels.compiler.jit import Generator, Vector
from mcmc_engine.kernels.posterior.density import refresh_values
from mcmc_engine.kernels.posterior.recording import Recording, record_draw
from mcmc_engine.models.base import Model
from mcmc_engine.samplers.adaptation import AdaptiveStep
from mcmc_engine.samplers.exchange import ExchangeStep
from mcmc_engine.samplers.folding import Folding
from mcmc_engine.samplers.mixture import MixtureStep
from mcmc_engine.samplers.modes import LogDensity, Mode, with_numerical_gradient
from mcmc_engine.samplers.records import as_vector
from mcmc_engine.samplers.sweep import Chain, State, Step
from mcmc_engine.variables import Variable, in_drawn_order, split_draws


class _RefreshStep(Step):
    """Puts the chain's position back into the values. Its state is the meaning of the terms' coordinates."""

    name, version = "coordinates", 2

    def export(self) -> State:
        return {}


class ModelChain(Chain):
    """One chain on a model's posterior: the engine's move, and then any steps of the model's own."""

    def __init__(
        self, model: Model, layout: Layout, rng: Generator, field_stride: int, warmup: int | None = None
    ) -> None:
        self.target, sampling = Target(model, layout, for_chain=True), model.study.config.sampling
        self.folding: Folding | None = None
        self.mixture: MixtureStep | None = None  # which then takes the place of the move
        steps, recorder, width, field_width = self._assemble()
        warmup = sampling.warmup if warmup is None else warmup
        super().__init__(steps, recorder, rng, warmup, width, field_width, field_stride, sampling.thin)
        self.state = self._named_state()

    def fold(self, modes: int) -> None:
        """Make room for sampling this many modes. The chain must then be started, or restored."""
        if modes == (self.folding.count if self.folding else 1) and self.mixture is None:
            return
        size, self.mixture = self.target.position.size, None
        self.folding = Folding(self.target.density, size, modes, self.is_conditional) if modes > 1 else None
        self._reassemble()

    def use_mixture(self) -> MixtureStep:
        """Propose from a mixture, which must then be started or restored."""
        self.mixture = MixtureStep(*self._moved)
        self._reassemble()
        return self.mixture

    @property
    def _moved(self) -> tuple[Density, Vector]:
        """The density that the move sees, and the vector that it moves."""
        if self.folding:
            return self.folding.density, self.folding.folded
        return self.target.density, self.target.position

    @property
    def differentiable(self) -> LogDensity:
        """That density, with a gradient."""
        density = self._moved[0]
        return density if self.target.model.has_gradient else with_numerical_gradient(density)

    def _reassemble(self) -> None:
        self.steps, self._recorder, self.width, self.field_width = self._assemble()
        self.state = self._named_state()

    def _assemble(self) -> tuple[list[Step], Recorder, int, int]:
        """The steps, the recorder, and the numbers in a draw without its fields and in those."""
        target, kernels = self.target, self.target.kernels
        self.move: AdaptiveStep | None = None
        steps = self._moving_steps() if target.position.size else []
        steps.append(_RefreshStep(Update(refresh_values, target.posterior), target.coordinate_state))
        steps += kernels.steps
        if kernels.exchange:
            steps.append(ExchangeStep(kernels.exchange, target.position, target.values))
        engine_variables, recorder = self._recording(steps)
        self.variables = engine_variables + in_drawn_order(target.model.variables)
        self._recorded = engine_variables + target.recorded_variables
        field_width = sum(variable.size for variable in self._recorded if variable.group == "fields")
        return steps, recorder, sum(variable.size for variable in self._recorded) - field_width, field_width

    def _moving_steps(self) -> list[Step]:
        target, folding, sampling = self.target, self.folding, self.target.model.study.config.sampling
        if self.mixture and folding:
            return [self.mixture, folding.unfolding_step(target.position, as_vector(self.mixture.statistics))]
        if self.mixture:
            return [self.mixture]
        self.move = move = AdaptiveStep(
            *self._moved,
            sampling.sampler,
            conditional=self.is_conditional,
            has_gradient=target.model.has_gradient,
            target_acceptance=sampling.target_acceptance,
            # Unfolding evaluates the density again, and must get what the move got.
            may_estimate=None if folding else target.kernels.may_estimate,
            scalars=target.layout.scalars.slots.size,
        )
        if folding is None:
            return [move]
        unfolding = folding.unfolding_step(target.position, as_vector(move.sampler.statistics))
        if self.is_conditional:
            return [folding.refolding_step(target.position), move, unfolding]
        return [move, unfolding]

    def start_at(self, mode: Mode, like: "ModelChain | None" = None) -> None:
        """mode is of the density that the move sees. like is a chain that has started from the same one."""
        assert self.move is not None
        if like is not None:
            self.target.copy_coordinates(like.target)
            if self.folding and like.folding:
                self.folding.copy_from(like.folding)
        self.move.start(mode, self.rng, like.move if like else None, self.folding is not None)
        if self.folding:
            self.target.position[:] = self.folding.likeliest_point()

    @property
    def is_conditional(self) -> bool:
        """Whether other steps change the engine's density, or its position, between its moves."""
        return bool(self.target.kernels.steps or self.target.kernels.exchange)

    def _recording(self, steps: list[Step]) -> tuple[list[Variable], Recorder]:
        """What a draw holds before the model's own variables, and what writes the whole draw."""
        model, states = self.target.model, self.target.kernels.states
        parameters = model.parameters.all.values()
        variables, statistics = [parameter.variable for parameter in parameters], np.zeros(0)
        reporting = [step for step in steps if not (self.folding and step in (self.move, self.mixture))]
        reported = next((step.statistics for step in reporting if step.statistics is not None), None)
        if reported is not None:
            statistics = as_vector(reported)
            variables += map(_statistic, reported.dtype.names)
        slots = np.concatenate([np.arange(*parameter.span) for parameter in parameters])
        recording = Recording(self.target.values, slots, statistics, states.handle if states else 0)
        return variables, Recorder(record_draw, recording)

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
        first, completion = self.drawn, self.target.kernels.completion
        draws, fields = self.sample(count)
        first_field = sum(variable.group != "fields" for variable in self._recorded)
        always, sometimes = self._recorded[:first_field], self._recorded[first_field:]
        block = split_draws(draws, always) | split_draws(fields, sometimes)
        if completion is None:
            return block
        seeds: Any = self.rng.bit_generator.seed_seq
        block |= completion.complete(block, first, int(seeds.generate_state(1, np.uint64)[0]))
        return {variable.name: block[variable.name] for variable in self.variables}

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
            for term in self.target.model.parameters.terms:
                term.complete(self.target.values)
            self.target.predict(self.target.values)
            return kernels.likelihood(self.target.values)

    def stand_at(self, draw: Mapping[str, Any]) -> None:
        """Move a started chain to these parameters, given by name on their own scale."""
        target = self.target
        values = target.model.parameters.values_from(draw)
        if move := self.move or self.mixture:
            position = target.position_of(values)
            # A draw that was rounded onto its bound has no position.
            target.position[:] = np.where(np.isfinite(position), position, target.position)
            move.stand_at(self.folding.fold(target.position) if self.folding else target.position.copy())
        target.values[:] = values


def _statistic(name: str) -> Variable:
    if name in ("diverging", "mode"):
        return Variable(name, dtype="int8", headline=False, group="sample_stats")
    return Variable(name, headline=False, group="sample_stats")
