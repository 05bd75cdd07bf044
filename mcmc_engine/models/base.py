"""What the engine asks of a model. docs/architecture.md walks through it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import msgspec
import pandas as pd

from mcmc_engine.errors import InputError, suggestion
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.handles import Density, Recorder
from mcmc_engine.kernels.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.parameters import Parameters
from mcmc_engine.samplers.sweep import Step
from mcmc_engine.variables import Observed, Variable

if TYPE_CHECKING:
    from mcmc_engine.trace import Trace


@dataclass
class Kernels:
    """A model's compiled parts, bound to the arrays of one chain.

    likelihood(values, gradient, data) gives the log-likelihood with its constants. Unless gradient is
    empty, it arrives zeroed and gets the derivative with respect to each of the values.
    states(rng, out, data) writes one draw of the model's variables, flattened and in order. Those in
    the group "fields" come last, and out ends before them when they are not due.
    steps run in each sweep after the engine's own move, and start(rng) gives them a first state.
    """

    likelihood: Density | None = None
    states: Recorder | None = None
    steps: Sequence[Step] = ()
    start: Callable[[Generator], None] | None = None
    # Further steps, built on the engine's position vector, which they may change.
    steps_with_position: Callable[[Vector], Sequence[Step]] | None = None
    # One entry, which is 1 while the sampler can work from an unbiased estimate of the likelihood.
    may_estimate: Integers | None = None


@dataclass
class Simulation:
    tables: dict[str, pd.DataFrame]  # those that changed, in the input format
    truth: dict[str, Any]  # the model's variables, by name


@dataclass
class Replicate:
    """One posterior predictive check at one draw: the data, their expectation, and a fresh set."""

    name: str
    observed: Vector
    expected: Vector
    replicated: Vector
    statistic: Literal["freeman_tukey", "chi_square"] = "freeman_tukey"
    variance: Vector | None = None  # for chi_square; the expectation if None
    labels: Sequence[str] | None = None  # to name each residual


@dataclass
class Series:
    """A picture of a variable with one axis, such as abundance over time, with any data beside it."""

    title: str
    variable: str
    points: Sequence[tuple[str, float]] = ()  # (label on that axis, value)
    points_name: str = "counts"
    forecast_from: str | None = None


@dataclass
class Maps:
    """A picture of a quantity over cells, at each time."""

    title: str
    x: Vector
    y: Vector
    times: Sequence[str]
    median: Matrix  # (time, cell)
    low: Matrix  # the 95% interval
    high: Matrix


@dataclass
class Units:
    """What `pointwise` gives a log-likelihood for. A weight stands for that many identical units."""

    name: str
    labels: Sequence[str]
    weights: Vector | None = None


class Model:
    name: ClassVar[str]
    title: ClassVar[str] = ""  # as a methods section would put it, after "We fitted"
    citation: ClassVar[str] = ""
    tables: ClassVar[dict[str, TableSpec]]
    formulas: ClassVar[dict[str, str | None]] = {}  # each rate's default; None if it is optional
    Options: ClassVar[type[Section]] = Section
    spellings: ClassVar[
        dict[str, dict[str, str]]
    ] = {}  # for each option, other packages' names of its values

    has_gradient = True
    field_stride = 1

    def __init__(self, study: Study) -> None:
        """Check the data, and declare parameters and variables. Compile nothing: bad input must fail fast."""
        self.study = study
        self.options = study.config.options
        self.parameters = Parameters(study)
        self.variables: list[Variable] = []
        self.observed: list[Observed] = []

    def kernels(self, values: Vector) -> Kernels:
        """Called once for each chain, whose current values vector this is. Scratch arrays must be fresh."""
        raise NotImplementedError

    def describe(self) -> list[str]:
        """What was understood of the data, a fact a line."""
        return []

    def impossible_data(self, values: Vector) -> InputError:
        """Why the likelihood is zero at these values, as it was everywhere that was tried."""
        return self.study.error(
            "model", "no parameter values make the data possible. Check the data and the priors."
        )

    def notes(self) -> list[str]:
        """What a reader must know to take the estimates the right way; shown with every summary."""
        return []

    def warnings(self, trace: "Trace") -> list[str]:
        """What an expert would say of this posterior, each with its cure."""
        return []

    def draw_prior(self, rng: Generator, given: Mapping[str, Any] | None = None) -> dict[str, Vector]:
        """Each parameter by name. A model with priors of its own completes the draw."""
        return self.parameters.draw_prior(rng, given)

    def simulate(self, values: Vector, rng: Generator) -> Simulation:
        """New data on the same survey design."""
        raise self.study.error(
            "model", f"{self.name} cannot simulate data. Give its class a simulate method."
        )

    def units(self) -> Units | str:
        """The units that are independent given the values, or a sentence on why there are none."""
        return f"{self.name} has no pointwise likelihood."

    def pointwise(self, values: Vector, draw: Mapping[str, Any]) -> Vector:
        """Each unit's log-likelihood, with the states summed out. draw holds that draw's variables."""
        raise NotImplementedError

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """The posterior predictive checks that suit the model."""
        return []

    def pictures(self, trace: "Trace") -> list[Series | Maps]:
        return []

    def forecast_length(self) -> int:
        """How many periods at the end of each time axis lie beyond the data."""
        return getattr(self.options, "forecast", 0)

    def for_likelihood(self) -> "Model":
        """The model that `mle` maximises. One that samples with steps of its own may offer a form without."""
        return self

    def confounded(self) -> list[str]:
        """Parameters that the model's structure cannot separate, whatever the curvature shows."""
        return []

    def sample_size(self) -> float:
        """The n of AICc."""
        units = self.units()
        if isinstance(units, str):
            return sum(observed.values.size for observed in self.observed)
        return len(units.labels) if units.weights is None else float(units.weights.sum())

    def resolved_config(self) -> dict[str, Any]:
        """The config with every default filled in."""
        config = self.study.config
        return {
            "model": self.name,
            "data": {name: table.source for name, table in self.study.tables.items()},
            "formulas": self.study.formulas_used,
            "options": msgspec.to_builtins(self.options),
            "priors": self.parameters.prior_texts(),
            "sampling": msgspec.to_builtins(config.sampling),
        }


def build_model(study: Study) -> Model:
    """The study's model, once every formula and prior of the config has found its use."""
    model = study.config.model(study)
    for rate in study.config.formulas:
        if rate not in study.formulas_used:
            message = (
                "this rate plays no part with these options and tables. Remove it, or change the options."
            )
            raise study.error(f"formulas.{rate}", message)
    known = model.parameters.prior_texts()
    for name in study.config.priors:
        if name not in known:
            raise study.error(
                f"priors.{name}", f"this model has no such parameter. {suggestion(name, known)}"
            )
    return model
