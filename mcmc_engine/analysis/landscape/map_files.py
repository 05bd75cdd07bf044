"""A landscape's cells as a picture, or as a file for a GIS."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcmc_engine.analysis.draws import Array, interval_columns
from mcmc_engine.analysis.lattice import lattice_of
from mcmc_engine.analysis.outputs import require_free, write_csv, writing
from mcmc_engine.errors import InputError, listed
from mcmc_engine.inputs.geo import RASTER_SUFFIXES, library
from mcmc_engine.inputs.geo.projection import DEGREES, Points
from mcmc_engine.parts.results import Maps

_PICTURES = (".png", ".pdf", ".svg")
_SUFFIXES = (*_PICTURES, *RASTER_SUFFIXES, ".gpkg", ".csv")
Sources = Iterable[str | os.PathLike[str]]


def require_writable(path: Path, overwrite: bool, sources: Sources) -> None:
    """Before the long work begins."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(
            f"{path}: a map cannot be written to such a file. End its name in one of: {listed(_SUFFIXES)}."
        )
    if suffix in (*RASTER_SUFFIXES, ".gpkg"):
        library("pyogrio" if suffix == ".gpkg" else "rasterio", path, "writing this file")
    require_free(path, overwrite, sources)


def _by_time(cells: pd.DataFrame) -> tuple[list[str], dict[str, Array]]:
    """The labels of the times, and each column as (time, cell)."""
    axes = cells.attrs["axes"]
    times = [", ".join(labels) for labels in cells[axes].drop_duplicates().to_numpy()] if axes else [""]
    return times, {name: cells[name].to_numpy().reshape(len(times), -1) for name in cells}


def _placings(cells: pd.DataFrame, columns: dict[str, Array]) -> list[Points]:
    systems = {("x", "y"): cells.attrs["crs"], ("longitude", "latitude"): DEGREES}
    found = [Points(columns[x][0], columns[y][0], crs) for (x, y), crs in systems.items() if x in columns]
    if not found:
        raise InputError(
            f"{cells.attrs['source']}: a map needs places. Add x and y, or longitude and latitude."
        )
    return found


def _quantiles(cells: pd.DataFrame) -> list[str]:
    low, high = interval_columns(cells.columns)
    return [low, "q50", high]


def picture_of(cells: pd.DataFrame) -> Maps:
    times, columns = _by_time(cells)
    x, y, crs = _placings(cells, columns)[0]
    low, median, high = (columns[name] for name in _quantiles(cells))
    title, level, outside = cells.attrs["title"], cells.attrs["level"], columns["outside"][0]
    return Maps(
        title, x, y, times, median, low, high, in_degrees=crs == DEGREES, level=level, outside=outside
    )


def write_map(cells: pd.DataFrame, path: Path, overwrite: bool, sources: Sources, shapes: Any = None) -> None:
    """shapes are the cells' own, with their coordinate system, if they came from a file of shapes."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        write_csv(cells, path, overwrite, sources)
        return
    with writing(path, overwrite, sources) as partial:
        if suffix in _PICTURES:
            from mcmc_engine.analysis.plots.maps import map_figure

            map_figure(picture_of(cells)).savefig(partial, format=suffix[1:], dpi=150)
        elif suffix == ".gpkg":
            partial.write_bytes(_geopackage(cells, path, shapes))
        else:
            partial.write_bytes(_geotiff(cells, path))


def _geotiff(cells: pd.DataFrame, path: Path) -> bytes:
    """A band for each statistic at each time, with the median first."""
    rasterio = library("rasterio", path, "writing this file")
    times, columns = _by_time(cells)
    lattices = ((lattice_of(x, y), crs) for x, y, crs in _placings(cells, columns))
    lattice, crs = next((each for each in lattices if each[0]), (None, None))
    if lattice is None:
        raise InputError(f"{path}: the cells do not lie on a regular grid, as pixels must. Write a .gpkg.")
    low, median, high = _quantiles(cells)
    bands = {
        f"{name} {time}".strip(): columns[name][place]
        for place, time in enumerate(times)
        for name in (median, low, high, "mean", "sd")
    }
    bands["outside"] = columns["outside"][0]
    height, width = lattice.image(bands["outside"]).shape
    transform = rasterio.Affine(lattice.width, 0, lattice.west, 0, -lattice.height, lattice.north)
    with rasterio.MemoryFile() as memory:
        with memory.open(
            "GTiff",
            width,
            height,
            len(bands),
            crs,
            transform,
            "float32",
            np.nan,
            compress="deflate",
            interleave="band",
        ) as raster:
            raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=cells.attrs["title"])
            for band, (name, values) in enumerate(bands.items(), 1):
                raster.write(lattice.image(values), band)
                raster.set_band_description(band, name)
        return memory.read()


def _geopackage(cells: pd.DataFrame, path: Path, shapes: Any) -> bytes:
    """A feature for each cell at each time: its own shape, else its pixel, else its centre."""
    import io
    import warnings

    pyogrio, shapely = (library(name, path, "writing this file") for name in ("pyogrio", "shapely"))
    times, columns = _by_time(cells)
    if shapes is not None:
        outlines, crs = shapes
    else:
        placings = _placings(cells, columns)
        x, y, crs = next((points for points in placings if points.crs), placings[0])
        outlines = shapely.points(x, y)
        if lattice := lattice_of(x, y):
            across, down = lattice.width / 2, lattice.height / 2
            outlines = shapely.box(x - across, y - down, x + across, y + down)
    kinds = {outline.geom_type for outline in outlines}
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of a missing crs, which the command's own note covers
        pyogrio.raw.write(
            file,
            np.tile(shapely.to_wkb(outlines), len(times)),
            [values.ravel() for values in columns.values()],
            [name.replace(".", "_") for name in columns],
            layer="abundance_map",
            driver="GPKG",
            geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown",
            crs=crs,
        )
    return file.getvalue()
