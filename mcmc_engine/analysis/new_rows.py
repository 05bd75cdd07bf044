"""The rows of a prediction, read as the fit's own tables were, and compared with them."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.cells import settle_dates, settle_numbers
from mcmc_engine.inputs.design import Design
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.summary_rows import names_a_total
from mcmc_engine.inputs.suspects import missing_codes, twin_labels
from mcmc_engine.inputs.table import Table

_FAR = 0.5  # of the fitted range, beyond either end of it


def settled_as_fitted(table: Table, study: Study) -> Table:
    """Dates and numbers that the new table leaves in doubt take the fit's `dates` and `decimal`."""
    doubtful = [name for name, doubt in table.doubts.items() if '"dates: ' in doubt or '"decimal: ' in doubt]
    if not doubtful:
        return table
    source, table = Source(), table.with_columns({})
    for key in ("dates", "decimal"):
        used = {fitted.conventions[key] for fitted in study.tables.values() if key in fitted.conventions}
        setattr(source, key, used.pop() if len(used) == 1 else None)
    for name in doubtful:
        doubt = table.doubts.pop(name)
        if source.decimal is None and '"decimal: ' in doubt:
            text = (
                f"{doubt.partition(' Add ')[0]} It was read with a decimal point, as the fit's tables were."
            )
            table.cautions.append(Finding("decimal_guessed", text))
    source.decimal = source.decimal or "point"
    table = settle_numbers(settle_dates(table, doubtful, doubtful, source), doubtful, source, ";")
    for name in set(doubtful) & set(table.doubts):  # no config can settle a table that it does not name
        if '"dates: ' in table.doubts[name]:
            table.doubts[name] = f"{table.doubts[name].partition(' Add ')[0]} Write it as 2019-05-31."
    return table


def far_outside(fitted: Design, new: Design) -> Iterator[Finding]:
    """A warning for each covariate whose new values lie far beyond those that the fit saw."""
    for name, column in new.columns.items():
        kind = fitted.kind(name)
        # Through yday(), a date of another year is nothing new.
        if kind not in ("number", "date") or (kind == "date" and "yday" in fitted.formula.text):
            continue
        known = fitted.columns[name].labels.take(np.flatnonzero(fitted.frame.needed))
        seen, values = (each.days() if kind == "date" else each.numbers() for each in (known, column.labels))
        if not np.isfinite(seen).any():
            continue
        low, high = np.nanmin(seen), np.nanmax(seen)
        is_far = (values < low - _FAR * (high - low)) | (values > high + _FAR * (high - low))
        if is_far.any():
            ends = known.cells()[[np.nanargmin(seen), np.nanargmax(seen)]]
            text = (
                f"{column.labels.cells()[is_far][0]} lies far outside the data, which run from {ends[0]} to "
                f"{ends[1]}. The prediction there rests on the formula alone. Check the value and its units."
            )
            yield Finding("far_outside_data", str(new.frame.error(column, is_far, text)))


def missing_value_codes(table: Table, column: str) -> list[Finding]:
    """A warning of numbers such as −9999, with which a GIS marks the cells where it has no data."""
    labels = table[column]
    codes = missing_codes(labels, zero_is_usual=True)
    if not codes.size:
        return []
    text = (
        f"{listed(labels.levels[code] for code in codes)} is taken as a number, but looks like a code for a "
        "missing value. If it is, the animals there are wrong: give those cells a value, or delete them."
    )
    return [
        Finding("missing_code", str(table.error(np.flatnonzero(np.isin(labels.codes, codes)), column, text)))
    ]


def similar_labels(table: Table, column: str) -> list[Finding]:
    """A warning of a region that is spelled in two ways, and so gets two totals."""
    labels = table[column]
    twins = twin_labels(labels)
    if not twins:
        return []
    rare, usual = next(iter(twins.items()))
    text = f'"{rare}" and "{usual}" each get a total. If they are one, spell them alike.'
    return [
        Finding(
            "similar_levels", str(table.error(np.flatnonzero(labels.recode(list(twins)) >= 0), column, text))
        )
    ]


def refuse_summary_cells(table: Table, groupings: Sequence[str]) -> None:
    """A row of totals would be one more cell, as large as all the others together."""
    for name in filter(table.__contains__, ["cell", "site", *groupings]):
        labels = table.peek(name)
        is_total = np.array([*map(names_a_total, labels.levels), False])[labels.codes]
        table.refuse(is_total, name, '"{}" looks like a summary of other rows. Delete the row, or rename it.')
