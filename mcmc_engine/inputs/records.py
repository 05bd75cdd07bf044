"""Counts from field records that list only what was seen.

The surveys made are the rows of `visits`, or else those that the records mention, for any species.
Each becomes one row, whose count is zero where nothing of the chosen kind was recorded.
"""

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.limits import refuse_oversize
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import (
    PERIOD_KEYS,
    Integers,
    Labels,
    Mask,
    Table,
    TableSpec,
    Vector,
    sort_labels,
)

ALWAYS_SEEN = 10  # where the smallest count is this large, a lack of zeros is no surprise


def survey_keys(spec: TableSpec) -> list[str]:
    """The columns that identify a survey; none if the table does not hold counts of surveys."""
    keys = spec.takes("site", "cell", *PERIOD_KEYS, "visit", "platform")
    return keys if spec.takes("count") and len(keys) > 1 else []


def table_specs(specs: dict[str, TableSpec]) -> dict[str, TableSpec]:
    """A model's tables, and `visits` if it takes counts of surveys."""
    keys = survey_keys(specs["counts"]) if "counts" in specs else []
    if not keys or "visits" in specs:
        return specs
    needed = tuple(key for key in keys if key in specs["counts"].columns)
    return {
        **specs,
        "visits": TableSpec(needed, tuple(key for key in keys if key not in needed), required=False),
    }


def varies_within_surveys(table: Table, column: str, keys: list[str]) -> bool:
    """Whether a column tells apart the animals of one survey, as species does, or else whole surveys."""
    if (
        "species" in table
        and table.provenance("species").headings.levels == table.provenance(column).headings.levels
    ):
        return True
    survey = table.key_of(*(key for key in keys if key in table))
    return bool(table[column].one_row_each(survey, survey.max(initial=0) + 1)[1].size)


class Tally:
    """Matches records to their surveys once, and then counts any selection of them."""

    def __init__(
        self, records: Table, source: Source, keys: list[str], visits: Table | None, sites: Table | None
    ) -> None:
        self._records, self._source, self._visits, self._sites = records, source, visits, sites
        self._keys = [key for key in keys if key in records or (visits is not None and key in visits)]
        self._matched: tuple[Table, Integers] | None = None

    def counts(self, chosen: Mask) -> Table:
        """One row for each survey. Plain counts are returned as they are."""
        records, source = self._records, self._source
        is_plain = "count" in records and self._visits is None and not source.sum_rows
        if is_plain and chosen.all() and source.absent_rows != "zero":
            return self._cautioned(records)
        self._matched = self._matched or self._match()
        surveys, survey = self._matched
        rows = np.flatnonzero(chosen)
        selected, survey_of = records.take(rows), survey[rows]
        self._refuse_strays(selected, np.flatnonzero(survey_of < 0))
        counts = self._totals(selected, survey_of, survey, len(surveys))
        table = surveys.with_columns({"count": Labels.of_numbers(counts)})
        table.lines = table.lines.copy()
        table.lines[survey_of[::-1]] = selected.lines[::-1]
        zeros = np.sum((np.bincount(survey_of, minlength=len(surveys)) == 0) & (counts == 0))
        what = "counts" if "count" in records else "records of one animal"
        table.notes.append(
            f"{rows.size:,} {what} in {len(surveys):,} surveys; {zeros:,} with no row are zeros"
        )
        if "count" not in records and len(selected) == len(records) and np.nanmax(counts, initial=0) <= 1:
            table.cautions.append(
                Finding(
                    "rows_taken_as_animals",
                    f"{records.source}: each row was taken as one animal, yet no survey has two. If a column "
                    'holds the counts, name it in the config, as "columns: {count: YourName}".',
                )
            )
        return self._cautioned(
            table if "species" in map(str.casefold, self._keys) else _with_species(table, selected)
        )

    def _match(self) -> tuple[Table, Integers]:
        """The surveys with their covariates, and each record's row among them, or −1."""
        records, visits, keys = self._records, self._visits, self._keys
        if visits is None:
            whole = records.take(np.flatnonzero(np.all([records[key].codes >= 0 for key in keys], axis=0)))
            if self._source.absent_rows == "zero":
                surveys = _every_survey(whole, keys, self._sites)
            else:
                first = whole.take(np.unique(whole.key_of(*keys), return_index=True)[1])
                surveys = first.with_columns({}, without=set(first.columns) - set(map(first.name, keys)))
        else:
            for key in keys:
                for table, other in ((records, visits), (visits, records)):
                    if key not in table:
                        raise InputError(
                            f'{table.source}: {other.source} has a column "{key}", so add one here too.'
                        )
                visits.labels(key)
            visits.require_unique(*keys)
            surveys = visits
        survey = row_among(records, surveys, keys)
        return _joined(records, survey, surveys, keys, has_own_file=visits is not None), survey

    def _refuse_strays(self, selected: Table, strays: Integers) -> None:
        if strays.size:
            for key in self._keys:
                selected.labels(key)
            assert self._visits is not None
            first = selected.name_row(strays[0], *self._keys)
            message = f"{self._visits.source} has no such survey (the first is {first})."
            raise selected.error(strays, None, f"{message} Add it there, or correct it here.")

    def _totals(self, selected: Table, survey_of: Integers, survey: Integers, size: int) -> Vector:
        recorded = np.bincount(survey + 1, minlength=size + 1)[1:] > 0
        missed = ~recorded & (self._source.absent_rows == "missing")
        if self._visits is not None:
            missed |= ~recorded & self._unfilled_visits()
        if "count" in selected:
            each = selected.counts("count", empty="a missed visit")
            if not self._source.sum_rows:
                cure = (
                    'Keep one, or add "sum_rows: true" to this table\'s entry in the config to add them up.'
                )
                selected.require_unique(*self._keys, cure=cure)
            missed |= recorded & (
                np.bincount(survey + 1, self._records["count"].codes >= 0, size + 1)[1:] == 0
            )
        else:
            # A row that names no species marks a survey on which nothing was seen.
            each = (
                (selected["species"].codes >= 0).astype(float)
                if "species" in selected
                else np.ones(len(selected))
            )
        return np.where(missed, np.nan, np.bincount(survey_of, each, size))

    def _is_complete(self, table: Table) -> bool:
        """Whether every place has as many counts as any other, and several, so that no row is absent."""
        places = table[self._keys[0]]
        made = np.bincount(places.codes + 1, table["count"].codes >= 0)[places.used() + 1]
        has_others = self._sites is not None and len(self._sites) > made.size
        return bool(
            made.size > 1
            and made.min() == made.max() > 1
            and not has_others
            and (table["count"].codes >= 0).all()
        )

    def _unfilled_visits(self) -> Mask:
        """In a wide table of visits, a survey whose cells are all empty was not made."""
        visits = self._visits
        assert visits is not None
        spread = [
            labels.codes < 0
            for name, labels in visits.columns.items()
            if name.casefold() not in self._keys and len(visits.provenance(name).headings.levels) > 1
        ]
        return np.all(spread, axis=0) if spread and not visits.parts else np.zeros(len(visits), bool)

    def _cautioned(self, table: Table) -> Table:
        if self._source.absent_rows is not None or self._visits is not None:
            return table
        counts = table["count"].numbers()
        if 0 < counts[np.isfinite(counts)].min(initial=np.inf) < ALWAYS_SEEN and not self._is_complete(table):
            table = table.with_columns({})
            table.cautions.append(
                Finding(
                    "no_zero_counts",
                    f"{table.source}: no count is zero. If surveys that found nothing have no row, "
                    'abundance will come out too high: list the surveys made in a "visits" table, or add '
                    '"absent_rows: zero" to this table\'s entry in the config. If none is left out, add '
                    '"absent_rows: missing".',
                )
            )
        return table


def row_among(records: Table, surveys: Table, keys: list[str]) -> Integers:
    """Each record's row among the surveys, or −1."""
    both = {key: Labels.stacked([surveys[key], records[key]]) for key in keys}
    key = Table("", both, np.zeros(len(surveys) + len(records), np.int64)).key_of(*keys)
    row = np.full(key.size, -1)
    row[key[: len(surveys)]] = np.arange(len(surveys))
    return row[key[len(surveys) :]]


def _every_survey(records: Table, keys: list[str], sites: Table | None) -> Table:
    """Each place, on each occasion that the records mention at any place."""
    place, occasions = keys[0], keys[1:]
    if "visit" in occasions and np.isfinite(records["visit"].days()).any():
        raise InputError(
            f"{records.source}: visits are dates here, so absent_rows cannot tell on which of them each "
            f'{place} was surveyed. List the surveys in a "visits" table.'
        )
    places = sort_labels({*records.labels(place).levels, *(sites.labels(place).levels if sites else ())})
    examples = np.unique(records.key_of(*occasions), return_index=True)[1]
    refuse_oversize(records.source, len(places) * examples.size, len(records.columns))
    columns = {key: records[key].take(np.tile(examples, len(places))) for key in occasions}
    columns[place] = Labels(places, np.repeat(np.arange(len(places)), examples.size))
    return Table(records.source, columns, np.zeros(len(places) * examples.size, np.int64), records.unit)


def _joined(records: Table, survey: Integers, surveys: Table, keys: list[str], has_own_file: bool) -> Table:
    """The surveys' own columns, and those of the records that are constant within each survey."""
    table = records.take(Labels([""], np.zeros(len(records), np.int64)).one_row_each(survey, len(surveys))[0])
    own = surveys.with_columns({}, without=[name for name in surveys.columns if name.casefold() == "count"])
    for name, labels in records.columns.items():
        if name not in own and name.casefold() != "count":
            rows, clashes = labels.one_row_each(survey, len(surveys))
            table.columns[name] = labels.take(np.full(len(surveys), -1) if clashes.size else rows)
            if clashes.size:
                message = (
                    f"these differ, but both are of {records.name_row(clashes[0], *keys)}. A covariate "
                    "has one value for a survey, so make them agree."
                )
                error = records.error([rows[survey[clashes[0]]], clashes[0]], name, message)
                table.doubts.setdefault(name, str(error))
    table = table.with_columns(own.columns, without=[name for name in table.columns if name in own])
    if has_own_file:
        table.moved |= {name: own.provenance(name) for name in own.columns}
        table.doubts |= own.doubts
        table.notes += [f"{own.source}: {note}" for note in own.notes]
        table.take_findings_of(own)
        table.gap_choices, table.stored_levels = own.gap_choices, table.stored_levels | own.stored_levels
    return table


def _with_species(table: Table, selected: Table) -> Table:
    """The column `species` says what was counted, whatever else a survey saw."""
    if "species" not in selected:
        return table
    species = selected["species"].sorted().levels
    label = Labels([" + ".join(species) or "none"], np.zeros(len(table), np.int64))
    table = table.with_columns({"species": label}, without=[table.name("species")])
    if len(species) > 1:
        table.cautions.append(
            Finding(
                "species_pooled",
                f"{table.source}: {listed(species, 3)} were counted together. For one species, add "
                f'"where: {{species: {species[0]}}}" to this table\'s entry in the config.',
            )
        )
    return table
