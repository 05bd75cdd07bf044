"""Where a table's rows are. A table keeps the system of its x and y in a column, crs, so a run stores it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcmc_engine.errors import InputError
from mcmc_engine.inputs.geo import library
from mcmc_engine.inputs.table import Labels, Table, Vector

DEGREES = "EPSG:4326"
_LONGITUDE = re.compile(r"(decimal_?)?(lon|long|longitude|lng)(_?(dd|deg|degrees))?", re.IGNORECASE)
_LATITUDE = re.compile(r"(decimal_?)?(lat|latitude)(_?(dd|deg|degrees))?", re.IGNORECASE)


class Points(NamedTuple):
    x: Vector  # NaN in a row without a place
    y: Vector
    crs: str | None


def degree_columns(table: Table) -> tuple[str, str] | None:
    east, north = (next(filter(each.fullmatch, table.columns), None) for each in (_LONGITUDE, _LATITUDE))
    return (east, north) if east and north else None


def has_xy(table: Table) -> bool:
    return "x" in table and "y" in table


def crs_of(table: Table) -> str | None:
    """Of its x and y."""
    if "crs" not in table or not has_xy(table):
        return None
    systems = table["crs"].sorted().levels
    if len(systems) > 1:
        raise table.error([], "crs", "the rows have different coordinate systems. Give all the same.")
    return systems[0] if systems else None


def parse_crs(text: str, place: object) -> Any:
    pyproj = library("pyproj", place, "a coordinate system")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{place}: "{text[:60]}" is no coordinate system. Write it like EPSG:32633.'
        ) from None


def points_of(table: Table) -> Points | None:
    """From x and y if their system is known, else from longitude and latitude, else from x and y."""
    crs, names = crs_of(table), degree_columns(table)
    if crs is None and names:
        east, north = (table.numbers(name, "a row without a place") for name in names)
        table.refuse(np.abs(east) > 360, names[0], '"{}" is no longitude. Give decimal degrees.')
        table.refuse(np.abs(north) > 90, names[1], '"{}" is no latitude. Give decimal degrees.')
        return Points(east, north, DEGREES)
    if has_xy(table):
        return Points(
            table.numbers("x", "a row without a place"), table.numbers("y", "a row without a place"), crs
        )
    return None


def transformed(points: Points, crs: str, place: object) -> Points:
    assert points.crs is not None
    if points.crs == crs:
        return points
    pyproj = library("pyproj", place, "projecting coordinates")
    route = pyproj.Transformer.from_crs(parse_crs(points.crs, place), parse_crs(crs, place), always_xy=True)
    x, y = route.transform(points.x, points.y)
    return Points(np.where(np.isfinite(x), x, np.nan), np.where(np.isfinite(y), y, np.nan), crs)


def equal_area_around(points: Points) -> str:
    """Lambert's azimuthal projection in km, about the points' middle, which may be on the date line."""
    east = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(points.x)))))
    return f"+proj=laea +lat_0={np.nanmean(points.y):.1f} +lon_0={east:.1f} +datum=WGS84 +units=km"


def with_points(table: Table, points: Points) -> Table:
    columns = {"x": Labels.of_numbers(points.x), "y": Labels.of_numbers(points.y)}
    return table.with_columns(columns | {"crs": Labels([str(points.crs)], np.zeros(len(table), np.int64))})


def with_declared_crs(table: Table, crs: str) -> Table:
    """Degrees that were given as x and y become longitude and latitude."""
    if not has_xy(table):
        raise InputError(f"{table.source}: crs is the system of x and y, which this table lacks. Remove it.")
    x, y = (table.numbers(name, "a row without a place") for name in "xy")
    if not parse_crs(crs, table.source).is_geographic:
        return table.with_columns({"crs": Labels([crs], np.zeros(len(table), np.int64))})
    east, north, _ = transformed(Points(x, y, crs), DEGREES, table.source)
    gone = [table.name(name) for name in ("x", "y", "crs") if name in table]
    return table.with_columns(
        {"longitude": Labels.of_numbers(east), "latitude": Labels.of_numbers(north)}, gone
    )


def projection_of(tables: Iterable[Table]) -> str | None:
    return next(filter(None, map(crs_of, tables)), None)


def in_projection(table: Table, crs: str | None) -> Table:
    """With x and y in this system. A table whose x and y have none is taken to be in it already."""
    if crs is None or (has_xy(table) and crs_of(table) in (None, crs)):
        return table
    points = points_of(table)
    if points is None:
        return table
    moved = with_points(table, transformed(points, crs, table.source))
    moved.notes.append(f"x and y were projected to {crs[:80]}")
    return moved


def in_one_projection(tables: Mapping[str, Table]) -> dict[str, Table]:
    """That of the first table that has one; else, if all places are in degrees, one made for them."""
    crs = projection_of(tables.values())
    if crs is None and not any(map(has_xy, tables.values())):
        points = next(filter(None, map(points_of, tables.values())), None)
        if points is not None and np.isfinite(points.x + points.y).any():
            crs = equal_area_around(points)
    return {name: in_projection(table, crs) for name, table in tables.items()}
