"""The counts of a community: every survey once for each species, with a zero where it has no row."""

from collections.abc import Callable

import numpy as np

from mcmc_engine.errors import Finding, InputError, listed
from mcmc_engine.inputs.limits import refuse_oversize
from mcmc_engine.inputs.selection import NOTHING_SEEN
from mcmc_engine.inputs.table import Labels, Mask, Table


def species_in(records: Table, column: str, chosen: Mask) -> Labels:
    """Each record's species, among those of the chosen records in sorted order. NONE is no species."""
    labels = records[column]
    nothing = set(filter(NOTHING_SEEN.fullmatch, labels.levels))
    if "count" in records:
        # Species may be numbered from 0, which shows in the animals counted under that number.
        with_animals = labels.cells()[records["count"].numbers() > 0]
        nothing = {level for level in nothing if not (level.isdecimal() and level in with_animals)}
    labels = labels.respelled(["" if level in nothing else level for level in labels.levels])
    if "count" in records:
        message = (
            "this names no species, but animals were counted here. Name their species, or delete the row."
        )
        records.refuse(chosen & (labels.codes < 0) & (records["count"].numbers() > 0), column, message)
    species = labels.take(np.where(chosen, np.arange(len(records)), -1)).sorted()
    if len(species.levels) < 2:
        raise InputError(
            f'{records.source}, column "{records.name(column)}": a community needs two labels or more, and '
            f"this has {listed(species.levels) or 'none'}. Name another column, or remove options.community."
        )
    return species


def stacked(species: Labels, column: str, counts_of: Callable[[Mask], Table]) -> Table:
    """One species' table after another's. counts_of gives that of some of the records."""
    parts: list[Table] = []
    for code in range(len(species.levels)):
        parts.append(counts_of(species.codes == code))
        refuse_oversize(parts[0].source, len(parts[0]) * len(species.levels), len(parts[0].columns))
    first, sizes = parts[0], [len(part) for part in parts]
    names = [name for name in first.columns if name.casefold() != column.casefold()]
    columns = {name: _joined([part.columns[name] for part in parts]) for name in names}
    columns[column] = Labels(species.levels, np.repeat(np.arange(len(parts)), sizes))
    table = Table(first.source, columns, np.concatenate([part.lines for part in parts]), first.unit)
    table.doubts = {name: doubt for name, doubt in first.doubts.items() if name in names}
    for name in (name for name in first.moved if name in names):
        places = [part.provenance(name) for part in parts]
        lines, headings = np.concatenate([x.lines for x in places]), _joined([x.headings for x in places])
        table.moved[name] = places[0]._replace(lines=lines, headings=headings)
    table.notes = [
        f"{len(parts):,} species ({listed(species.levels, 4)}); one without a row in a survey is a zero"
    ]
    table.take_findings_of(first)
    table.inherit_choices(first)
    table.gap_choices, table.stored_levels, table.layout = (
        first.gap_choices,
        first.stored_levels,
        first.layout,
    )
    table.cautions = [caution for caution in first.cautions if getattr(caution, "code", "") not in _OF_ONE]
    return table


_OF_ONE = ("no_zero_counts", "species_pooled", "rows_taken_as_animals")  # cautions about a single species


def _joined(parts: list[Labels]) -> Labels:
    if all(part.levels is parts[0].levels for part in parts):
        return Labels(parts[0].levels, np.concatenate([part.codes for part in parts]))
    return Labels.stacked(parts)


def lack_of_empty_surveys(table: Table, keys: list[str]) -> list[str]:
    """For records without a list of the visits: a survey that saw nothing of any species may be missing."""
    totals = np.bincount(table.key_of(*(key for key in keys if key in table)), table["count"].numbers())
    if not 0 < totals[np.isfinite(totals)].min(initial=np.inf) < 3:
        return []
    text = (
        f"{table.source}: every survey saw some species. If those that saw none have no row, abundance will "
        'come out too high: list the surveys made in a "visits" table. If none is left out, add '
        '"absent_rows: missing" to this table\'s entry in the config.'
    )
    return [Finding("no_zero_counts", text)]
