"""The options of an integrated model, and the combinations that it refuses."""

from typing import Annotated, Literal, get_args

from msgspec import Meta

from mcmc_engine.errors import suggestion
from mcmc_engine.inputs.schema import Section
from mcmc_engine.inputs.study import Study

LATEST_EXACT_BREEDING = 4

DensityDependent = Literal["productivity", "immigration", "survival", "juvenile_survival", "adult_survival"]
Horizon = Annotated[int, Meta(ge=1, le=200)]


class Forecast(Section):
    years: Horizon
    threshold: Annotated[float, Meta(gt=0, le=1e15)] | None = None


class IntegratedOptions(Section):
    breeding_age: Annotated[int, Meta(ge=1, le=15)] = 1
    age_classes: Annotated[int, Meta(ge=1, le=30)] = 2
    observation: Literal["poisson", "normal", "lognormal"] = "poisson"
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

    @property
    def density_dependent(self) -> list[str]:
        """The rates that depend on density."""
        given = self.density_dependence
        return list(dict.fromkeys([given] if isinstance(given, str) else given))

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
)


def check_options(study: Study) -> None:
    options: IntegratedOptions = study.config.options
    if not set(study.tables) - {"years"}:
        message = "there is nothing to fit. Add counts, recaptures, histories, recoveries or productivity."
        raise study.error("data", message)
    if "counts" not in study.tables:
        for name in _NEED_COUNTS:
            if getattr(options, name) != getattr(IntegratedOptions(), name):
                raise study.error(f"options.{name}", "this needs counts. Add that table, or remove this.")
        return
    for rate in options.density_dependent:
        if rate not in get_args(DensityDependent):
            message = f'"{rate}" is not a choice. {suggestion(rate, get_args(DensityDependent))}'
            raise study.error("options.density_dependence", message)
    by_age = {"juvenile_survival", "adult_survival"} & set(options.density_dependent)
    lacks_immigration = not study.formula("immigration")
    add_immigration = 'there is no immigration. Add the formula "immigration: ~ 1", or remove this.'
    refusals = [
        (
            options.age_classes > options.breeding_age + 1,
            "age_classes",
            f"all breeders survive alike, so with breeding_age {options.breeding_age} there are at most "
            f"{options.breeding_age + 1} age classes. Lower this, or raise breeding_age.",
        ),
        (
            options.likelihood == "exact" and options.breeding_age > LATEST_EXACT_BREEDING,
            "breeding_age",
            f'the exact likelihood reaches to {LATEST_EXACT_BREEDING}. Add "likelihood: kalman".',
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
