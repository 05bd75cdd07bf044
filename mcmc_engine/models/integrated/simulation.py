"""New data from an integrated model. The population is simulated class by class, apart from the kernels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.inputs.table import LARGEST_COUNT
from mcmc_engine.kernels.compiler.jit import Generator, Integers, Matrix, Vector
from mcmc_engine.kernels.hmm.life_cycle import cycle
from mcmc_engine.models.integrated.marks import Marks, frequencies, history_matrix, year_columns
from mcmc_engine.models.integrated.nests import Tally
from mcmc_engine.models.integrated.plan import Plan
from mcmc_engine.models.integrated.rates import Demography, Lives
from mcmc_engine.parts.results import Simulation

_CEILING = LARGEST_COUNT / 100  # on each year's recruits, so that a wild prior still gives a readable table


def simulate(demography: Demography, plan: Plan | None, values: Vector, rng: Generator) -> Simulation:
    truth = _population(demography, plan.filled(values, rng), rng) if plan else {}
    abundance, tables = truth.get("abundance"), {}
    if demography.counts and abundance is not None:
        counts = demography.counts
        new = draw_counts(demography, values, expected_counts(demography, values, abundance), rng)
        tables["counts"] = counts.table.to_frame(
            count=np.where(counts.made, new, np.nan)[counts.row_years - counts.years[0]]
        )
    for marks, lives in zip(demography.marks, demography.lives):
        chances = fate_chances(demography, marks, lives, values, abundance)
        if marks.name == "histories":
            tables[marks.name] = _histories(demography, marks, lives, values, abundance, rng)
        else:
            fates = rng.multinomial(marks.released.astype(np.int64), chances[lives.cohort])
            columns = year_columns(marks.table).items()
            met = {
                column: fates[:, year - marks.first_year - 1]
                for year, column in columns
                if year > marks.first_year
            }
            tables[marks.name] = marks.table.to_frame(**met)
    tables |= _tallies(demography, values, abundance, rng)
    for name, yearly in demography.rates.items():
        truth[name], used = np.zeros(len(yearly.labels)), yearly.index >= 0
        truth[name][yearly.index[used]] = demography.natural(name, values, abundance)[used]
    return Simulation(tables, truth)


def mean_brood(rate: Any, never_empty: bool) -> Any:
    return -rate / np.expm1(-rate) if never_empty else rate


def _population(demography: Demography, plan: Matrix, rng: Generator) -> dict[str, Any]:
    options, order = demography.options, demography.options.breeding_age
    classes, immigrants = [rng.poisson(np.minimum(plan[:order, cycle.PRODUCTIVITY][::-1], _CEILING))], []
    for row in plan[order:-2]:
        breeders = classes[-1][-1]
        predictors = np.clip(row + plan[-1] * (breeders / demography.reference - 1), -700, 100)
        rates, chances = np.exp(predictors), 1 / (1 + np.exp(-predictors))
        born = breeders * mean_brood(rates[cycle.PRODUCTIVITY], demography.never_empty)
        yearlings = rng.poisson(min(born * chances[cycle.SUCCESS : cycle.SURVIVAL + 1].prod(), _CEILING))
        exposure = breeders if options.immigration == "per_capita" else 1
        immigrants.append(rng.poisson(min(exposure * rates[cycle.IMMIGRATION], _CEILING)))
        *aged, staying = yearlings, *rng.binomial(classes[-1], chances[cycle.SURVIVAL + 1 :])
        classes.append(np.array([*aged[:-1], aged[-1] + staying + immigrants[-1]]))
    path, known = np.array(classes)[:, -1], demography.counted_years.size
    truth: dict[str, Any] = {"abundance": path}
    if known > 1:
        truth["growth_rate"] = path[1:known] / np.where(path[: known - 1] > 0, path[: known - 1], np.nan)
    if order > 1:
        truth["prebreeders"] = np.array(classes)[:, :-1].T
    if "immigration" in demography.rates:
        truth["immigrants"] = np.array(immigrants)
    if options.horizon.years:
        truth["decline"] = (path[known:] < path[known - 1]).astype(int)
    if options.horizon.threshold:
        truth["below_threshold"] = np.maximum.accumulate(path[known:] < options.horizon.threshold).astype(int)
    return truth


def expected_counts(demography: Demography, values: Vector, abundance: Vector) -> Vector:
    """The mean of each year's count; its median if it is lognormal."""
    years = demography.counted_years
    return np.asarray(abundance)[: years.size] * (
        demography.natural("breeding", values)[0, 0, years] if demography.hides_nonbreeders else 1.0
    )


def draw_counts(demography: Demography, values: Vector, expected: Vector, rng: Generator) -> Vector:
    if demography.noise is None:
        return rng.poisson(expected).astype(float)
    errors = rng.normal(0, demography.noise.of(values)[0], expected.size)
    if demography.options.observation == "normal":
        return expected + errors
    return np.where(expected > 0, expected * np.exp(errors), np.nan)


def _chances(
    demography: Demography, marks: Marks, lives: Lives, values: Vector, abundance: Any
) -> tuple[Matrix, Matrix]:
    """Survival and encounter, (cohorts, intervals). Before release an animal survives and is not met."""
    survival = demography.natural("survival", values, abundance)[lives.cells]
    encounter = demography.natural(marks.encounter, values)[lives.cells]
    return np.where(lives.at_large, survival, 1.0), np.where(lives.at_large & marks.searched, encounter, 0.0)


def fate_chances(
    demography: Demography, marks: Marks, lives: Lives, values: Vector, abundance: Any
) -> Matrix:
    """(cohorts, intervals + 1): of being met first after each interval, and of never being met."""
    survival, encounter = _chances(demography, marks, lives, values, abundance)
    passing = survival if marks.is_recovery else survival * (1 - encounter)
    reaching = np.cumprod(np.column_stack([np.ones(len(passing)), passing[:, :-1]]), axis=1)
    met = reaching * (1 - survival if marks.is_recovery else survival) * encounter
    return np.column_stack([met, np.maximum(1 - met.sum(axis=1), 0)])


def _histories(
    demography: Demography, marks: Marks, lives: Lives, values: Vector, abundance: Any, rng: Generator
) -> pd.DataFrame:
    """A row for each animal, first caught as before. One that was lost on its only capture stays so."""
    table, (years, old) = marks.table, history_matrix(demography.study)
    frequency = frequencies(table)
    rows = np.repeat(np.arange(len(table)), np.abs(frequency).astype(np.int64))
    first, lost = np.searchsorted(marks.row, rows), ((frequency < 0) & (old.sum(axis=1) == 1))[rows]
    survival, recapture = (
        c[lives.cohort[first]] for c in _chances(demography, marks, lives, values, abundance)
    )
    alive = np.cumprod(rng.random(survival.shape) < survival, axis=1) * ~lost[:, None]
    caught = np.pad(alive * (rng.random(survival.shape) < recapture), ((0, 0), (1, 0)))
    caught[np.arange(rows.size), marks.start[first]] = 1
    caught = caught[:, np.array(years) - years[0]]
    if marks.dotted_years:
        caught = np.where(np.isin(years, marks.dotted_years) & (caught == 0), ".", caught.astype(str))
    new: dict[str, Any] = {"frequency": np.where(lost, -1, 1)} if "frequency" in table else {}
    if "history" in table:
        new["history"] = ["".join(map(str, row)) for row in caught]
    else:
        new |= dict(zip(year_columns(table).values(), caught.T))
    if "animal" in table and rows.size != len(table):
        new["animal"] = np.arange(1, rows.size + 1)
    return table.take(rows).to_frame(**new)


def tally_rates(demography: Demography, rate: str, years: Integers, values: Vector, abundance: Any) -> Vector:
    return demography.natural(rate, values, abundance)[0, 0, years - demography.first_year]


def draw_events(tally: Tally, tries: Vector, rates: Vector, never_empty: bool, rng: Generator) -> Vector:
    if tally.rate != "productivity":
        return rng.binomial(tries.astype(np.int64), rates).astype(float)
    if not never_empty:
        return rng.poisson(np.minimum(tries * rates, _CEILING)).astype(float)
    # A brood that is not empty is a first arrival within the unit interval, and those that follow it.
    row = np.repeat(np.arange(tries.size), tries.astype(np.int64))
    remaining = rates[row] + np.log1p(rng.random(row.size) * np.expm1(-rates[row]))
    return tries + rng.poisson(np.clip(np.bincount(row, remaining, tries.size), 0, _CEILING))


def _tallies(
    demography: Demography, values: Vector, abundance: Any, rng: Generator
) -> dict[str, pd.DataFrame]:
    tallies, tables = demography.tallies, demography.study.tables
    columns: dict[str, Vector] = {}

    def redraw(rate: str, design: Tally, tries: Vector) -> Vector:
        years = design.years
        if (
            rate not in demography.rates
            or (demography.rates[rate].index[0, 0, years - demography.first_year] < 0).any()
        ):
            message = (
                f"every nest failed in some year, so the model has no {rate} to simulate that year from."
            )
            raise demography.study.error("data.productivity", f"{message} Remove that year, or add counts.")
        rates, column = (
            tally_rates(demography, rate, years, values, abundance),
            np.full(len(design.table), np.nan),
        )
        column[design.rows] = draw_events(
            replace(design, rate=rate), tries, rates, demography.never_empty, rng
        )
        return column

    if success := tallies.get("nest_success"):
        successful = redraw("nest_success", success, success.tries)
        columns["young"] = redraw("productivity", success, successful[success.rows])
        columns |= {"successful": successful} if "successful" in success.table else {}
    elif broods := tallies.get("productivity"):
        columns["young"] = redraw("productivity", broods, broods.tries)
    if sexed := tallies.get("sex_ratio"):
        columns["daughters"] = redraw("sex_ratio", sexed, sexed.tries)
        columns["sons"] = -columns["daughters"]
        columns["sons"][sexed.rows] += sexed.tries
    new = {"productivity": tables["productivity"].to_frame(**columns)} if columns else {}
    if breeding := tallies.get("breeding"):
        new["breeding"] = breeding.table.to_frame(bred=redraw("breeding", breeding, breeding.tries))
    return new
