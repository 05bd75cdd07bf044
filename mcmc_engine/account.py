"""What was read of a study's tables, and what was left out."""

from mcmc_engine.errors import listed
from mcmc_engine.inputs.table import Table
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
    return [*table.notes, *table.treated, *([f"columns not used: {listed(unused, 12)}"] if unused else [])]
