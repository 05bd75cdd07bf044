"""The options of an integrated model, and the combinations that it refuses."""

from typing import Annotated, Any, Literal, get_args

from msgspec import Meta

from mcmc_engine.errors import suggestion
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.unused_options import is_set, note_unused
from mcmc_engine.surveys.mark_file import is_inp

LATEST_EXACT_BREEDING = 4

DensityDependent = Literal["productivity", "immigration", "survival", "juvenile_survival", "adult_survival"]
Observation = Literal["poisson", "normal", "lognormal"]
Horizon = Annotated[int, Meta(ge=1, le=200)]


class Forecast(Section):
    years: Horizon
    threshold: Annotated[float, Meta(gt=0, le=1e15)] | None = None


class IntegratedOptions(Section):
    breeding_age: Annotated[int, Meta(ge=1, le=15)] = 1
    age_classes: Annotated[int, Meta(ge=1, le=30)] = 2
    observation: Observation = "poisson"
    counted: dict[str, str | int] = {}  # noqa: RUF012 (msgspec copies an empty default)
    counts_of: Literal["females", "pairs"] = "females"
    sex_ratio: Annotated[float, Meta(gt=0, le=1)] | None = None
    immigration: Literal["per_capita", "number"] = "per_capita"
    density_dependence: str | list[str] = []  # noqa: RUF012
    density_reference: Annotated[float, Meta(gt=0, le=1e15)] | None = None
    forecast: Horizon | Forecast | None = None
    likelihood: Literal["exact", "kalman"] = "exact"
    bin_width: Annotated[int, Meta(ge=1, le=100_000)] = 1
    first_history_year: int | None = None
    groups: list[str | int] | None = None  # the names of a MARK file's frequency columns
    group_ages: list[Annotated[int, Meta(ge=0, le=1000)]] | None = None  # their ages at first capture
    covariates: list[str] | None = None  # the names of the columns after them
    states: list[str | int] | None = None  # of multistate histories
    unobservable: list[str | int] = []  # noqa: RUF012
    impossible_moves: list[str] = []  # noqa: RUF012
    life_cycle: dict[str, Any] | None = None  # declaration.py reads it
    standard_errors: str | None = None  # a column of the counts
    brood_size: Literal["poisson", "normal", "negative_binomial"] = "poisson"
    minimum_broods: str | None = None  # a column of the productivity table

    @property
    def density_dependent(self) -> list[str]:
        """The rates that depend on density."""
        given = self.density_dependence
        return list(dict.fromkeys([given] if isinstance(given, str) else given))

    @property
    def animals(self) -> str:
        """What abundance counts."""
        return "breeders" if self.life_cycle is None else "animals"

    @property
    def is_exact(self) -> bool:
        return self.likelihood == "exact" and self.bin_width == 1

    @property
    def horizon(self) -> Forecast:
        return self.forecast if isinstance(self.forecast, Forecast) else Forecast(years=self.forecast or 0)


_NEED_COUNTS = (
    "observation",
    "counted",
    "counts_of",
    "immigration",
    "density_dependence",
    "forecast",
    "likelihood",
    "bin_width",
    "life_cycle",
    "standard_errors",
)
_NEED_NESTS = ("brood_size", "minimum_broods")
# What a declared life cycle says in its own way.
_REPLACED = {
    "breeding_age": "the life cycle's stages say when animals breed.",
    "counts_of": 'give the life cycle a series with "share: breeding".',
    "sex_ratio": "write the share of daughters into the mean of the births.",
    "immigration": "write immigrants as arrivals, or for each animal as births.",
    "bin_width": "nothing is binned.",
}


def declared_rates(life_cycle: Any) -> list[str]:
    """The names under `rates`, of a life cycle that may not have been checked."""
    rates = life_cycle.get("rates") if isinstance(life_cycle, dict) else None
    return list(map(str, rates)) if isinstance(rates, dict | list) else []


def _check_broods(study: Study) -> None:
    options: IntegratedOptions = study.config.options
    for name in _NEED_NESTS:
        if is_set(study, name) and "productivity" not in study.tables:
            raise study.error(f"options.{name}", "this needs the table productivity. Add it, or remove this.")
        if is_set(study, name) and "productivity" in options.density_dependent:
            message = "productivity that depends on density takes only Poisson broods. Remove one of the two."
            raise study.error(f"options.{name}", message)
    if is_set(study, "brood_size") and study.formula("nest_success"):
        message = "with nest_success, a successful nest's young are Poisson. Remove one of the two."
        raise study.error("options.brood_size", message)


def _note_unused(study: Study) -> None:
    if "histories" not in study.tables or not is_inp(study.tables["histories"]):
        note_unused(study, ["groups", "group_ages", "covariates"], "no histories come from a MARK file")
    if "counts" not in study.tables:
        note_unused(study, ["breeding_age", "sex_ratio"], "there are no counts")
    if not study.config.options.density_dependent:
        note_unused(study, ["density_reference"], "no rate depends on density")


def check_options(study: Study) -> None:
    options: IntegratedOptions = study.config.options
    if not set(study.tables) - {"years"}:
        message = "there is nothing to fit. Add counts, recaptures, histories, recoveries or productivity."
        raise study.error("data", message)
    _check_broods(study)
    _note_unused(study)
    if "counts" not in study.tables:
        for name in _NEED_COUNTS:
            if is_set(study, name):
                raise study.error(f"options.{name}", "this needs counts. Add that table, or remove this.")
        return
    if options.life_cycle is not None:
        for name, cure in _REPLACED.items():
            if is_set(study, name):
                raise study.error(f"options.{name}", f"this does not go with life_cycle. Remove it: {cure}")
    choices = [*get_args(DensityDependent), *declared_rates(options.life_cycle)]
    for rate in options.density_dependent:
        if rate not in choices:
            message = f'"{rate}" is not a choice. {suggestion(rate, choices)}'
            raise study.error("options.density_dependence", message)
    by_age = {"juvenile_survival", "adult_survival"} & set(options.density_dependent)
    lacks_immigration = not study.formula("immigration") and options.life_cycle is None
    add_immigration = 'there is no immigration. Add the formula "immigration: ~ 1", or remove this.'
    or_kalman = "" if options.density_dependent else ', or add "likelihood: kalman"'  # it would be refused
    refusals = [
        (
            options.life_cycle is None and options.age_classes > options.breeding_age + 1,
            "age_classes",
            f"all breeders survive alike, so with breeding_age {options.breeding_age} there are at most "
            f"{options.breeding_age + 1} age classes. Lower this, or raise breeding_age.",
        ),
        (
            options.likelihood == "exact" and options.breeding_age > LATEST_EXACT_BREEDING,
            "breeding_age",
            f"the exact likelihood reaches to {LATEST_EXACT_BREEDING} this way. Declare the stages under "
            f"life_cycle{or_kalman}.",
        ),
        (
            options.likelihood == "kalman" and options.bin_width > 1,
            "bin_width",
            "the Kalman approximation has no bins. Remove one of the two options.",
        ),
        (
            options.likelihood == "kalman" and options.density_dependent,
            "density_dependence",
            'the Kalman approximation needs rates that are free of density. Use "likelihood: exact".',
        ),
        (
            by_age and ("survival" in options.density_dependent or options.age_classes == 1),
            "density_dependence",
            "survival has one slope for all ages here. Name survival alone, or give two or more age_classes "
            "and name juvenile_survival, adult_survival or both.",
        ),
        (
            lacks_immigration and "immigration" in options.density_dependent,
            "density_dependence",
            add_immigration,
        ),
        (lacks_immigration and options.immigration == "number", "immigration", add_immigration),
    ]
    for applies, key, message in refusals:
        if applies:
            raise study.error(f"options.{key}", message)
