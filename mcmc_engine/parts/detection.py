"""Protocols: how the animals at a unit become data. kernels/detection/layer.py has the mathematics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcmc_engine.kernels.compiler.handles import Density, Recorder, Transform
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.kernels.detection.layer import Layer, layered_likelihood, layered_states
from mcmc_engine.kernels.posterior.spans import Span
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.curves import Curve
from mcmc_engine.parts.falling_counts import falling_counts
from mcmc_engine.parts.results import Replicate, Simulation
from mcmc_engine.surveys.counts import Surveys
from mcmc_engine.variables import Draws, Observed, Variable


@dataclass
class SurveyedArea:
    by_unit: Vector  # the area that each unit's N lives in; 0 where the site does not exist
    unit: str  # as it is printed, such as "km²"


class Protocol:
    """Whatever it records, the count kernels see one count for each visit made: Binomial(N, P)."""

    logit: Span  # of P in the values, with the visits made first; `declare` sets it
    area: SurveyedArea | None = None  # `declare` sets it, if the user gave units
    total_title = "Total abundance"
    needs_repeats = "detection"  # the rate that only repeat visits can tell from abundance

    def __init__(self, surveys: Surveys) -> None:
        self.surveys = surveys
        self.counts, self.unit_of = surveys.counts[surveys.made], surveys.unit[surveys.made]
        self.observed = [Observed("count", "survey", self.counts)]

    @property
    def has_repeat_visits(self) -> bool:
        return bool(np.bincount(self.unit_of).max() > 1)

    @property
    def tells_detection(self) -> bool:
        """Whether the data of a closed population separate P from abundance."""
        return self.has_repeat_visits

    def declare(self, parameters: Parameters) -> None:
        raise NotImplementedError

    def summarise(self, variables: Sequence[Variable]) -> list[Variable]:
        """Its own variables, such as density, given the model's. `in_front_of` then draws them too."""
        return []

    def bind(self) -> Transform | None:
        """From the values to logit P, and the log-likelihood given the counts. None if P is itself a rate."""
        return None

    def chances(self, values: Vector) -> Vector:
        """P on each visit made."""
        raise NotImplementedError

    def log_likelihood_given_counts(self, values: Vector) -> Vector:
        """Of whatever else was recorded on each visit made."""
        return np.zeros(self.counts.size)

    def simulate(self, animals: Integers, values: Vector, rng: Generator) -> Simulation:
        """The tables that a survey of these animals, by unit, would give, and the truth of `summarise`."""
        raise NotImplementedError

    def draw_counts(self, animals: Integers, values: Vector, rng: Generator) -> Vector:
        return rng.binomial(animals[self.unit_of], self.chances(values)).astype(float)

    def in_front_of(self, likelihood: Density, states: Recorder, values: Vector) -> tuple[Density, Recorder]:
        """Turn kernels for binomial counts into kernels for this protocol's data."""
        transform = self.bind()
        return (likelihood, states) if transform is None else layered(transform, likelihood, states, values)

    def checks(self, values: Vector, rng: Generator) -> list[Replicate]:
        """Of whatever else was recorded."""
        return []

    def describe(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def pictures(self, trace: Draws) -> list[Curve]:
        return []


def layered(
    transform: Transform, likelihood: Density, states: Recorder, values: Vector
) -> tuple[Density, Recorder]:
    layer = Layer(
        transform.forward.handle, transform.adjoint.handle, likelihood.handle, states.handle, values
    )
    return Density(layered_likelihood, layer), Recorder(layered_states, layer)


class RepeatedCounts(Protocol):
    """Each animal is counted or missed, anew on each visit."""

    def declare(self, parameters: Parameters) -> None:
        self.detection = parameters.add_rate("detection", self.surveys.visit_frame(), "logit")
        self.logit = self.detection.predictor
        parameters.study.cautions += falling_counts(
            self.surveys.table, self.counts, self.unit_of, self.detection
        )

    def chances(self, values: Vector) -> Vector:
        return self.detection.inverse_link(self.detection.of(values)[: self.counts.size])

    def simulate(self, animals: Integers, values: Vector, rng: Generator) -> Simulation:
        counts = self.surveys.counts.copy()
        counts[self.surveys.made] = self.draw_counts(animals, values, rng)
        return Simulation({"counts": self.surveys.table.to_frame(count=counts)}, {})


def has_repeat_counts(protocol: Protocol) -> bool:
    """Whether its counts are plain binomial ones, and some unit has several. An index's are not."""
    return type(protocol) is RepeatedCounts and protocol.tells_detection
