"""A column's labels as an entry's `recode` spells them, and in the order that its `levels` gives."""

from collections.abc import Mapping

from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.inputs.cells import text_of, tidy_text
from mcmc_engine.inputs.labels import DeclaredOrder, Labels
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import Table


def recoded(table: Table, source: Source) -> Table:
    """All labels change at once, so that {1: 0, 2: 1} shifts them. An empty one is a missing value."""
    for column, given in source.recode.items():
        changes = {tidy_text(text_of(old)): tidy_text(text_of(new)) for old, new in given.items()}
        levels = table.peek(column).levels
        if changes.keys().isdisjoint(levels):
            raise InputError(
                f'{table.source}: "{column}" has none of the labels to recode, {listed(changes)}. '
                + suggestion(next(iter(changes), ""), levels)
            )
        for name in map(table.name, filter(table.__contains__, source.names_of(column))):
            labels = table.columns[name]
            table = table.with_columns({name: labels.respelled([changes.get(t, t) for t in labels.levels])})
            if name in table.stored_levels:
                order = [changes.get(level, level) for level in table.stored_levels[name]]
                table.stored_levels = table.stored_levels | {name: list(filter(None, order))}
        table.notes.append(
            f"{column} recoded: " + listed(f"{old} as {new or 'NA'}" for old, new in changes.items())
        )
    return table


def with_declared_levels(tables: dict[str, Table], sources: Mapping[str, Source]) -> dict[str, Table]:
    """An order that one table declares holds for that column in all."""
    orders: dict[str, list[str]] = {}
    for name, table in tables.items():
        for column, levels in _declared(table, sources.get(name, Source())).items():
            known = orders.setdefault(column, levels)
            if [level for level in known if level in levels] != [level for level in levels if level in known]:
                raise InputError(
                    f'{table.source}: the levels of "{column}" are {listed(levels)} here, and '
                    f"{listed(known)} in another table. Give them one order."
                )
            orders[column] = list(dict.fromkeys([*known, *levels]))
    tables = dict(tables)
    for column, levels in orders.items():
        holders = [name for name, t in tables.items() if column in t and t.name(column) not in t.doubts]
        # Labels that only another table has are that table's fault, which its reader reports.
        others = [level for name in holders for level in tables[name].peek(column).sorted().levels]
        order = DeclaredOrder(dict.fromkeys([*levels, *others]))
        for name in holders:
            ordered = Labels(order, tables[name].peek(column).recode(order))
            tables[name] = tables[name].with_columns({column: ordered})
    return tables


def _declared(table: Table, source: Source) -> dict[str, list[str]]:
    """By the column's name in lower case: both its names, if it was renamed."""
    if source.levels == "stored":
        given = {name: levels for name, levels in table.stored_levels.items() if name in table}
    else:
        given = {name: [tidy_text(text_of(each)) for each in order] for name, order in source.levels.items()}
    orders: dict[str, list[str]] = {}
    for name, levels in given.items():
        labels = table.peek(name)
        message = f'"{{}}" is not among its levels ({listed(levels)}). Correct it, or add it to "levels".'
        table.refuse((labels.codes >= 0) & (labels.recode(levels) < 0), name, message)
        orders |= {each: list(dict.fromkeys(levels)) for each in source.names_of(name)}
    return orders
