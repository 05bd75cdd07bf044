"""From a user's table, in any of its forms, to the records that a study keeps."""

import re
from dataclasses import dataclass, replace

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.records import ALWAYS_SEEN, Tally, row_among, survey_keys
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import Labels, Mask, Table, TableSpec
from mcmc_engine.inputs.wide import with_sites
from mcmc_engine.surveys.details import matrices
from mcmc_engine.surveys.details.detail import GROUP_SIZE, Detail
from mcmc_engine.surveys.details.flat_file import FLAT_FILE_COLUMNS, SAMPLE, from_flat_file, is_flat_file

_NAMES_A_PERIOD = ("year", "season")
_NAMES_A_VISIT = ("date", "occasion", "round", "replicate", "rep", "repeat", "survey", "session")
_NAMES_A_SIZE = re.compile(
    r"(?:cluster|group|flock|herd|pod|school)?[ ._]?size|cluster|flock|n|no\.?|num(?:ber)?|"
    r"(?:(?:n|no|num|number)\W?(?:of)?.?)?(?:animals|birds|individuals)",
    re.IGNORECASE,
)


def with_details(spec: TableSpec, details: list[Detail], effort: str) -> TableSpec:
    """The spec of plain counts, turned into that of records. effort names a flat file's Effort."""
    keys = survey_keys(spec)
    needed = tuple(key for key in keys if key in spec.columns and key != "visit")
    noted = [name for detail in details for name in detail.columns]
    optional = (*(key for key in keys if key not in needed), "count", *noted, GROUP_SIZE, *FLAT_FILE_COLUMNS)
    return replace(
        spec, columns=needed, optional_columns=optional, reader=Reader(details, keys, needed, effort)
    )


@dataclass
class Reader:
    details: list[Detail]
    keys: list[str]  # that may identify a survey
    needed: tuple[str, ...]  # that must
    effort: str

    def reshape(self, table: Table, source: Source, alone: bool) -> Table:
        """The long form of the table."""
        if is_flat_file(table):
            return from_flat_file(table, self.effort)
        is_long = "count" in table or any(name in table for d in self.details for name in d.columns)
        if is_long or not self.details or not all(detail.cells for detail in self.details):
            return table
        if "site" in self.needed and not any(key in table for key in self.keys):
            table = with_sites(table, alone)
        return matrices.lengthen(table, self.details, source, "period" in self.needed)

    def select(
        self, records: Table, chosen: Mask, source: Source, visits: Table | None, sites: Table | None
    ) -> dict[str, Table]:
        """The chosen records, each with a count, and what shows that the other surveys were made."""
        if not self.details:  # the options are faulty, which the model will say
            return {"counts": records}
        self._require_details(records)
        keys = [key for key in self.keys if key in records]
        for key in keys:
            records.labels(key)
        if "count" not in records:
            records = self._with_counts(records, keys)
            records.cautions += _unread_sizes(records)
        elif not source.sum_rows:
            self._require_one_row_a_cell(records.take(np.flatnonzero(chosen)), keys)
        if visits is not None and source.absent_rows == "missing":
            shared = [key for key in keys if key in visits]
            visits = visits.take(np.flatnonzero(row_among(visits, records, shared) >= 0))
        if not chosen.all():
            records = self._emptied(records, chosen, keys)
        records = records.with_columns({})
        records.cautions += _pooled_surveys(records, keys)
        if visits is not None:
            return {"counts": records, "visits": visits}
        if source.absent_rows == "zero":
            return {"counts": _with_every_survey(records, source, keys, sites)}
        if source.absent_rows is None and SAMPLE not in records:
            records.cautions += _lack_of_zeros(records, keys, sites)
        return {"counts": records}

    def _noted(self, records: Table) -> list[str]:
        names = [*(name for detail in self.details for name in detail.columns), GROUP_SIZE]
        return [name for name in names if name in records]

    def _require_details(self, records: Table) -> None:
        for detail in self.details:
            if not any(name in records for name in detail.columns):
                wanted = " or ".join(f'"{name}"' for name in detail.columns)
                cures = " or ".join(
                    f'"counts: {{path: ..., columns: {{{name}: YourName}}}}"' for name in detail.columns
                )
                raise InputError(
                    f"{records.source}: the options need a column {wanted}; it has "
                    f"{listed(records.columns, 20)}. Add it, or name yours in the config, as {cures}."
                )

    def _with_counts(self, records: Table, keys: list[str]) -> Table:
        """Each row is an animal, but for a survey's only row if it says nothing of one."""
        signs = [name for name in (*self._noted(records), "species") if name in records]
        is_blank = np.all([records[name].codes < 0 for name in signs], axis=0)
        survey = records.key_of(*keys)
        is_empty = np.bincount(survey, ~is_blank)[survey] == 0
        counted = records.with_columns({"count": Labels.of_numbers((~is_empty).astype(np.int64))})
        counted.notes.append(
            f"{np.sum(~is_empty):,} rows are one record each, and {is_empty.sum():,} mark an empty survey"
        )
        return counted

    def _require_one_row_a_cell(self, records: Table, keys: list[str]) -> None:
        noted = self._noted(records)
        if noted and set(noted) <= {detail.column for detail in self.details if detail.cells}:
            cure = (
                "Keep one, or tell them apart by a visit or a period. To add them up, add "
                '"sum_rows: true" to this table\'s entry in the config.'
            )
            records.require_unique(
                *keys, *noted, *({"species"} & {*map(str.casefold, records.columns)}), cure=cure
            )

    def _emptied(self, records: Table, chosen: Mask, keys: list[str]) -> Table:
        """Other animals' rows become zeros, and stay only where they alone show a survey or a pass."""
        occasions = [d.column for d in self.details if d.occasions > 1 and d.column in records]
        place, is_filled = records.key_of(*keys, *occasions), records["count"].codes >= 0
        order = np.lexsort([~is_filled, ~chosen])
        kept = chosen.copy()
        kept[order[np.unique(place[order], return_index=True)[1]]] = True
        rows = np.where(chosen, np.arange(len(records)), -1)
        blanked = [n for n in (*self._noted(records), "species") if n in records and n not in occasions]
        columns = {name: records[name].take(rows) for name in blanked}
        columns["count"] = Labels.of(np.where(is_filled & ~chosen, "0", records["count"].cells()))
        return records.with_columns(columns).take(np.flatnonzero(kept))


def _with_every_survey(records: Table, source: Source, keys: list[str], sites: Table | None) -> Table:
    only_keys = records.with_columns({}, without=set(records.columns) - set(map(records.name, keys)))
    surveys = Tally(only_keys, source, keys, None, sites).counts(np.ones(len(records), bool))
    absent = surveys.take(np.flatnonzero(row_among(surveys, records, keys) < 0))
    whole = records.take(np.append(np.arange(len(records)), np.full(len(absent), -1)))
    columns = {name: Labels.stacked([records[name], absent[name]]) for name in (*keys, "count")}
    whole.notes.append(f"{len(absent):,} surveys with no row are zeros")
    return whole.with_columns(columns)


def _lack_of_zeros(records: Table, keys: list[str], sites: Table | None) -> list[str]:
    lists_empty_cells = (records["count"].numbers() == 0).any()
    if lists_empty_cells and (sites is None or (row_among(sites, records, ["site"]) >= 0).all()):
        return []
    totals = np.bincount(records.key_of(*keys), records["count"].numbers())
    if not 0 < totals[np.isfinite(totals)].min(initial=np.inf) < ALWAYS_SEEN:
        return []
    message = (
        f"{records.source}: every survey recorded an animal. If those that found nothing have no row, "
        'abundance will come out too high: list the surveys made in a "visits" table, or add "absent_rows: '
        'zero" to this table\'s entry in the config. If none is left out, add "absent_rows: missing".'
    )
    return [Finding("no_zero_counts", message)]


def _unread_sizes(records: Table) -> list[Finding]:
    """Each row is taken as one animal, which a column of sizes would contradict."""
    for name in filter(_NAMES_A_SIZE.fullmatch, records.columns):
        if GROUP_SIZE not in records and (records.peek(name).numbers() > 1).any():
            message = (
                f'{records.source}: each row was taken as one animal, and "{name}" was not '
                f'read. If the rows are groups, add "columns: {{{GROUP_SIZE}: {as_yaml(name)}}}" to '
                "this table's entry in the config."
            )
            return records.query("rows_taken_as_animals", message)
    return []


def _pooled_surveys(records: Table, keys: list[str]) -> list[str]:
    """Rows of two days that no key tells apart would be added up as one survey."""
    survey = records.key_of(*keys)
    for name, labels in records.columns.items():
        is_dated = np.isfinite(Labels.of(labels.levels[:5]).days()).any()
        if name in records.doubts or not (is_dated or name.casefold() in (*_NAMES_A_PERIOD, *_NAMES_A_VISIT)):
            continue
        if is_dated:
            labels = Labels.of_numbers(np.floor(labels.days()))
        if labels.one_row_each(survey, survey.max() + 1)[1].size:
            key = "period" if name.casefold() in _NAMES_A_PERIOD else "visit"
            message = (
                f'{records.source}: rows of one {" and ".join(keys)} differ in "{name}", and were added up '
                f'as one survey. If they are several, add "columns: {{{key}: {as_yaml(name)}}}" to this '
                "table's entry in the config."
            )
            return list(records.query("surveys_pooled", message))
    return []
