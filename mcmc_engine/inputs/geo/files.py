"""GeoTIFF, GeoPackage, shapefile and GeoJSON as tables, with a row for each pixel or feature."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcmc_engine.errors import InputError, listed, suggestion
from mcmc_engine.inputs.geo import RASTER_SUFFIXES, library
from mcmc_engine.inputs.geo.projection import DEGREES, Points, equal_area_around, parse_crs, transformed
from mcmc_engine.inputs.limits import refuse_oversize
from mcmc_engine.inputs.table import Vector

AREA = "area_km2"
# GDAL tells formats by content, and some of them point at other files or addresses. These do not.
_BEGINNINGS = {".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a", ".geojson": b"{"}


class Features(NamedTuple):
    attributes: pd.DataFrame
    shapes: Any  # an array of shapely's geometries
    crs: str | None


def _beginning(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(1000).removeprefix(b"\xef\xbb\xbf").lstrip()
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror}). Check its path.") from None


def read_features(path: Path, layer: str | int | None = None) -> Features:
    """layer is a name, or a number from 1."""
    pyogrio, shapely = (library(name, path, "reading this file") for name in ("pyogrio", "shapely"))
    suffix = path.suffix.lower()
    if suffix not in _BEGINNINGS or not _beginning(path).startswith(_BEGINNINGS[suffix]):
        raise InputError(
            f"{path}: this is no GeoPackage, shapefile or GeoJSON. Export it as one from your GIS."
        )
    name = f"GeoJSON:{path.absolute()}" if suffix == ".geojson" else str(path.absolute())
    try:
        layers = [each for each, kind in pyogrio.list_layers(name) if kind is not None]
        about, _, shapes, values = pyogrio.raw.read(name, layer=_chosen(path, layers, layer), force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"{path}: cannot read this file ({error}). Export it again from your GIS.") from None
    shapes = shapely.from_wkb(shapes)
    absent = np.flatnonzero(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if absent.size or not shapes.size:
        raise InputError(f"{path}: feature {listed(absent + 1) or 1} has no shape. Draw it, or delete it.")
    return Features(
        pd.DataFrame(dict(zip(about["fields"], values)), range(len(shapes))), shapes, about["crs"]
    )


def _chosen(path: Path, layers: list[str], layer: str | int | None) -> str:
    if isinstance(layer, int) and 1 <= layer <= len(layers):
        return layers[layer - 1]
    if layer is None and len(layers) == 1:
        return layers[0]
    if layer is None:
        raise InputError(
            f"{path}: it has the layers {listed(layers)}. Keep one, or name one with the key sheet."
        )
    if layer not in layers:
        raise InputError(f'{path}: there is no layer "{layer}". {suggestion(str(layer), layers)}')
    return str(layer)


@contextmanager
def opened_raster(path: Path) -> Iterator[Any]:
    rasterio = library("rasterio", path, "reading a GeoTIFF")
    _beginning(path)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(path.absolute(), driver="GTiff") as raster,
        ):
            if raster.transform.is_identity:
                raise InputError(f"{path}: this image has no place on a map. Export it as a GeoTIFF.")
            yield raster
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path}: cannot read this as a GeoTIFF ({error}). Export it again.") from None


def band_values(raster: Any, band: int, window: Any = None) -> Any:
    """With NaN where there are no data, and with the file's scale and offset applied."""
    values = raster.read(band, window=window, masked=True)
    scale, offset = raster.scales[band - 1], raster.offsets[band - 1]
    if values.dtype == np.float32 and (scale, offset) == (1, 0):
        return values.filled(np.nan)
    return values.astype(float).filled(np.nan) * scale + offset


def to_place(transform: Any, across: Any, down: Any) -> tuple[Vector, Vector]:
    a, b, c, d, e, f = tuple(transform)[:6]
    return a * across + b * down + c, d * across + e * down + f


def read_map(path: Path, layer: str | int | None) -> pd.DataFrame:
    """Each pixel or feature with its centre and, where the file's coordinate system is known, its area."""
    return _pixels(path) if path.suffix.lower() in RASTER_SUFFIXES else _features(path, layer)


def _pixels(path: Path) -> pd.DataFrame:
    """Pixels without data in any band are no part of the landscape."""
    with opened_raster(path) as raster:
        refuse_oversize(str(path), raster.width * raster.height, raster.count)
        bands = [band_values(raster, band) for band in raster.indexes]
        default = [path.stem] if raster.count == 1 else [f"{path.stem}_{band}" for band in raster.indexes]
        names = [given or name for given, name in zip(raster.descriptions, default)]
        transform, crs = raster.transform, raster.crs.to_string() if raster.crs else None
    down, across = np.nonzero(np.isfinite(bands).any(axis=0))
    if not down.size:
        raise InputError(f"{path}: no pixel has data. Export it again.")
    frame = pd.DataFrame({name: band[down, across] for name, band in zip(names, bands)})
    centres = Points(*to_place(transform, across + 0.5, down + 0.5), crs)
    if crs is None:
        return _placed(frame, centres, None, path)
    flat = equal_area_around(transformed(centres, DEGREES, path))
    x, y = [], []
    for right, lower in ((0, 0), (1, 0), (1, 1), (0, 1)):
        corners = transformed(Points(*to_place(transform, across + right, down + lower), crs), flat, path)
        x.append(corners.x)
        y.append(corners.y)
    areas = np.abs((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])) / 2
    return _placed(frame, centres, areas, path)


def _features(path: Path, layer: str | int | None) -> pd.DataFrame:
    attributes, shapes, crs = read_features(path, layer)
    shapely = library("shapely", path, "reading this file")
    middles = shapely.centroid(shapes)
    centres, areas = Points(shapely.get_x(middles), shapely.get_y(middles), crs), None
    if crs and (shapely.get_dimensions(shapes) == 2).all():
        flat = equal_area_around(transformed(centres, DEGREES, path))
        areas = shapely.area(
            shapely.transform(
                shapes,
                lambda xy: np.column_stack(transformed(Points(xy[:, 0], xy[:, 1], crs), flat, path)[:2]),
            )
        )
    return _placed(attributes, centres, areas, path)


def _placed(frame: pd.DataFrame, centres: Points, areas: Vector | None, path: Path) -> pd.DataFrame:
    added: dict[str, Any] = {"x": centres.x, "y": centres.y}
    if centres.crs and parse_crs(centres.crs, path).is_geographic:
        added = dict(zip(("longitude", "latitude"), transformed(centres, DEGREES, path)[:2]))
    elif centres.crs:
        added["crs"] = centres.crs
    if areas is not None:
        added[AREA] = areas.astype(np.float32)
    # The file's own columns of these names may be in any system, so the shapes speak for it.
    placing = {"x", "y", "crs", *added}
    kept = frame.rename(columns={name: f"{name}_given" for name in frame if name.casefold() in placing})
    return kept.assign(**added)
