"""All tables of a config: read, cut down to the chosen rows, and with records tallied into counts."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.errors import Finding, InputError, Problems, suggestion
from mcmc_engine.inputs import community, gaps, records, selection
from mcmc_engine.inputs.cells import text_of, tidy_text
from mcmc_engine.inputs.config import Config
from mcmc_engine.inputs.geo.projection import in_one_projection
from mcmc_engine.inputs.levels import with_declared_levels
from mcmc_engine.inputs.reading import read_source, require_columns, source_of
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.summary_rows import check_summary_rows
from mcmc_engine.inputs.table import Mask, Table, sort_labels

_READS_PLACES = re.compile(r"\bx\b.*\by\b|\by\b.*\bx\b", re.DOTALL)


class Sources:
    """Reads each file once. `tables` may then be called for each of many species."""

    def __init__(self, config: Config) -> None:
        self._origin, self._specs = config.origin, config.tables
        self._keys = records.survey_keys(self._specs["counts"]) if "counts" in self._specs else []
        self._has_visits = "visits" in config.data and "visits" not in config.model.tables
        self._formulas = config.formulas
        # A model that offers communities leaves the key of its table of species to the option.
        offered = config.model.tables.get("species")
        self._community = "".join(self._specs["species"].columns) if offered and not offered.columns else ""
        self._sources: dict[str, Source] = {}
        self._read: dict[str, Table] = {}
        self._tally: tuple[bytes, records.Tally] | None = None  # with the rows that it was made of
        problems = Problems()
        for name, entry in config.data.items():
            with problems.noting():
                self._sources[name] = source = source_of(name, entry, config.origin)
                table = read_source(
                    name, source, self._specs[name], config.origin, alone=len(config.data) == 1
                )
                self._read[name] = table = self._complete(name, table)
                table.gap_choices = gaps.choices_for(name, table, source)
        problems.raise_any()
        takes_places = any(self._specs[name].takes("x") for name in self._read)
        if takes_places or any(_READS_PLACES.search(text or "") for text in config.formulas.values()):
            self._read = in_one_projection(self._read)

    def _complete(self, name: str, table: Table) -> Table:
        source, needed = self._sources[name], self._specs[name].columns
        if name != "counts" or not self._keys:
            if source.absent_rows or source.sum_rows:
                message = "absent_rows and sum_rows are for counts by site or by visit. Remove them."
                raise self._origin.error(f"data.{name}", message)
            return require_columns(table, name, needed)
        if self._has_visits or source.absent_rows or self._specs[name].reader:
            # The model's other columns, such as an effort, may come from the visits.
            return require_columns(table, name, tuple(key for key in needed if key in self._keys))
        try:
            return require_columns(table, name, needed)
        except InputError as error:
            if "count" in table:
                raise
            hint = 'If each row is one animal, list the surveys made in a "visits" table.'
            raise InputError(f"{error} {hint}") from None

    def labels(self, column: str) -> list[str]:
        holders = self._holders(column)
        found: set[str] = set()
        for name in ["counts"] if "counts" in holders else holders:
            table = self._read[name]
            kept = np.ones(len(table), bool)
            for other, wanted in self._sources[name].where.items():
                kept &= self._rows(name, other, wanted)
            found.update(table[column].take(np.flatnonzero(kept)).sorted().levels)
        return sort_labels(found)

    def _holders(self, column: str) -> list[str]:
        holders = [name for name, table in self._read.items() if column in table]
        if not holders:
            known = (name for table in self._read.values() for name in table.columns)
            raise self._origin.error("data", f'no table has a column "{column}". {suggestion(column, known)}')
        return holders

    def _rows(self, name: str, column: str, wanted: Any, must_occur: bool = True) -> Mask:
        table, texts = self._read[name], _texts(wanted)
        levels = table[column].levels
        for text in texts:
            if must_occur and text not in levels:
                message = f'{table.source} has no row with {column} "{text}". {suggestion(text, levels)}'
                raise self._origin.error(f"data.{name}.where", message)
        return table[column].recode(texts) >= 0

    def tables(self, where: Mapping[str, Any] | None = None) -> dict[str, Table]:
        """where selects rows in every table that has the column, besides each table's own `where`."""
        chosen = self._select(where or {})
        tables, counted = self._cut(self._read, chosen.kept, chosen.counted)
        complete = {name: np.ones(len(table), bool) for name, table in tables.items()}
        for name in self._treated_by("drop"):
            tables[name], complete[name] = gaps.with_gaps_dropped(tables[name], self._formulas, name)
        tables, counted = self._cut(tables, complete, counted)
        for name, table in tables.items():
            own = table.take(np.flatnonzero(counted)) if name == "counts" and counted.size else table
            chosen.cautions[name] += check_summary_rows(own, self._community)
        chosen.cautions[next(iter(tables))] += _query_row_names(tables)
        for name in self._treated_by("mean"):
            if name != "counts" or not counted.size:
                tables[name] = gaps.with_means(tables[name], self._formulas)
        if counted.size:
            tables = self._tallied(
                tables, counted, np.packbits(np.concatenate(list(chosen.kept.values()))).tobytes()
            )
            if "counts" in self._treated_by("mean"):
                tables["counts"] = gaps.with_means(tables["counts"], self._formulas)
        for name in self._read:
            holder = name if name in tables else "counts"
            tables[holder] = table = tables[holder].with_columns({})
            table.notes += chosen.notes[name]
            table.cautions += chosen.cautions[name]
        return with_declared_levels(tables, self._sources)

    def _treated_by(self, choice: str) -> list[str]:
        return [name for name, source in self._sources.items() if source.missing_covariates == choice]

    def _select(self, where: Mapping[str, Any]) -> "_Selection":
        for column in where:
            self._holders(column)
        kept = {name: np.ones(len(table), bool) for name, table in self._read.items()}
        counted = np.ones(len(self._read["counts"]) if self._keys and "counts" in kept else 0, bool)
        chosen = _Selection(kept, counted, defaultdict(list), defaultdict(list))
        for name, table in self._read.items():
            own = [(column, wanted, True) for column, wanted in self._sources[name].where.items()]
            shared = [(column, wanted, False) for column, wanted in where.items() if column in table]
            for column, wanted, must_occur in own + shared:
                rows, is_tallied = (
                    self._rows(name, column, wanted, must_occur),
                    name == "counts" and self._keys,
                )
                is_of_animals = bool(is_tallied) and self._is_of_animals(column, rows)
                if is_of_animals:
                    counted &= rows
                else:
                    kept[name] &= rows
                    if name == "counts" and self._has_visits:
                        kept["visits"] &= self._rows("visits", column, wanted, must_occur=False)
                    elif is_tallied and column.casefold() not in self._keys:
                        chosen.cautions[name] += selection.query_dropped_surveys(table, column, rows)
                chosen.notes[name].append(selection.describe_selection(table, column, rows, is_of_animals))
                chosen.cautions[name] += selection.query_labels(table, column, _texts(wanted))
        return chosen

    def _cut(
        self, tables: dict[str, Table], kept: dict[str, Mask], counted: Mask
    ) -> tuple[dict[str, Table], Mask]:
        """The rows that stay, and which of the counts' are of the chosen animals."""
        own = {name: int(mask.sum()) for name, mask in kept.items()}
        self._spread(tables, kept)
        cut = {}
        for name, table in tables.items():
            if not kept[name].any():
                raise self._origin.error(
                    f"data.{name}", f"no row of {table.source} is selected. Select others."
                )
            cut[name] = table if kept[name].all() else table.take(np.flatnonzero(kept[name]))
            if lost := own[name] - len(cut[name]):
                cut[name].notes.append(
                    f"left out: {lost:,} rows of sites or surveys that another table drops"
                )
        return cut, counted[kept["counts"]] if counted.size else counted

    def _tallied(self, tables: dict[str, Table], counted: Mask, rows_kept: bytes) -> dict[str, Table]:
        if not self._community:
            return self._of_one_kind(tables, counted, rows_kept)
        species, others = community.species_in(tables["counts"], self._community, counted), {}

        def counts_of(chosen: Mask) -> Table:
            others.update(self._of_one_kind(tables, chosen, rows_kept))
            return others["counts"]

        counts = community.stacked(species, self._community, counts_of)
        lists_zeros = "count" in tables["counts"] and (tables["counts"]["count"].numbers() == 0).any()
        if not self._has_visits and self._sources["counts"].absent_rows is None and not lists_zeros:
            counts.cautions += community.lack_of_empty_surveys(counts, self._keys)
        return others | {"counts": counts}

    def _of_one_kind(self, tables: dict[str, Table], counted: Mask, rows_kept: bytes) -> dict[str, Table]:
        tables, spec, source = dict(tables), self._specs["counts"], self._sources["counts"]
        visits = tables.pop("visits") if self._has_visits else None
        sites = tables.get("sites") if self._keys[0] == "site" else None
        if spec.reader:
            return tables | spec.reader.select(tables["counts"], counted, source, visits, sites)
        if self._tally is None or self._tally[0] != rows_kept:
            self._tally = rows_kept, records.Tally(tables["counts"], source, self._keys, visits, sites)
        return tables | {"counts": require_columns(self._tally[1].counts(counted), "counts", spec.columns)}

    def _is_of_animals(self, column: str, chosen: Mask) -> bool:
        """Whether the surveys without such a row were still made, and so are zeros."""
        if self._has_visits and column not in self._read["visits"]:
            return True
        counts = self._read["counts"]
        if records.varies_within_surveys(counts, column, self._keys):
            return True
        is_of_surveys = self._has_visits or column.casefold() in self._keys
        return not is_of_surveys and selection.marks_empty_surveys(counts, column, chosen)

    def _spread(self, tables: dict[str, Table], kept: dict[str, Mask]) -> None:
        """A site that one table leaves out goes from all, and a survey takes its records along."""
        if all(mask.all() for mask in kept.values()):
            return
        if self._has_visits and not kept["visits"].all():
            counts, visits = tables["counts"], tables["visits"]
            keys = [key for key in self._keys if key in counts and key in visits]
            kept["counts"] &= np.append(kept["visits"], True)[records.row_among(counts, visits, keys)]
        for key in ("site", "cell"):
            keyed = {name: table[key] for name, table in tables.items() if key in table}
            gone: set[str] = set()
            for name, labels in keyed.items():
                # Records list only some of the sites that were surveyed, so they cannot rule one out.
                if name != "counts" or not (self._has_visits or self._sources[name].absent_rows == "zero"):
                    cells = labels.cells()
                    gone |= set(cells) - set(cells[kept[name]])
            for name, labels in keyed.items():
                kept[name] &= labels.recode(list(gone)) < 0


class _Selection(NamedTuple):
    """What the `where`s choose, and what there is to say of it, by table."""

    kept: dict[str, Mask]
    counted: Mask  # the rows of counts that are of the chosen animals; empty if counts are not of surveys
    notes: dict[str, list[str]]
    cautions: dict[str, list[str]]


def _texts(wanted: Any) -> list[str]:
    return [tidy_text(text_of(each)) for each in (wanted if isinstance(wanted, list) else [wanted])]


def _query_row_names(tables: dict[str, Table]) -> list[Finding]:
    """Row names that merely count the rows need not be the numbers that another table gives the sites."""
    by_site = [table for table in tables.values() if "site" in table]
    unnamed = [table for table in by_site if table.provenance("site").headings.levels == ["column 1"]]
    named = [table for table in by_site if table not in unnamed]
    for table in unnamed if named else ():
        if np.isfinite(table["site"].numbers()).all():
            text = (
                f"{table.source}: the numbers of its rows are taken as the sites of {named[0].source}. If a "
                'column names the sites, add "columns: {site: YourName}" to this table\'s entry in the '
                "config."
            )
            return table.query("row_numbers_as_sites", text)
    return []
