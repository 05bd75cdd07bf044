"""What the engine asks of a model. docs/architecture.md walks through it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import msgspec

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import TableSpec
from mcmc_engine.kernels.compiler.handles import Density, Recorder
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Vector
from mcmc_engine.parameters import Parameters
from mcmc_engine.parts.holdouts import Holdout
from mcmc_engine.parts.predicted_abundance import PredictedAbundance, StoredAbundance
from mcmc_engine.parts.results import Maps, Replicate, Series, Simulation, Total, Units
from mcmc_engine.parts.symmetries import Symmetry, usual_symmetries
from mcmc_engine.samplers.exchange import Exchange
from mcmc_engine.samplers.sweep import Step
from mcmc_engine.variables import Draws, Observed, Variable


@dataclass
class Completion:
    """For variables that Python computes from those that a recorder writes, such as a forecast.

    complete(draws, first, seed) takes a block of the parameters and of `recorded` by name, (draw, ...), and
    gives the model's variables. first is the block's place in the chain, and seed is the chain's. No draw
    may depend on how the chain was cut into blocks.
    """

    recorded: list[Variable]
    complete: Callable[[Mapping[str, Any], int, int], dict[str, Any]]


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
    _: KW_ONLY  # the rest is for the built-in models
    # For a likelihood that is only a surrogate: what makes the draws exact.
    exchange: Exchange | None = None
    # One entry, which is 1 while the sampler can work from an unbiased estimate of the likelihood.
    may_estimate: Integers | None = None
    # Where `states` writes other variables than the model's own.
    completion: Completion | None = None


class Model:
    """Users subclass this, so a new member needs a name that none of them would choose for their own data."""

    name: ClassVar[str]
    title: ClassVar[str] = ""  # as a methods section would put it, after "We fitted"
    citation: ClassVar[str] = ""
    tables: ClassVar[dict[str, TableSpec]]
    formulas: ClassVar[dict[str, str | None]] = {}  # each rate's default; None if it is optional
    Options: ClassVar[type[Section]] = Section
    # For each option, other packages' names of its values.
    spellings: ClassVar[dict[str, dict[str, str]]] = {}

    # By parameter: the data that bear on it alone, for advice where the data in hand leave it open.
    informed_by: ClassVar[dict[str, str]] = {
        "detection_coef": "more visits, a second observer, distances or marked animals",
        "survival_coef": "marked or tracked animals",
        "staying_away_coef": "tracked animals, or surveys of the ground around",
        "recruitment_coef": "counts of young",
        "productivity_coef": "records of nests",
    }

    # An outlying count above this stops a new fit until the user confirms it, since the fit would crawl.
    largest_unconfirmed_count: ClassVar[float] = math.inf

    has_gradient = True
    field_stride = 1

    def __init__(self, study: Study) -> None:
        """Check the data, and declare parameters and variables. Compile nothing: bad input must fail fast."""
        self.study = study
        self.options = study.config.options
        self.parameters = Parameters(study)
        self.variables: list[Variable] = []
        self.observed: list[Observed] = []

    @classmethod
    def tables_for(cls, options: Any) -> dict[str, TableSpec]:
        """The tables, where an option changes their columns."""
        return cls.tables

    @classmethod
    def declared_rates(cls, options: Mapping[str, Any]) -> list[str]:
        """The names of further rates that a config's unchecked options declare. Each may have a formula."""
        return []

    def kernels(self, values: Vector) -> Kernels:
        """Called once for each chain, whose current values vector this is. Scratch arrays must be fresh."""
        raise NotImplementedError

    def symmetries(self, values: Vector) -> list[Symmetry]:
        """Where else the posterior may have a mode, given one at these values. See parts/symmetries.py."""
        return list(usual_symmetries(self.parameters, values))

    def for_search(self) -> "Model | None":
        """An approximation with the same parameters, in which to look for modes, if the model is too slow."""
        return None

    def pilot_starts(self) -> list[Symmetry]:
        """Under steps of its own: parameters, far apart, from which short chains seek its modes."""
        return []

    def log_marginal_posterior(self, values: Vector) -> float:
        """Of the parameters with the steps' states integrated out, up to a constant; NaN if it is unknown."""
        return float("nan")

    def totals_to_check(self) -> list[Total]:
        """The variables that count animals, each with what the data show of it."""
        return []

    def likelihood_cost(self, values: Vector) -> float | None:
        """The rough cost of the likelihood here, in any unit, if it varies much. The search keeps it low."""
        return None

    def quantity_of(self, rate: str) -> str:
        """The name of what a rate's inverse link gives, if that is not the rate: a multinomial's odds."""
        return rate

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

    def warnings(self, trace: Draws) -> list[str]:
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

    def unit_of_repeat_visits(self) -> Integers | None:
        """Where counts are binomial repeat visits: the place in `pointwise` of each row of detection."""
        return None

    def for_cross_validation(self) -> Holdout | str:
        """What it can be fitted without, by default its sites, or a sentence on why there is nothing."""
        units = self.units()
        if isinstance(units, str):
            return units
        if not units.sites:
            return f"The units of {self.name} do not name their sites. Compare by LOO."
        return Holdout(self.study, units.sites, self.pointwise, units.weights)

    def replicate(self, values: Vector, draw: Mapping[str, Any], rng: Generator) -> list[Replicate]:
        """The posterior predictive checks that suit the model."""
        return []

    def pictures(self, trace: Draws) -> list[Series | Maps]:
        return []

    def predicted_abundance(self) -> PredictedAbundance | StoredAbundance | str:
        """The animals in new cells, for totals and maps, or a sentence on why the model has none."""
        return f"{self.name} has no abundance that varies from place to place. Use `summary` or `derive`."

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
