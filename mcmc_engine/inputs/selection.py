"""What a `where` leaves out: whole surveys or only other animals, and labels that may have been meant."""

import re

import numpy as np

from mcmc_engine.errors import Finding, listed
from mcmc_engine.inputs.labels import as_yaml
from mcmc_engine.inputs.suspects import loosely
from mcmc_engine.inputs.table import Mask, Table

NOTHING_SEEN = re.compile(
    r"none|nil|nothing( \w+)?|empty|blank|zero|absent|"
    r"no[ _-](birds?|animals?|species|\w*tions?|\w*ings?)|nobi|[-–—0]+",
    re.IGNORECASE,
)
_NAMES_A_SPECIES = re.compile(r"species|taxon|taxa|spp?\b|(common|scientific|latin).?name|aou", re.IGNORECASE)


def _labels_without_animals(table: Table, column: str, chosen: Mask) -> list[str]:
    """Those left out whose rows never have a count above zero. "" stands for an empty cell."""
    labels = table[column]
    seen = table["count"].numbers() > 0 if "count" in table else np.zeros(len(table), bool)
    codes = set(labels.codes[~chosen].tolist()) - set(labels.codes[seen].tolist())
    return [labels.levels[code] if code >= 0 else "" for code in sorted(codes)]


def marks_empty_surveys(table: Table, column: str, chosen: Mask) -> bool:
    """Whether the column names what was seen, with a label such as NONE for a survey that saw nothing."""
    has_zeros = "count" in table and (table["count"].numbers()[chosen] == 0).any()
    empty = _labels_without_animals(table, column, chosen)
    is_of_species = bool(_NAMES_A_SPECIES.search(column))
    return any(NOTHING_SEEN.fullmatch(label) or (is_of_species and not label) for label in empty) and (
        is_of_species or not has_zeros
    )


def query_dropped_surveys(table: Table, column: str, chosen: Mask) -> list[Finding]:
    """For a `where` that drops whole surveys, if the column may rather say what was seen."""
    if "count" not in table or chosen.all():
        return []
    counts = table["count"].numbers()
    loses_all_zeros = not (counts[chosen] == 0).any() and _labels_without_animals(table, column, chosen)
    if not (loses_all_zeros or _NAMES_A_SPECIES.search(column)):
        return []
    text = (
        f"{table.source}: the {np.sum(~chosen):,} surveys with another {column} are left out. If {column} "
        f'says what was seen, they are zeros: add "columns: {{species: {as_yaml(column)}}}" to this table\'s '
        "entry in the config."
    )
    return table.query("surveys_left_out", text)


def query_labels(table: Table, column: str, wanted: list[str]) -> list[Finding]:
    """Rows that a `where` passes over, though they may belong with those that it selects."""
    labels, found = table[column], []
    spellings = {loosely(text): text for text in wanted}
    twins = [level for level in labels.levels if level not in wanted and loosely(level) in spellings]
    rows = np.flatnonzero(labels.recode(twins) >= 0)
    if rows.size:
        cure = ", ".join(f"{as_yaml(twin)}: {as_yaml(spellings[loosely(twin)])}" for twin in twins)
        text = (
            f'{rows.size:,} rows have "{twins[0]}", which is not "{spellings[loosely(twins[0])]}", so they '
            f'are left out. If the two are one, add "recode: {{{as_yaml(column)}: {{{cure}}}}}" to this '
            "table's entry in the config."
        )
        found += table.query("similar_levels", str(table.error(rows, column, text)))
    unlabelled = labels.codes < 0
    if "count" in table:
        unlabelled &= table.peek("count").numbers() > 0
    elif _NAMES_A_SPECIES.search(column):
        unlabelled[:] = False  # these mark surveys that saw nothing
    if unlabelled.any() and "" not in wanted:
        text = (
            "this is empty, so these rows are left out. If an empty cell means the same as the one above, "
            f'add "fill_down: [{as_yaml(column)}]" to this table\'s entry in the config.'
        )
        found += table.query("unlabelled_rows", str(table.error(np.flatnonzero(unlabelled), column, text)))
    return found


def describe_selection(table: Table, column: str, chosen: Mask, are_zeros: bool) -> str:
    others = table[column].take(np.flatnonzero(~chosen)).sorted()
    sizes = np.bincount(others.codes + 1, minlength=len(others.levels) + 1)
    left = [f"{label} ({size:,})" for label, size in zip(["empty", *others.levels], sizes) if size]
    fate = "not counted, though their surveys stay" if are_zeros else "left out"
    return f"where: {chosen.sum():,} rows were chosen by {column}; {fate}: {listed(left) or 'none'}"
