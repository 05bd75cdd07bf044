"""Transects as a survey records them: by their coordinates and effort, and not by cell and fraction."""

import numpy as np

from mcmc_engine.errors import Finding, InputError
from mcmc_engine.inputs.study import Study
from mcmc_engine.inputs.table import Labels, Table
from mcmc_engine.kernels.compiler.jit import Integers, Vector
from mcmc_engine.models.spatiotemporal.grid import Grid

_FARTHEST = 3.0  # in cell widths; a segment that is farther from every cell is in another place or unit
_MOST_SHARE = 1.5  # of a fitted cell that the rows of a new table may claim, with their ragged edges


def with_time(study: Study, table: Table) -> Table:
    """A survey without times has one."""
    if "time" in table:
        return table
    for other in (study.tables[name] for name in ("times", "habitat") if name in study.tables):
        raise InputError(f'{table.source}: {other.source} is by time, so add a column "time" here.')
    for name in ("year", "season", "period"):
        if name in table and len(table[name].used()) > 1:
            message = (
                f'{table.source}: there is no column "time", so every {name} was taken as one time. To part '
                f'them, add "columns: {{time: {name}}}" to this table\'s entry in the config.'
            )
            study.cautions += table.query("times_pooled", message)
    return table.with_columns({"time": Labels(["1"], np.zeros(len(table), np.int64))})


def cells_of(study: Study, grid: Grid, table: Table) -> Integers:
    """The cell that each row names, or else the nearest."""
    if "cell" in table:
        return table.match("cell", grid.cells, grid.table.source)
    cell, gap = _nearest(grid, table, _FARTHEST)
    if (gap > 1).any():
        message = "these lie just outside the cells, and were given to the nearest. Add cells to cover them."
        study.cautions += table.query(
            "segments_outside", str(table.error(np.flatnonzero(gap > 1), None, message))
        )
    return cell


def _nearest(grid: Grid, table: Table, farthest: float) -> tuple[Integers, Vector]:
    """Each row's cell, and how far it is from that in the cell's own widths."""
    from scipy.spatial import KDTree

    if "x" not in table or "y" not in table:
        raise InputError(
            f'{table.source}: its rows need places. Add a column "cell", or x and y as in '
            f"{grid.table.source}. "
            "Longitude and latitude will do if the cells have those too, or a crs."
        )
    tree = KDTree(grid.places)
    distance, cell = tree.query(np.column_stack([table.numbers("x"), table.numbers("y")]))
    gap = distance / np.maximum(tree.query(grid.places[cell], [2])[0][:, 0], grid.spacing)
    if (gap > farthest).any():
        message = (
            f"x and y lie outside the cells of {grid.table.source}, by up to {distance.max():.3g}. Give both "
            "tables the same projection and units, or delete these rows."
        )
        raise table.error(np.flatnonzero(gap > farthest), None, message)
    return cell, gap


def fractions_of(study: Study, grid: Grid, table: Table, cell: Integers) -> tuple[str, Vector]:
    """The column that says how much was surveyed, and that as a share of each row's cell."""
    width = study.config.options.strip_width
    if width is None and "fraction" in table:
        return "fraction", table.numbers("fraction", "a missed survey")
    column = "surveyed_area" if width is None else "effort"
    if column not in table:
        raise InputError(
            f'{table.source}: it must say how much each row surveyed. Give "fraction", the share of '
            "its cell; "
            'or "surveyed_area"; or its length as "effort", with the width of both sides together as '
            "options.strip_width."
        )
    if "area" not in grid.table:
        raise InputError(
            f'{grid.table.source}: with "{column}" in {table.source}, the cells need their "area", in '
            "the same "
            "units. Add it."
        )
    return column, table.numbers(column, "a missed survey") * (width or 1) / np.exp(grid.log_area[cell])


def overflow_cautions(table: Table, rows: Integers, most: float) -> list[Finding]:
    message = (
        f"fractions of one cell at one time add up to as much as {most:.3g}. They were taken to run "
        "on beyond "
        "the cell, over ground like it. If they are percentages, divide by 100; if the same ground was "
        'counted again, number the counts in a column "visit", and set options.repeat_visits to true.'
    )
    return table.query("fraction_over_one", str(table.error(rows, "fraction", message)))


def locate(grid: Grid, table: Table) -> tuple[Integers, Vector]:
    """For a total: the fitted cell of each row, and the share of it that the row stands for."""
    is_named = "cell" in table and ("x" not in table or (table["cell"].recode(grid.cells) >= 0).all())
    cell = table.match("cell", grid.cells, grid.table.source) if is_named else _nearest(grid, table, 1.0)[0]
    if is_named and "x" in table and "y" in table:
        # A new grid may number its own cells as the fitted one does.
        gaps = np.hypot(*(np.column_stack([table.numbers("x"), table.numbers("y")]) - grid.places[cell]).T)
        if gaps.max() > grid.spacing:
            cell = _nearest(grid, table, 1.0)[0]
    has_areas = "area" in table and "area" in grid.table
    share = table.numbers("area") / np.exp(grid.log_area[cell]) if has_areas else np.ones(len(table))
    if has_areas:
        table.refuse(share < 0, "area", '"{}" is no area. Correct it.')
    claimed = np.bincount(cell, share)
    if claimed.max() > _MOST_SHARE:
        message = (
            f'these make up {claimed.max():.3g} times the fitted cell "{grid.cells[claimed.argmax()]}". '
            "Use the "
            'fitted cells, or finer ones with an "area" in the units of theirs.'
        )
        raise table.error(np.flatnonzero(cell == claimed.argmax()), None, message)
    return cell, share
