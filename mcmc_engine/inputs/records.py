"""Counts from field records that list only what was seen.

The surveys made are the rows of `visits`, or else those that the records mention, for any species.
Each becomes one row, whose count is zero where nothing of the chosen kind was recorded.
"""

import numpy as np

from mcmc_engine.errors import InputError, listed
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

_ALWAYS_SEEN = 10  # where the smallest count is this large, a lack of zeros is no surprise


def survey_keys(spec: TableSpec) -> list[str]:
    """The columns that identify a survey; none if the table does not hold counts of surveys."""
    keys = spec.takes("site", "cell", *PERIOD_KEYS, "visit")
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


def tally(
    records: Table, chosen: Mask, source: Source, keys: list[str], visits: Table | None, sites: Table | None
) -> Table:
    """One row for each survey, counting the chosen records. Plain counts are returned as they are."""
    keys = [key for key in keys if key in records or (visits is not None and key in visits)]
    if (
        "count" in records
        and visits is None
        and chosen.all()
        and not source.sum_rows
        and source.absent_rows != "zero"
    ):
        return _cautioned(records, source, visits)
    for key in keys:
        for table, other in ((records, visits), (visits, records)):
            if table is not None and other is not None and key not in table:
                raise InputError(f'{table.source}: {other.source} has a column "{key}", so add one here too.')
        records.labels(key)
    if visits is not None:
        surveys, survey = visits, _match(records, visits, keys)
    else:
        survey = records.key_of(*keys)
        first = records.take(np.unique(survey, return_index=True)[1])
        surveys = first.with_columns({}, without=set(first.columns) - set(map(first.name, keys)))
        if source.absent_rows == "zero":
            surveys = _every_survey(records, keys, sites)
            survey = _match(records, surveys, keys)
    counts = _counts(records, chosen, source, keys, survey, len(surveys))
    table = _joined(records, chosen, survey, surveys, keys).with_columns({"count": Labels.of_numbers(counts)})
    filled = np.sum((np.bincount(survey[chosen], minlength=len(surveys)) == 0) & (counts == 0))
    what = "counts" if "count" in records else "animals, one a row,"
    table.notes.append(
        f"{chosen.sum():,} {what} in {len(surveys):,} surveys; {filled:,} without a row are zeros"
    )
    if "count" not in records and np.nanmax(counts, initial=0) <= 1:
        table.cautions.append(
            f"{records.source}: each row was taken as one animal, yet no survey has two. If a column "
            "holds the "
            'counts, name it in the config, as "columns: {count: YourName}".'
        )
    table.cautions += _pooled_species(records, chosen)
    return _cautioned(table, source, visits)


def row_among(records: Table, surveys: Table, keys: list[str]) -> Integers:
    """Each record's row among the surveys, or −1."""
    both = {key: Labels.stacked([surveys[key], records[key]]) for key in keys}
    key = Table("", both, np.zeros(len(surveys) + len(records), np.int64)).key_of(*keys)
    row = np.full(key.size, -1)
    row[key[: len(surveys)]] = np.arange(len(surveys))
    return row[key[len(surveys) :]]


def _match(records: Table, surveys: Table, keys: list[str]) -> Integers:
    for key in keys:
        surveys.labels(key)
    surveys.require_unique(*keys)
    survey = row_among(records, surveys, keys)
    strays = np.flatnonzero(survey < 0)
    if strays.size:
        raise records.error(
            strays,
            None,
            f"{surveys.source} has no such survey (the first is {records.name_row(strays[0], *keys)}). "
            "Add it there, or correct it here.",
        )
    return survey


def _every_survey(records: Table, keys: list[str], sites: Table | None) -> Table:
    """Each place, on each occasion that the records mention at any place."""
    place, occasions = keys[0], keys[1:]
    if "visit" in occasions and np.isfinite(records["visit"].days()).any():
        raise InputError(
            f"{records.source}: visits are dates here, so absent_rows cannot tell on which of them each "
            f"{place} "
            'was surveyed. List the surveys in a "visits" table.'
        )
    places = sort_labels({*records.labels(place).levels, *(sites.labels(place).levels if sites else ())})
    examples = np.unique(records.key_of(*occasions), return_index=True)[1]
    refuse_oversize(records.source, len(places) * examples.size, len(records.columns))
    columns = {key: records[key].take(np.tile(examples, len(places))) for key in occasions}
    columns[place] = Labels(places, np.repeat(np.arange(len(places)), examples.size))
    return Table(records.source, columns, np.zeros(len(places) * examples.size, np.int64), records.unit)


def _counts(
    records: Table, chosen: Mask, source: Source, keys: list[str], survey: Integers, size: int
) -> Vector:
    rows = np.flatnonzero(chosen)
    recorded = np.bincount(survey, minlength=size) > 0
    missed = ~recorded & (source.absent_rows == "missing")
    if "count" in records:
        each = records.take(rows).counts("count", empty="a missed visit")
        if not source.sum_rows:
            cure = 'Keep one, or add "sum_rows: true" to this table\'s entry in the config to add them up.'
            records.take(rows).require_unique(*keys, cure=cure)
        missed |= recorded & (np.bincount(survey, records["count"].codes >= 0, size) == 0)
    else:
        # A row that names no species marks a survey on which nothing was seen.
        each = (records["species"].codes[rows] >= 0) * 1.0 if "species" in records else np.ones(rows.size)
    return np.where(missed, np.nan, np.bincount(survey[rows], each, size))


def _joined(records: Table, chosen: Mask, survey: Integers, surveys: Table, keys: list[str]) -> Table:
    """The surveys' own columns, and those of the records that are constant within each survey."""
    row = np.full(len(surveys), -1)
    row[survey[::-1]] = np.arange(len(records))[::-1]
    row[survey[chosen][::-1]] = np.flatnonzero(chosen)[::-1]
    table = records.take(row)
    for name, labels in records.columns.items():
        if name not in surveys and name.casefold() != "count":
            rows, clashes = labels.one_row_each(survey, len(surveys))
            table.columns[name] = labels.take(rows)
            if clashes.size:
                message = (
                    f"these differ, but both are of {records.name_row(clashes[0], *keys)}. A covariate "
                    "has one "
                    "value for a survey, so make them agree."
                )
                error = records.error([rows[survey[clashes[0]]], clashes[0]], name, message)
                table.doubts.setdefault(name, str(error))
                table.columns[name] = labels.take(np.full(len(surveys), -1))
    table = table.with_columns(surveys.columns, without=[name for name in table.columns if name in surveys])
    if surveys.source != records.source:
        table.moved |= {name: surveys.provenance(name) for name in surveys.columns}
        table.doubts |= surveys.doubts
        table.notes += [f"{surveys.source}: {note}" for note in surveys.notes]
        table.cautions += surveys.cautions
    return table


def _pooled_species(records: Table, chosen: Mask) -> list[str]:
    species = records["species"].take(np.flatnonzero(chosen)).sorted().levels if "species" in records else []
    if len(species) < 2:
        return []
    return [
        f"{records.source}: {listed(species, 3)} were counted together. For one species, add "
        f'"where: {{species: {species[0]}}}" to this table\'s entry in the config.'
    ]


def _cautioned(table: Table, source: Source, visits: Table | None) -> Table:
    counts = table["count"].numbers()
    smallest = counts[np.isfinite(counts)].min(initial=np.inf)
    if 0 < smallest < _ALWAYS_SEEN and source.absent_rows is None and visits is None:
        table = table.with_columns({})
        table.cautions.append(
            f"{table.source}: no count is zero. If surveys that found nothing have no row, abundance will "
            "come out "
            'too high: list the surveys made in a "visits" table, or add "absent_rows: zero" to this '
            "table's "
            'entry in the config. If none is left out, add "absent_rows: missing".'
        )
    return table
