"""Breeding data: young in nests, and the shares of successful nests, of breeders and of daughters."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Mask, Table, Vector
from mcmc_engine.models.integrated.counts import named_column, read_years
from mcmc_engine.parts.factorials import log_binomials, log_factorials

OWN_COLUMNS = ("year", "young", "broods", "successful", "daughters", "sons", "females", "bred")
_NOT_RECORDED = "no record"
_NEWTON_STEPS = 6  # towards a saddle point, which need only be near
# A table's length is a power of two, so that models share it. Kernels compute what lies beyond it.
_TABLE_REACH, _LEAST_COUNT, _MOST_TABLE_BITS = 4, 64, 17
_YES, _NO = ("1", "true", "yes", "t", "y"), ("", "0", "false", "no", "f", "n")


def factorial_table(largest: float) -> Vector:
    """The log factorials that a population with counts up to this is likely to need."""
    bits = int(_TABLE_REACH * max(largest, _LEAST_COUNT)).bit_length()
    return _factorial_table(min(bits, _MOST_TABLE_BITS))


@cache
def _factorial_table(bits: int) -> Vector:
    return log_factorials(np.arange(2.0**bits))


@dataclass
class BreedingRecords:
    """Some rows of a table: so many events in so many tries, at one year's value of a rate.

    The events are young for productivity, and binomial successes for every other rate.
    """

    rate: str
    table: Table
    rows: Integers
    years: Integers
    tries: Vector
    events: Vector
    constants: Vector  # each row's share of the log-likelihood that is free of the rate
    is_minimum: Mask | None = None  # for broods that are not plain Poisson counts, which have no constants

    def ordered_events(self) -> Vector:
        return self.events[np.lexsort([self.events, self.tries, self.years])]

    def describe(self) -> str:
        events, tries = f"{self.events.sum():,.0f}", f"{self.tries.sum():,.0f}"
        share = f"{events} young in {tries} broods" if self.rate == "productivity" else f"{events} of {tries}"
        if self.is_minimum is not None and self.is_minimum.any():
            share += f" (only a minimum in {self.is_minimum.sum():,} rows)"
        return f"{self.rate.capitalize().replace('_', ' ')}: {share}, in {np.unique(self.years).size} years."

    def labels(self) -> list[str]:
        lines = self.table.lines[self.rows]
        return [f"{self.rate} in {year}, {self.table.unit} {line}" for year, line in zip(self.years, lines)]


def _shares(rate: str, table: Table, tries: Vector, events: Vector) -> BreedingRecords:
    rows = np.flatnonzero((tries > 0) & ~np.isnan(events))
    tries, events = tries[rows], events[rows]
    ways = log_binomials(tries, events)
    return BreedingRecords(rate, table, rows, read_years(table)[rows], tries, events, ways)


def _log_ways_to_fill(nests: float, young: float) -> float:
    """The log of the coefficient of x^young in (eˣ − 1)^nests, by Cauchy's integral near its saddle point."""
    if young == nests:
        return 0.0
    if nests == 1:
        return -math.lgamma(young + 1)
    mean = young / nests
    radius = min(mean, 2 * (mean - 1))
    for _ in range(_NEWTON_STEPS):
        radius -= (radius + mean * math.expm1(-radius)) / (1 - mean * math.exp(-radius))
    points = 64 + int(16 * math.sqrt(young))
    angles = 2j * np.pi * np.arange(points) / points
    x = radius * np.exp(angles)
    logs = nests * np.log((np.exp(x - radius) - math.exp(-radius)) / -math.expm1(-radius)) - young * angles
    peak = nests * (radius + math.log(-math.expm1(-radius))) - young * math.log(radius)
    return peak + math.log(np.exp(logs).mean().real)


def read_breeding_records(study: Study) -> dict[str, BreedingRecords]:
    breeding_records = _read_nests(study) if "productivity" in study.tables else []
    if "breeding" in study.tables:
        table = study.tables["breeding"]
        females, bred = table.counts("females", _NOT_RECORDED), table.counts("bred", _NOT_RECORDED)
        table.refuse(bred > females, "bred", '"{}" is more than the females of this row. Correct it.')
        table.refuse(np.isnan(females) & (bred >= 0), "females", "this is empty. Fill it in.")
        breeding_records.append(_shares("breeding", table, females, bred))
    for records in breeding_records:
        if not records.rows.size:
            raise InputError(f"{records.table.source}: no row tells of {records.rate}. Fill some in.")
    return {records.rate: records for records in breeding_records}


def _read_nests(study: Study) -> list[BreedingRecords]:
    table, breeding_records = study.tables["productivity"], []
    years, young = read_years(table), _young(study, table)
    nests = table.counts("broods", _NOT_RECORDED) if "broods" in table else np.ones(len(table))
    if "broods" in table:
        table.refuse(np.isnan(nests) & (young >= 0), "broods", "this is empty. Fill it in.")
        table.refuse((nests == 0) & (young > 0), "young", '"{}" young come from no broods. Correct one.')
    if "nest" in table or nests.max() > 1:
        table.require_unique(*table.columns)
    elif "broods" not in table and np.unique(years).size == years.size > 1:
        text = (
            f'{table.source} has no column "broods", so each row is taken as a single nest, and there '
            "is one a year. If the rows are yearly totals, add that column."
        )
        study.cautions.append(Finding("rows_taken_as_nests", text))
    never_empty, minima = bool(study.formula("nest_success")), _minima(study, table)
    if never_empty and minima is not None:
        message = "at least 0 young does not say whether the nest succeeded. Leave this empty, or correct it."
        table.refuse(minima & (young == 0), "young", message)
    if never_empty:
        successful = _successful(table, nests, young)
        breeding_records.append(_shares("nest_success", table, nests, successful))
        nests = successful
    elif "successful" in table:
        message = 'the column "successful" is not used. To model it, add the formula "nest_success: ~ 1".'
        study.cautions.append(Finding("column_unused", f"{table.source}: {message}"))
    rows = np.flatnonzero((nests > 0) & ~np.isnan(young))
    tries, events = nests[rows], young[rows]
    if never_empty and minima is not None and (nests > 1).any():
        message = "with nest_success, this needs a row for each nest. Give those, or remove one of the two."
        raise study.error("options.minimum_broods", message)
    is_minimum = None if minima is None else minima[rows]
    if is_minimum is not None:
        constants = np.zeros(rows.size)
    elif never_empty:
        constants = np.array([_log_ways_to_fill(*pair) for pair in zip(tries, events)])
    else:
        constants = events * np.log(tries) - log_factorials(events)
    if rows.size or not never_empty:
        breeding_records.append(
            BreedingRecords("productivity", table, rows, years[rows], tries, events, constants, is_minimum)
        )
    if "daughters" in table or "sons" in table:
        daughters, sons = (table.counts(name, "young not sexed") for name in ("daughters", "sons"))
        table.refuse(
            np.isnan(daughters) != np.isnan(sons), "sons", "give both daughters and sons, or neither."
        )
        breeding_records.append(_shares("sex_ratio", table, daughters + sons, daughters))
    return breeding_records


def _young(study: Study, table: Table) -> Vector:
    if study.config.options.brood_size != "normal":
        return table.counts("young", _NOT_RECORDED)
    young = table.numbers("young", _NOT_RECORDED)
    if (young < 0).any():
        message = f"this is negative, and is fitted as it stands. Leave the cell empty for {_NOT_RECORDED}."
        problem = table.error(np.flatnonzero(young < 0), "young", message)
        study.cautions.append(Finding("negative_count", str(problem)))
    return young


def _minima(study: Study, table: Table) -> Mask | None:
    """Which rows give only a minimum; None if all are exact Poisson counts."""
    column = named_column(study, table, "minimum_broods")
    if column is None:
        return None if study.config.options.brood_size == "poisson" else np.zeros(len(table), bool)
    cells = np.array([str(cell).casefold() for cell in table[column].cells()])
    message = '"{}" is neither 1, for a minimum, nor 0 or empty, for an exact number. Correct it.'
    table.refuse(~np.isin(cells, _YES + _NO), column, message)
    return np.isin(cells, _YES)


def _successful(table: Table, nests: Vector, young: Vector) -> Vector:
    if "successful" not in table:
        if (nests > 1).any():
            raise InputError(
                f'{table.source}: nest_success needs one row for each nest, or a column "successful" with '
                "the number of broods that fledged any young. Add it, or remove the formula."
            )
        return np.minimum(young, 1)
    successful = table.counts("successful", _NOT_RECORDED)
    table.refuse(np.isnan(successful) & (young >= 0), "successful", "this is empty. Fill it in.")
    table.refuse(successful > nests, "successful", '"{}" is more than the nests of this row. Correct it.')
    message = '"{}" does not fit the young: a nest is successful if it has at least one. Correct it.'
    table.refuse((successful > young) | ((successful == 0) & (young > 0)), "successful", message)
    return successful
