"""What was read of a study's tables, and what was left out."""

from mcmc_engine.errors import listed
from mcmc_engine.inputs.table import Table, sort_labels
from mcmc_engine.models.base import Model

_MOST_FACTS = 6  # `check` gives them all


def what_was_read(model: Model) -> list[str]:
    """The few lines with which a run begins."""
    lines = [f"Read for {model.name}:", *(f"  {fact}" for fact in model.describe()[:_MOST_FACTS])]
    for table in model.study.tables.values():
        if said := account_of(table):
            lines.append(f"  {table.source}: {'; '.join(said)}")
    return lines


def account_of(table: Table) -> list[str]:
    """How a table was read, once its model is built."""
    used = table.used_headings()
    unused = [
        name
        for name in table.columns
        if used.isdisjoint(heading.casefold() for heading in (name, *table.provenance(name).headings.levels))
    ]
    resorted = [
        name
        for name, levels in table.stored_levels.items()
        if name in table
        and name not in unused
        and not table.peek(name).is_declared
        and levels != sort_labels(levels)
    ]
    said = [*table.notes, *table.treated]
    if resorted:
        said.append(f'the levels of {listed(resorted)} were sorted, and "levels: stored" keeps their order')
    if unused:
        said.append(f"columns not used: {listed(unused, 12)}")
    return said
