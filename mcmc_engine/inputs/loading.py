"""All tables of a config: read, cut down to the chosen rows, and with records tallied into counts."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcmc_engine.errors import InputError, Problems, suggestion
from mcmc_engine.inputs import records
from mcmc_engine.inputs.cells import text_of, tidy_text
from mcmc_engine.inputs.config import Config
from mcmc_engine.inputs.geo.projection import in_one_projection
from mcmc_engine.inputs.levels import with_declared_levels
from mcmc_engine.inputs.reading import read_source, require_columns, source_of
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import Mask, Table, sort_labels

_READS_PLACES = re.compile(r"\bx\b.*\by\b|\by\b.*\bx\b", re.DOTALL)


class Sources:
    """Reads each file once. `tables` may then be called for each of many species."""

    def __init__(self, config: Config) -> None:
        self._origin, self._specs = config.origin, config.tables
        self._keys = records.survey_keys(self._specs["counts"]) if "counts" in self._specs else []
        self._has_visits = "visits" in config.data and "visits" not in config.model.tables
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
                self._read[name] = self._complete(name, table)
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
        table = self._read[name]
        texts = [tidy_text(text_of(each)) for each in (wanted if isinstance(wanted, list) else [wanted])]
        levels = table[column].levels
        for text in texts:
            if must_occur and text not in levels:
                message = f'{table.source} has no row with {column} "{text}". {suggestion(text, levels)}'
                raise self._origin.error(f"data.{name}.where", message)
        return table[column].recode(texts) >= 0

    def tables(self, where: Mapping[str, Any] | None = None) -> dict[str, Table]:
        """where selects rows in every table that has the column, besides each table's own `where`."""
        for column in where or {}:
            self._holders(column)
        kept = {name: np.ones(len(table), bool) for name, table in self._read.items()}
        counted = np.ones(len(self._read["counts"]) if self._keys and "counts" in kept else 0, bool)
        for name, table in self._read.items():
            own = [(column, wanted, True) for column, wanted in self._sources[name].where.items()]
            shared = [(column, wanted, False) for column, wanted in (where or {}).items() if column in table]
            for column, wanted, must_occur in own + shared:
                rows = self._rows(name, column, wanted, must_occur)
                if name == "counts" and self._keys and self._is_of_animals(column):
                    counted &= rows
                else:
                    kept[name] &= rows
                    if name == "counts" and self._has_visits:
                        kept["visits"] &= self._rows("visits", column, wanted, must_occur=False)
        self._spread(kept)
        tables = {}
        for name, table in self._read.items():
            if not kept[name].any():
                raise self._origin.error(
                    f"data.{name}", f"no row of {table.source} is selected. Select others."
                )
            tables[name] = table if kept[name].all() else table.take(np.flatnonzero(kept[name]))
        if counted.size:
            visits = tables.pop("visits") if self._has_visits else None
            sites = tables.get("sites") if self._keys[0] == "site" else None
            if reader := self._specs["counts"].reader:
                chosen = counted[kept["counts"]]
                tables |= reader.select(tables["counts"], chosen, self._sources["counts"], visits, sites)
                return with_declared_levels(tables, self._sources)
            selection = b"".join(np.packbits(mask).tobytes() for mask in kept.values())
            if self._tally is None or self._tally[0] != selection:
                tally = records.Tally(tables["counts"], self._sources["counts"], self._keys, visits, sites)
                self._tally = selection, tally
            counts = self._tally[1].counts(counted[kept["counts"]])
            tables["counts"] = require_columns(counts, "counts", self._specs["counts"].columns)
        return with_declared_levels(tables, self._sources)

    def _is_of_animals(self, column: str) -> bool:
        """Whether the surveys without such a row were still made, and so are zeros."""
        if self._has_visits and column not in self._read["visits"]:
            return True
        return records.varies_within_surveys(self._read["counts"], column, self._keys)

    def _spread(self, kept: dict[str, Mask]) -> None:
        """A site that one table leaves out goes from all, and a survey takes its records along."""
        if all(mask.all() for mask in kept.values()):
            return
        if self._has_visits and not kept["visits"].all():
            counts, visits = self._read["counts"], self._read["visits"]
            keys = [key for key in self._keys if key in counts and key in visits]
            kept["counts"] &= np.append(kept["visits"], True)[records.row_among(counts, visits, keys)]
        for key in ("site", "cell"):
            keyed = {name: table[key] for name, table in self._read.items() if key in table}
            gone: set[str] = set()
            for name, labels in keyed.items():
                # Records list only some of the sites that were surveyed, so they cannot rule one out.
                if name != "counts" or not (self._has_visits or self._sources[name].absent_rows == "zero"):
                    cells = labels.cells()
                    gone |= set(cells) - set(cells[kept[name]])
            for name, labels in keyed.items():
                kept[name] &= labels.recode(list(gone)) < 0
