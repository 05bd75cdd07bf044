"""Rasters, polygons and degrees in, and GIS files out."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from support import model_of

from mcmc_engine.analysis.landscape.request import read_cells
from mcmc_engine.cli import execute
from mcmc_engine.errors import InputError

rasterio, pyogrio, pyproj, shapely = map(pytest.importorskip, ("rasterio", "pyogrio", "pyproj", "shapely"))

UTM, WEST, NORTH = "EPSG:32633", 495_000, 5_506_000
FOREST = np.linspace(-1, 1, 60, dtype=np.float32).reshape(6, 10)
TO_DEGREES = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform


def centres():
    down, across = np.indices(FOREST.shape).reshape(2, -1)
    return WEST + 1000 * across + 500.0, NORTH - 1000 * down - 500.0


def write_shapes(path, shapes, crs=UTM, **columns):
    values = [np.array(each, object if isinstance(each[0], str) else float) for each in columns.values()]
    pyogrio.raw.write(
        str(path), shapely.to_wkb(shapes), values, list(columns), geometry_type="Polygon", crs=crs
    )
    return str(path)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("maps"), FOREST.copy()
    values[0, 0] = -9999
    placed = rasterio.Affine(1000, 0, WEST, 0, -1000, NORTH)
    with rasterio.open(
        folder / "forest.tif", "w", "GTiff", 10, 6, 1, UTM, placed, "float32", -9999
    ) as raster:
        raster.write(values, 1)
    park = shapely.transform(
        shapely.box(WEST, NORTH - 6000, WEST + 3000, NORTH), lambda xy: np.column_stack(TO_DEGREES(*xy.T))
    )
    feature = {
        "type": "Feature",
        "properties": {"name": "park"},
        "geometry": json.loads(shapely.to_geojson(park)),
    }
    (folder / "parks.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return folder


@pytest.fixture(scope="module")
def study(folder):
    longitude, latitude = TO_DEGREES(*(each[1:] + 200 for each in centres()))
    sites = pd.DataFrame({"site": range(59), "lon": longitude, "lat": latitude, "area_km2": 0.5})
    site, visit = np.indices((59, 3)).reshape(2, -1)
    rng = np.random.default_rng(1)
    counts = rng.binomial(rng.poisson(np.exp(1.5 + FOREST.ravel()[1:]))[site], 0.6)
    return {
        "model": "nmixture",
        "data": {
            "counts": pd.DataFrame({"site": site, "visit": visit, "count": counts}),
            "sites": {"path": sites, "rasters": {"forest": str(folder / "forest.tif")}},
        },
        "formulas": {"abundance": "~ forest + offset(log(area_km2))"},
    }


@pytest.fixture(scope="module")
def fitted(fit, study):
    return fit(study, sampling__chains=1, sampling__warmup=200, sampling__draws=200)


def test_sites_in_degrees_take_their_covariates_from_a_raster(study, fitted):
    np.testing.assert_allclose(
        model_of(study).study.tables["sites"].numbers("forest"), FOREST.ravel()[1:], atol=1e-7
    )
    assert fitted.plot.map().get_aspect() == pytest.approx(1 / np.cos(np.radians(49.68)), rel=0.01)


def test_degrees_are_projected_where_distances_matter(study):
    table = model_of(study | {"formulas": {"abundance": "~ gp(x, y)"}}).study.tables["sites"]
    x, y, east, north = map(table.numbers, ("x", "y", "lon", "lat"))
    geodesic = pyproj.Geod(ellps="WGS84").inv(east[0], north[0], east[-1], north[-1])[2] / 1000
    assert np.hypot(x[-1] - x[0], y[-1] - y[0]) == pytest.approx(geodesic, rel=1e-4)
    assert "x" not in model_of(study).study.tables["sites"]


def test_cells_from_a_raster_and_segments_in_degrees_across_projections(folder):
    longitude, latitude = TO_DEGREES(*(each[[5, 40]] + 300 for each in centres()))
    segments = pd.DataFrame(
        {"longitude": longitude, "latitude": latitude, "count": [0, 3], "surveyed_area": 0.25}
    )
    cells = {"path": str(folder / "forest.tif"), "regions": {"name": str(folder / "parks.geojson")}}
    model = model_of({"model": "spatiotemporal", "data": {"cells": cells, "counts": segments}})
    assert list(model.transects.site_cell) == [4, 39]
    np.testing.assert_allclose(model.transects.fraction, 0.25, rtol=2e-3)


@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_every_form_of_a_grid_gives_one_total(fitted, folder, suffix):
    x, y = (each[1:] for each in centres())
    plain = pd.DataFrame({"x": x, "y": y, "forest": FOREST.ravel()[1:], "area_km2": 1.0})
    expected = fitted.total(plain.assign(name=np.where(x < WEST + 3000, "park", "elsewhere")), by="name")
    squares = write_shapes(
        folder / f"cells{suffix}", shapely.box(x - 500, y - 500, x + 500, y + 500), number=x
    )
    overlays = {"regions": {"name": folder / "parks.geojson"}, "rasters": {"forest": folder / "forest.tif"}}
    for cells in (
        {"path": folder / "forest.tif", "regions": overlays["regions"]},
        {"path": squares, **overlays},
        {"path": plain.drop(columns="forest"), "crs": UTM, **overlays},
    ):
        found = fitted.total(cells, by="name")
        assert list(found["name"]) == ["elsewhere", "park"] and list(found["cells"]) == [42, 17]
        np.testing.assert_allclose(found["q50"], expected["q50"], rtol=2e-3)


def test_maps_come_out_in_their_place(fitted, folder, tmp_path):
    grid = str(folder / "forest.tif")
    cells = fitted.map(grid, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster, rasterio.open(grid) as given:
        assert (raster.crs, raster.transform, raster.descriptions[0]) == (given.crs, given.transform, "q50")
        np.testing.assert_allclose(raster.read(1).ravel(), [np.nan, *cells["q50"]], rtol=1e-6)
    assert execute(["predict", str(fitted.path), grid, "--map", str(tmp_path / "map.gpkg")]) == 0
    back = read_cells(tmp_path / "map.gpkg")
    for name in ("x", "y", "q50"):
        np.testing.assert_allclose(back.numbers(name), cells[name])
    np.testing.assert_allclose(back.numbers("area_km2"), 1, rtol=2e-3)
    scattered = cells.assign(x=cells["x"] + np.arange(59) ** 1.5, forest=0, area_km2=1)
    with pytest.raises(InputError, match="regular grid"):
        fitted.map(scattered, tmp_path / "other.tif")
    assert not (tmp_path / "other.tif").exists()


def test_faulty_maps_are_refused_with_the_cure(folder, tmp_path, monkeypatch):
    points, raster = pd.DataFrame({"x": [WEST + 500.0], "y": [NORTH - 1500.0]}), folder / "forest.tif"
    box = shapely.box(WEST, NORTH - 6000, WEST + 3000, NORTH)
    twice = write_shapes(tmp_path / "twice.gpkg", [box, box], name=["a", "b"])
    for name in ("text.tif", "text.gpkg"):
        (tmp_path / name).write_text("x,y\n1,2\n")
    for cells, words in [
        ({"path": points / 1000, "rasters": {"forest": raster}}, "none of its rows lies within"),
        ({"path": points, "regions": {"name": twice}}, "two regions"),
        ({"path": points, "regions": {"nam": twice}}, 'Did you mean "name"'),
        ({"path": points, "crs": "UTM somewhere"}, "no coordinate system"),
        ({"path": points, "rasters": {"x": raster}}, "Rename one"),
        (tmp_path / "text.tif", "cannot read this as a GeoTIFF"),
        (tmp_path / "text.gpkg", "this is no GeoPackage"),
        (tmp_path / "absent.shp", "Check its path"),
    ]:
        with pytest.raises(InputError, match=words):
            read_cells(cells)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"pip install 'mcmc-engine\[geo\]'"):
        read_cells(raster)
