"""The rows of one rate, and the covariates that its formula may read for them.

A rate's rows are seldom a table's rows. A Frame looks each covariate up in the tables that a model
joined to it, and remembers the source row, so that a gap is reported where the user can fill it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.table import Integers, Labels, Mask, Table, Vector


@dataclass
class Column:
    name: str
    labels: Labels
    is_factor: bool = False  # declared so by the model, with the levels in order
    table: Table | None = None
    rows: Integers | None = None  # the table's row behind each of the frame's, or −1


class Frame:
    """name_row(i) describes a row for messages, such as 'site "A", visit 2'.

    needed marks the rows that the likelihood reads; the others may have gaps. units gives each row's
    site (or cell, or animal): scale() weighs a covariate that is constant within units once a unit.
    """

    def __init__(
        self,
        size: int,
        name_row: Callable[[int], str],
        needed: Mask | None = None,
        units: Integers | None = None,
    ) -> None:
        self.size, self.name_row, self.units = size, name_row, units
        self.needed = np.ones(size, bool) if needed is None else needed
        self.community = ""  # the column that tells a community's species apart
        self.forecast: Mask | None = None  # the rows that lie beyond the data
        self._own: dict[str, Column] = {}
        self._tables: list[tuple[Table, Callable[[str], Integers]]] = []

    @classmethod
    def of_table(cls, table: Table, needed: Mask | None = None) -> "Frame":
        frame = cls(len(table), table.name_line, needed)
        return frame.join(table, np.arange(len(table)))

    def add_factor(self, name: str, levels: Sequence[str], codes: Integers) -> "Frame":
        self._own[name.casefold()] = Column(name, Labels(list(levels), np.asarray(codes, np.int64)), True)
        return self

    def add_numbers(self, name: str, values: Vector) -> "Frame":
        self._own[name.casefold()] = Column(name, Labels.of_numbers(np.asarray(values, float)))
        return self

    def add_column(self, column: Column) -> "Frame":
        """One that stands before any table's column of its name."""
        self._own[column.name.casefold()] = column
        return self

    def take(self, rows: Integers, needed: Mask | None = None) -> "Frame":
        """A frame of these rows, which may repeat. needed rules out more of them."""
        needed = self.needed[rows] if needed is None else self.needed[rows] & needed
        units = None if self.units is None else self.units[rows]
        frame = Frame(rows.size, lambda row: self.name_row(rows[row]), needed, units)
        for column in self._own.values():
            sources = None if column.rows is None else column.rows[rows]
            frame.add_column(replace(column, labels=column.labels.take(rows), rows=sources))
        for table, rows_of in self._tables:
            frame._tables.append((table, partial(_taken, rows_of, rows)))
        return frame

    def join(self, table: Table | None, rows: Integers) -> "Frame":
        """Offer a table's columns; rows gives its row for each of the frame's, or −1."""
        if table is not None:
            self._tables.append((table, lambda column: rows))
        return self

    def collapse(self, table: Table, targets: Integers, *groups: tuple[Integers, Integers]) -> "Frame":
        """Offer the columns of a table with many rows to one of the frame's, which must then agree.

        targets gives the frame's row for each of the table's, or −1. Each group is a pair of codes,
        for the table's rows and the frame's, such as their sites. A frame row with no table rows takes
        its group's value, if the column is constant within every such group.
        """
        self._tables.append((table, partial(self._representatives, table, targets, groups)))
        return self

    def _representatives(
        self, table: Table, targets: Integers, groups: tuple[tuple[Integers, Integers], ...], column: str
    ) -> Integers:
        chosen, clashes = table[column].one_row_each(targets, self.size)
        clashes = clashes[self.needed[targets[clashes]]]
        if clashes.size:
            target = targets[clashes[0]]
            raise table.error(
                [chosen[target], clashes[0]],
                column,
                f"these differ, but this rate has one value for {self.name_row(target)}. "
                "Make them agree, or use the covariate in a rate that varies between these rows.",
            )
        for table_codes, frame_codes in groups:
            size = max(table_codes.max(initial=0), frame_codes.max(initial=0)) + 1
            by_group, clashes = table[column].one_row_each(table_codes, size)
            if not clashes.size:
                return np.where(chosen < 0, by_group[frame_codes], chosen)
        return chosen

    def names(self) -> list[str]:
        own = [column.name for column in self._own.values()]
        return list(dict.fromkeys(own + [name for table, _ in self._tables for name in table.columns]))

    def sources(self) -> str:
        return " or ".join(dict.fromkeys(table.source for table, _ in self._tables)) or "the data"

    def column(self, name: str) -> Column | None:
        if own := self._own.get(name.casefold()):
            if own.table is not None:
                own.table.used.add(own.name.casefold())
            return own
        found = []
        for table, rows_of in self._tables:
            if name in table:
                rows = rows_of(name)
                found.append(Column(name, table[name].take(rows), False, table, rows))
        for other in found[1:]:
            _merge(found[0], other)
        return found[0] if found else None

    def error(self, column: Column, bad: Mask, message: str) -> InputError:
        """Place a problem with some rows' values in the user's file."""
        where = np.flatnonzero(bad)
        named = listed(map(self.name_row, where[:4])) + (
            f" and {where.size - 4} more" if where.size > 4 else ""
        )
        if column.table is None or column.rows is None:
            return InputError(f'{self.sources()}, "{column.name}" at {named}: {message}')
        rows = column.rows[where]
        if (rows >= 0).any():
            return column.table.error(rows[rows >= 0], column.name, message)
        return InputError(
            f'{column.table.source}: there is no row to give "{column.name}" for {named}. Add one.'
        )


def _taken(rows_of: Callable[[str], Integers], rows: Integers, column: str) -> Integers:
    return rows_of(column)[rows]


def _merge(column: Column, other: Column) -> None:
    """A column may stand in two tables if they agree; each fills the other's gaps."""
    assert column.table is not None and other.table is not None and column.rows is not None
    both = Labels.stacked([column.labels, other.labels])
    (ours, theirs), (our_values, their_values) = np.split(both.codes, 2), np.split(both.comparable(), 2)
    clash = (ours >= 0) & (theirs >= 0) & (our_values != their_values)
    if clash.any():
        message = f"{other.table.source} gives another value. Keep the column in one table, or rename one."
        raise column.table.error(column.rows[clash], column.name, message)
    column.labels = Labels(both.levels, np.where(ours >= 0, ours, theirs))
    if other.labels.is_declared:
        column.labels = Labels(other.labels.levels, column.labels.recode(other.labels.levels))
