"""New data from an integrated model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.kernels.compiler.jit import Generator, Matrix, Vector
from mcmc_engine.models.integrated.broods import draw_young
from mcmc_engine.models.integrated.counts import Counts, CountSeries
from mcmc_engine.models.integrated.demography import Demography
from mcmc_engine.models.integrated.lives import Lives
from mcmc_engine.models.integrated.marks import Marks, frequencies, history_matrix, year_columns
from mcmc_engine.models.integrated.nests import BreedingRecords
from mcmc_engine.models.integrated.outputs import Outputs
from mcmc_engine.models.integrated.population import simulate_population
from mcmc_engine.parts.life_cycle.arithmetic import evaluate, picks_in
from mcmc_engine.parts.results import Simulation


def simulate(demography: Demography, outputs: Outputs | None, values: Vector, rng: Generator) -> Simulation:
    truth = simulate_population(demography, outputs, values, rng) if outputs else {}
    abundance, tables = truth.get("abundance"), {}
    if counts := demography.counts:
        column = np.full(len(counts.table), np.nan)
        for series in counts.series:
            expected = expected_counts(demography, series, values, truth)
            by_year = np.where(series.made, draw_counts(demography, series, values, expected, rng), np.nan)
            column[series.rows] = by_year[counts.row_years[series.rows] - counts.years[0]]
        errors = _new_standard_errors(demography, counts, column)
        tables["counts"] = counts.table.to_frame(count=column, **errors)
    for marks, lives in zip(demography.marks, demography.lives):
        draw_table = _histories if marks.name == "histories" else _m_array
        tables[marks.name] = draw_table(demography, marks, lives, values, abundance, rng)
    if demography.moving:
        tables["histories"] = demography.moving.simulate(values, rng)
    tables |= _breeding_tables(demography, values, abundance, rng)
    for name, yearly in demography.rates.items():
        rates, used = np.zeros(len(yearly.labels)), yearly.index >= 0
        rates[yearly.index[used]] = demography.natural(name, values, abundance)[used]
        truth[demography.states.quantity_of(name)] = rates
    return Simulation(tables, truth)


def mean_brood(rate: Any, never_empty: bool) -> Any:
    return -rate / np.expm1(-rate) if never_empty else rate


def count_shares(demography: Demography, series: CountSeries, values: Vector) -> Vector:
    """The share of its stages that a series sees in each year."""
    rates = {
        pick: demography.rates[pick.rate].rate.inverse_link(values[demography.slots_of(pick)])
        for pick in picks_in(series.counted.share)
    }
    return np.broadcast_to(evaluate(series.counted.share, rates), series.values.size)


def expected_counts(
    demography: Demography, series: CountSeries, values: Vector, draw: Mapping[str, Any]
) -> Vector:
    """The mean of each year's count; its median if it is lognormal."""
    if demography.options.life_cycle is None:
        animals = np.asarray(draw["abundance"])
    else:
        animals = np.asarray(draw["stage_abundance"])[list(series.counted.stages)].sum(axis=0)
    return animals[: series.values.size] * count_shares(demography, series, values)


def count_sds(demography: Demography, series: CountSeries, values: Vector) -> Vector:
    """By year, for a series that is normal or lognormal."""
    if series.has_known_sd:
        return series.known_sd
    return np.full(series.values.size, values[demography.sd_slot(series)])


def draw_counts(
    demography: Demography, series: CountSeries, values: Vector, expected: Vector, rng: Generator
) -> Vector:
    if series.family == "poisson":
        return rng.poisson(expected).astype(float)
    errors = count_sds(demography, series, values) * rng.standard_normal(expected.size)
    if series.family == "normal":
        return expected + errors
    return np.where(expected > 0, expected * np.exp(errors), np.nan)


def _new_standard_errors(demography: Demography, counts: Counts, new: Vector) -> dict[str, Vector]:
    """A lognormal count keeps its coefficient of variation."""
    rescaled = [
        series.rows for series in counts.series if series.has_known_sd and series.family == "lognormal"
    ]
    if not rescaled:
        return {}
    column, rows = str(demography.options.standard_errors), np.concatenate(rescaled)
    errors = counts.table[column].numbers().copy()
    errors[rows] *= new[rows] / counts.table["count"].numbers()[rows]
    return {column: errors}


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


def _m_array(
    demography: Demography, marks: Marks, lives: Lives, values: Vector, abundance: Any, rng: Generator
) -> pd.DataFrame:
    """The same releases, with new fates."""
    chances = fate_chances(demography, marks, lives, values, abundance)
    fates = rng.multinomial(marks.released.astype(np.int64), chances[lives.cohort])
    met = {
        column: fates[:, year - marks.first_year - 1]
        for year, column in year_columns(marks.table).items()
        if year > marks.first_year
    }
    return marks.table.to_frame(**met)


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


def rates_in_rows(
    demography: Demography, rate: str, records: BreedingRecords, values: Vector, abundance: Any
) -> Vector:
    return demography.natural(rate, values, abundance)[demography.cells_of(rate, records)]


def draw_events(
    demography: Demography, rate: str, tries: Vector, rates: Vector, values: Vector, rng: Generator
) -> Vector:
    if rate == "productivity":
        return draw_young(demography, tries, rates, values, rng)
    return rng.binomial(tries.astype(np.int64), rates).astype(float)


def _breeding_tables(
    demography: Demography, values: Vector, abundance: Any, rng: Generator
) -> dict[str, pd.DataFrame]:
    breeding_records, tables = demography.breeding_records, demography.study.tables
    columns: dict[str, Vector] = {}

    def redraw(rate: str, design: BreedingRecords, tries: Vector) -> Vector:
        cells = demography.cells_of(rate, design)
        if (
            rate not in demography.rates
            or (cells[0] < 0).any()
            or (demography.rates[rate].index[cells] < 0).any()
        ):
            message = (
                f"every nest failed in some year, so the model has no {rate} to simulate that year from."
            )
            raise demography.study.error("data.productivity", f"{message} Remove that year, or add counts.")
        rates = rates_in_rows(demography, rate, design, values, abundance)
        column = np.full(len(design.table), np.nan)
        column[design.rows] = draw_events(demography, rate, tries, rates, values, rng)
        return column

    if success := breeding_records.get("nest_success"):
        successful = redraw("nest_success", success, success.tries)
        columns["young"] = redraw("productivity", success, successful[success.rows])
        if "successful" in success.table:
            columns["successful"] = successful
    elif broods := breeding_records.get("productivity"):
        columns["young"] = redraw("productivity", broods, broods.tries)
    if (broods := breeding_records.get("productivity")) and (flag := demography.options.minimum_broods):
        # Counting stops at the same number as before, so a brood that falls short of it is known exactly.
        bound = np.full(len(broods.table), np.inf)
        bound[broods.rows] = np.where(np.asarray(broods.is_minimum), broods.events, np.inf)
        columns[flag] = (columns["young"] >= bound).astype(float)
        columns["young"] = np.minimum(columns["young"], bound)
    if sexed := breeding_records.get("sex_ratio"):
        columns["daughters"] = redraw("sex_ratio", sexed, sexed.tries)
        columns["sons"] = np.full(len(sexed.table), np.nan)
        columns["sons"][sexed.rows] = sexed.tries - columns["daughters"][sexed.rows]
    new = {"productivity": tables["productivity"].to_frame(**columns)} if columns else {}
    if breeding := breeding_records.get("breeding"):
        new["breeding"] = breeding.table.to_frame(bred=redraw("breeding", breeding, breeding.tries))
    return new
