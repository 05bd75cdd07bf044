"""One table from several files or sheets, such as one for each year."""

from collections.abc import Sequence

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.files import Part
from mcmc_engine.inputs.headers import YEAR
from mcmc_engine.inputs.provenance import LINES_A_PART, Provenance
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import PERIOD_KEYS, Labels, Table, TableSpec


def with_names_as_column(parts: list[Part], source: Source, spec: TableSpec) -> list[Table]:
    """Each part's table, with its name in the column `names_as`. By default, years become periods."""
    tables, column = [part.table for part in parts], source.names_as
    if len(parts) == 1 and column is None:
        return tables
    years = [YEAR.findall(part.name) for part in parts]
    are_years = all(len(found) == 1 for found in years) and len({found[0] for found in years}) == len(parts)
    period = next(iter(spec.takes(*PERIOD_KEYS)), None)
    if column is None:
        has_own = period in source.columns or any(period in table for table in tables if period)
        if period is None or not are_years or has_own or source.period_from_year:
            return tables
        column = period
    labels = [found[0] for found in years] if are_years and column in PERIOD_KEYS else _own_words(parts)
    for table in tables:
        if column in table:
            raise InputError(f'{table.source}: this has a column "{column}" already. Remove names_as.')
    named = [
        table.with_columns({column: Labels([label], np.zeros(len(table), np.int64))})
        for table, label in zip(tables, labels)
    ]
    named[0].notes.append(f"the names give the {column}: {listed(labels, 12)}")
    return named


def _own_words(parts: list[Part]) -> list[str]:
    """The names, without a start that all share, such as counts_."""
    names = [part.name for part in parts]
    while (
        len(names) > 1
        and len({name.partition("_")[0] for name in names}) == 1
        and all("_" in n for n in names)
    ):
        names = [name.partition("_")[2] for name in names]
    return names


def stacked(tables: Sequence[Table]) -> Table:
    """The rows of one after those of another. A column that a table lacks is empty there."""
    if len(tables) == 1:
        return tables[0]
    sources = tuple(table.source for table in tables)
    lines = np.concatenate([table.lines + at * LINES_A_PART for at, table in enumerate(tables)])
    spellings: dict[str, str] = {}
    for name in (name for table in tables for name in table.columns):
        spellings.setdefault(name.casefold(), name)
    columns = {
        name: Labels.stacked([_column(table, name) for table in tables]) for name in spellings.values()
    }
    whole = Table(listed(sources, 3), columns, lines, tables[0].unit)
    whole.parts, whole.confirmed = sources, tables[0].confirmed
    for name in columns:
        headings = Labels.stacked([table.provenance(name).headings for table in tables])
        whole.moved[name] = Provenance(whole.source, whole.unit, lines, headings, sources)
        if lacking := [table.source for table in tables if name not in table]:
            whole.notes.append(f"{name} is empty for {listed(lacking, 3)}")
    for table in tables:
        whole.doubts |= {whole.name(name): doubt for name, doubt in table.doubts.items() if name in whole}
        whole.take_findings_of(table)
        whole.notes += [note for note in table.notes if note not in whole.notes]
        whole.stored_levels |= table.stored_levels
    return whole


def _column(table: Table, name: str) -> Labels:
    if name in table:
        return table.peek(name)
    if name.casefold() == "count":
        raise InputError(
            f"{table.source}: this has no counts, unlike the other parts of the table. Check it."
        )
    return Labels([], np.full(len(table), -1))
