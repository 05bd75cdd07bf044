"""Columns that a table takes from maps: covariates from rasters, and regions from polygons."""

from pathlib import Path

import numpy as np

from mcmc_engine.errors import InputError, suggestion
from mcmc_engine.inputs.cells import text_of, tidy_labels
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.geo import library
from mcmc_engine.inputs.geo.files import band_values, opened_raster, read_features, to_place
from mcmc_engine.inputs.geo.projection import Points, points_of, transformed, with_declared_crs
from mcmc_engine.inputs.schema import Source
from mcmc_engine.inputs.table import Labels, Table

NO_REGION = "elsewhere"
_PIXELS_AT_ONCE = 4_000_000


def with_overlays(table: Table, source: Source, origin: Origin) -> Table:
    """What the keys crs, rasters and regions of a table's entry ask for."""
    if source.crs:
        table = with_declared_crs(table, source.crs)
    for name, written in (source.rasters | source.regions).items():
        path = origin.path(written)
        if name in table:
            raise InputError(f'{table.source}: it has a column "{name}", which {path} gives too. Rename one.')
        labels = _sampled(table, path) if name in source.rasters else _enclosing(table, path, name)
        table = table.with_columns({name: labels})
        table.notes.append(f"{name} is from {path.name}, at each row's point")
    return table


def _points_in(table: Table, crs: str | None, path: Path) -> Points:
    """x and y of no declared system are taken to be in the map's."""
    points = points_of(table)
    if points is None:
        raise InputError(
            f"{table.source}: its rows need places to be found in {path}. Add x and y, or longitude and "
            "latitude."
        )
    return transformed(points, crs, table.source) if points.crs and crs else points


def _none_inside(table: Table, path: Path) -> InputError:
    return InputError(
        f"{table.source}: none of its rows lies within {path}. Check that x and y are not swapped, and give "
        "their coordinate system, as in crs: EPSG:32633 (on the command line, --crs)."
    )


def _sampled(table: Table, path: Path) -> Labels:
    """The pixel that each point lies in. It is empty outside the raster, and where that has no data."""
    with opened_raster(path) as raster:
        if raster.count > 1:
            raise InputError(f"{path}: it has {raster.count} bands. Save the one that is meant on its own.")
        x, y, _ = _points_in(table, raster.crs.to_string() if raster.crs else None, path)
        across, down = np.floor(to_place(~raster.transform, x, y))
        rows = np.flatnonzero((across >= 0) & (across < raster.width) & (down >= 0) & (down < raster.height))
        if not rows.size:
            raise _none_inside(table, path)
        across, down = across[rows].astype(np.int64), down[rows].astype(np.int64)
        left, right = int(across.min()), int(across.max()) + 1
        height = max(1, _PIXELS_AT_ONCE // (right - left))
        values = np.full(len(table), np.nan, np.float32 if raster.dtypes[0] == "float32" else float)
        for top in np.unique(down // height * height).tolist():
            strip = band_values(raster, 1, ((top, min(top + height, raster.height)), (left, right)))
            here = (down >= top) & (down < top + height)
            values[rows[here]] = strip[down[here] - top, across[here] - left]
    return Labels.of_numbers(values)


def _enclosing(table: Table, path: Path, attribute: str) -> Labels:
    """The polygon that each point lies in. One on a shared border goes to the first."""
    attributes, shapes, crs = read_features(path)
    names = {name.casefold(): name for name in attributes}
    if attribute.casefold() not in names:
        raise InputError(f'{path}: there is no attribute "{attribute}". {suggestion(attribute, attributes)}')
    regions = tidy_labels([*map(text_of, attributes[names[attribute.casefold()]].tolist()), NO_REGION])
    shapely = library("shapely", path, "reading this file")
    x, y, _ = _points_in(table, crs, path)
    chosen, within = np.full((2, len(table)), len(shapes))
    for feature, shape in reversed(list(enumerate(shapes))):
        west, south, east, north = shape.bounds
        near = np.flatnonzero((x >= west) & (x <= east) & (y >= south) & (y <= north))
        shapely.prepare(shape)
        chosen[near[shapely.intersects_xy(shape, x[near], y[near])]] = feature
        inside = near[shapely.contains_xy(shape, x[near], y[near])]
        twice = inside[
            (within[inside] < len(shapes)) & (regions.codes[within[inside]] != regions.codes[feature])
        ]
        if twice.size:
            message = (
                f"this lies in two regions of {path}, which overlap. Part them, or give each its own file."
            )
            raise table.error(twice, None, message)
        within[inside] = feature
    if (chosen == len(shapes)).all():
        raise _none_inside(table, path)
    return regions.take(chosen)
