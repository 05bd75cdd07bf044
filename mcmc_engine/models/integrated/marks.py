"""Marked animals: m-arrays of recaptures or recoveries, and capture histories turned into one."""

import re
from dataclasses import dataclass

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.reading import require_columns
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector
from mcmc_engine.kernels.compiler.jit import Matrix
from mcmc_engine.models.integrated.counts import EVEN_STEPS, MOST_YEARS, read_years
from mcmc_engine.surveys.history_forms import Form, query_live_and_dead
from mcmc_engine.surveys.history_texts import read_frequencies, read_history_texts
from mcmc_engine.surveys.mark_file import is_inp, name_fields

MARK_TABLES = ("recaptures", "histories", "recoveries")
_OWN_COLUMNS = ("year", "age", "released", "history", "frequency")
_CAUGHT, _NOT_LOOKED_FOR = 1, 2  # their places in "01."
_YEAR_HEADING = re.compile(r"[Xx]?(\d{1,6})")  # R puts an X before a heading that is a number
_DATE_HEADING = re.compile(r"\d+([-/.]\d+)+")


@dataclass
class Marks:
    """An m-array. Interval j runs from first_year + j to the next year, in which the animals are met."""

    name: str
    table: Table
    first_year: int
    searched: Mask  # (intervals,)
    row: Integers  # (releases,): the table's row
    start: Integers  # the interval that follows the release
    age: Integers
    released: Vector
    met: Matrix  # (releases, intervals)
    dotted_years: tuple[int, ...] = ()  # in which the histories say that nobody looked

    @property
    def is_recovery(self) -> bool:
        return self.name == "recoveries"

    @property
    def encounter(self) -> str:
        """The rate that its animals meet besides survival. multistate.py has the m-array of moves."""
        return {"recoveries": "reporting", "moves": "transition"}.get(self.name, "recapture")

    @property
    def last_year(self) -> int:
        return self.first_year + self.searched.size

    @property
    def fates(self) -> Matrix:
        """met, with a last column for those never met again."""
        return np.column_stack([self.met, self.released - self.met.sum(axis=1)])

    def ordered_fates(self) -> Vector:
        """Those that occur, in an order that owes nothing to that of the rows."""
        fates = self.fates[np.lexsort([*self.fates.T, self.age, self.start])]
        return fates[fates > 0]

    def group_columns(self) -> list[str]:
        years = year_columns(self.table).values()
        return [c for c in self.table.columns if c.casefold() not in _OWN_COLUMNS and c not in years]

    def describe(self) -> str:
        what = "were found dead" if self.is_recovery else "led to a recapture"
        return (
            f"{self.name.capitalize()}: {self.released.sum():,.0f} releases from {self.first_year} on, of "
            f"which {self.met.sum():,.0f} {what} by {self.last_year}."
            + (f" Nobody looked in {listed(self.dotted_years, 20)}." if self.dotted_years else "")
        )


def year_columns(table: Table) -> dict[int, str]:
    found: dict[int, str] = {}
    for name in table.columns:
        if _DATE_HEADING.fullmatch(name):
            raise InputError(f'{table.source}: the heading "{name}" is not a year. {EVEN_STEPS} Give years.')
        if (match := _YEAR_HEADING.fullmatch(name)) and found.setdefault(int(match[1]), name) != name:
            raise InputError(f"{table.source}: two columns are headed {int(match[1])}. Keep one.")
    return dict(sorted(found.items()))


def read_marks(study: Study) -> list[Marks]:
    if "histories" not in study.tables and study.config.options.first_history_year is not None:
        raise study.error("options.first_history_year", "there is no table of histories. Remove this.")
    names = [name for name in MARK_TABLES if name in study.tables]
    if study.config.options.states:
        names = [name for name in names if name != "histories"]
    found = [_read_histories(study) if name == "histories" else _read_m_array(study, name) for name in names]
    for marks in found:
        unsearched = marks.first_year + 1 + np.flatnonzero(~marks.searched)
        if years := listed(year for year in unsearched if year not in marks.dotted_years):
            study.cautions.append(
                Finding(
                    "year_not_searched",
                    f"{marks.table.source}: there is no column for {years}, so nobody is taken to have "
                    "looked then. Add a column of zeros for a year in which none were found.",
                )
            )
    _query_ages(study, found)
    return found


def _query_ages(study: Study, found: list[Marks]) -> None:
    """Ages are years since birth. Coded from 1, the young would be pooled with the adults."""
    ages = sorted({int(age) for marks in found for age in marks.table.counts("age")})
    if len(ages) > 1 and ages[0] > 0:
        table, shift = found[0].table, ", ".join(f"{age}: {age - ages[0]}" for age in ages[:20])
        text = (
            f"{table.source}: no animal has age 0, which is that of the young of the year; the ages are "
            f'{listed(ages)}. If age {ages[0]} means the young, add "recode: {{age: {{{shift}}}}}" to each '
            "such table's entry in the config."
        )
        study.add_cautions(table.query("no_age_zero", text))


def _searched(table: Table, first_year: int, years: list[int]) -> Mask:
    if not years or not first_year < years[-1] <= first_year + MOST_YEARS:
        raise InputError(
            f"{table.source}: after the first release there must be a column for each later year, headed "
            f"{first_year + 1}, {first_year + 2} and so on, for at most {MOST_YEARS} years. Correct this."
        )
    return np.isin(np.arange(first_year + 1, years[-1] + 1), years)


def _read_m_array(study: Study, name: str) -> Marks:
    table = study.tables[name]
    years, columns, released = read_years(table), year_columns(table), table.counts("released")
    first_year = int(years.min())
    searched = _searched(table, first_year, list(columns))
    met = np.zeros((len(table), searched.size))
    for year, column in columns.items():
        cells, later = table.counts(column, "a year that is not after the release"), years < year
        message = '"{}" stands in a year that is not after the release. Move it, or correct the year.'
        table.refuse(~later & (cells > 0), column, message)
        table.refuse(later & (released > 0) & np.isnan(cells), column, "this is empty. Write 0 for none.")
        if year > first_year:
            met[:, year - first_year - 1] = np.nan_to_num(cells)
    message = '"{}" is fewer than the animals met again in this row. Correct it; each counts only once.'
    table.refuse(met.sum(axis=1) > released, "released", message)
    message = '"{}" is after the last year that has a column. Add the columns, or delete the row.'
    table.refuse(years > first_year + searched.size, "year", message)
    age, rows = table.counts("age").astype(np.int64), np.arange(len(table))
    marks = Marks(name, table, first_year, searched, rows, years - first_year, age, released, met)
    table.require_unique("year", "age", *marks.group_columns())
    return marks


def histories_table(study: Study) -> Table:
    """With a MARK file's numbers named, and with each animal's age at its first capture."""
    table, options = study.tables["histories"], study.config.options
    if is_inp(table):
        table = name_fields(table, options.groups, options.covariates)
        table = table.take(np.flatnonzero(frequencies(table)))
        if options.group_ages is not None:
            groups = table["group"] if "group" in table else Labels(["1"], np.zeros(len(table), np.int64))
            if len(options.group_ages) != len(groups.levels) or "age" in table:
                message = f"give one age for each of the {len(groups.levels)} groups, and no covariate age."
                raise study.error("options.group_ages", message)
            table = table.with_columns({"age": groups.respelled(list(map(str, options.group_ages)))})
        if "age" not in table:
            message = (
                "a MARK file does not say how old an animal is at its first capture. Give each group's age, "
                'as in [0, 1], or name a covariate "age" in options.covariates.'
            )
            raise study.error("options.group_ages", message)
    return require_columns(table, "histories", ("age",))


def first_history_year(study: Study) -> int:
    if study.config.options.first_history_year is None:
        raise study.error("options.first_history_year", "give the year of each history's first digit here.")
    return study.config.options.first_history_year


def history_matrix(study: Study) -> tuple[list[int], Mask]:
    """The years, and whether each row was caught in each."""
    years, said = _history_marks(study)
    return years, said == _CAUGHT


def _history_marks(study: Study) -> tuple[list[int], np.ndarray]:
    """The years, and what each row says of each: missed, caught, or not looked for."""
    table, first_year = histories_table(study), study.config.options.first_history_year
    if "history" not in table:
        columns = year_columns(table)
        if len(columns) < 2:
            message = (
                'give a column "history", or a column of 0 and 1 for each year, headed by that year. For '
                'headings such as y1, y2, add "columns: {history: y}" to this table\'s entry in the config.'
            )
            raise InputError(f"{table.source}: {message}")
        said = np.column_stack([table.counts(c, "a year when nobody looked") for c in columns.values()])
        for column, cells in zip(columns.values(), said.T):
            table.refuse(cells > 1, column, '"{}" is neither 0 nor 1. Correct it.')
        if first_year not in (None, min(columns)):
            text = (
                f"{table.source}: the headings give the years, from {min(columns)}, so first_history_year "
                'plays no part. Head the columns by year, or list them, as "columns: {history: [...]}".'
            )
            study.add_cautions(table.query("first_history_year_unused", text))
        return list(columns), np.nan_to_num(said, nan=_NOT_LOOKED_FOR)
    first_year = first_history_year(study)
    length = max(map(len, table.labels("history").levels))
    message = f'"{{}}" is not {length} digits, each 0 or 1, or a dot. Restore any lost leading zeros.'
    if any(mark.isalpha() for text in table.labels("history").levels for mark in text):
        message += " If its letters are states, list them in options.states."
    marks = read_history_texts(table, "history", "01.", length, message, message)
    return list(range(first_year, first_year + length)), marks


def _years_unsearched(table: Table, years: list[int], said: np.ndarray) -> list[int]:
    """Those with a dot for every animal marked before. New animals may have been marked in them."""
    caught = said == _CAUGHT
    marked = np.cumsum(caught, axis=1) - caught > 0
    # An animal that was not released may have dots after its last capture.
    marked &= (frequencies(table) > 0)[:, None] | (np.cumsum(caught[:, ::-1], axis=1)[:, ::-1] > 0)
    dotted, looked = marked & (said == _NOT_LOOKED_FOR), marked & (said != _NOT_LOOKED_FOR)
    for at in np.flatnonzero(dotted.any(axis=0) & looked.any(axis=0)):
        message = (
            f"a dot or an empty cell says that nobody looked in {years[at]}, but {table.unit} "
            f"{table.lines[looked[:, at].argmax()]} has a 0 or a recapture then. Write 0 for not seen, or a "
            "dot for every animal that was marked before."
        )
        raise table.error(np.flatnonzero(dotted[:, at]), None, message)
    return [years[at] for at in np.flatnonzero(dotted.any(axis=0))]


def frequencies(table: Table) -> Vector:
    """A column "freq" is a covariate here."""
    return read_frequencies(table, ["frequency"])


def _read_histories(study: Study) -> Marks:
    """Each capture is a release, of an animal that has aged since it was marked."""
    table, (years, said) = histories_table(study), _history_marks(study)
    caught = said == _CAUGHT
    if is_inp(study.tables["histories"]):
        query_live_and_dead(study, table, caught, Form("open"))
    never = np.flatnonzero(~caught.any(axis=1))
    if never.size:
        raise table.error(never, None, "this animal was never caught. Delete the row.")
    if "animal" in table:
        table.require_unique("animal")
    searched, frequency = _searched(table, years[0], years), frequencies(table)
    dotted = _years_unsearched(table, years, said)
    searched[np.array(dotted, int) - years[0] - 1] = False
    row, occasion = np.nonzero(caught)
    when = np.array(years) - years[0]
    start, again = when[occasion], np.append(row[1:] == row[:-1], False)
    met = np.zeros((row.size, searched.size))
    met[again, start[np.flatnonzero(again) + 1] - 1] = np.abs(frequency[row[again]])
    age = table.counts("age").astype(np.int64)[row] + start - when[caught.argmax(axis=1)][row]
    released = np.where(again | (frequency[row] > 0), np.abs(frequency[row]), 0.0)
    return Marks("histories", table, years[0], searched, row, start, age, released, met, tuple(dotted))
