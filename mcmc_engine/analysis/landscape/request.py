"""From what a user asks of a landscape to its totals and its map."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mcmc_engine.analysis.landscape.map_files import require_writable, write_map
from mcmc_engine.analysis.landscape.totals import Landscape
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.analysis.prediction import NewRows, read_new_rows
from mcmc_engine.errors import Finding
from mcmc_engine.inputs.config import Origin
from mcmc_engine.inputs.geo import RASTER_SUFFIXES, VECTOR_SUFFIXES
from mcmc_engine.inputs.geo.files import read_features
from mcmc_engine.inputs.reading import read_table
from mcmc_engine.inputs.table import Table, TableSpec

_PLACING_KEYS = {"path", "sheet", "columns", "decimal", "dates", "crs", "rasters", "regions"}


def _entry_of(cells: NewRows) -> dict[str, Any] | None:
    """As a config's `data` would have it; None for rows that are given outright."""
    if isinstance(cells, str | os.PathLike):
        return {"path": os.fspath(cells)}
    if not isinstance(cells, Mapping) or "path" not in cells or not set(cells) <= _PLACING_KEYS:
        return None
    entry = {key: os.fspath(x) if isinstance(x, os.PathLike) else x for key, x in cells.items()}
    for key in {"rasters", "regions"} & set(entry):
        if isinstance(entry[key], Mapping):
            entry[key] = {name: str(path) for name, path in entry[key].items()}
    return entry


def files_of(cells: NewRows) -> list[str]:
    """Those that the cells are read from, which no result may replace."""
    entry = _entry_of(cells) or {}
    paths = entry.get("path")
    files = paths if isinstance(paths, list) else [paths]
    for key in ("rasters", "regions"):
        if isinstance(entry.get(key), dict):
            files = [*files, *entry[key].values()]
    return [os.fspath(file) for file in files if isinstance(file, str | os.PathLike)]


def read_cells(cells: NewRows) -> Table:
    entry = _entry_of(cells)
    return read_new_rows(cells if entry is None else read_table("new", entry, TableSpec(()), Origin()))


def survey_landscape(
    trace: Posterior,
    cells: NewRows,
    by: str | Sequence[str] = (),
    per: str | None = None,
    realised: bool = False,
    random: str = "fitted",
    level: float | None = None,
    path: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Landscape:
    """level asks for each cell's summary, and path for a file of that."""
    entry = _entry_of(cells) or {}
    file = entry.get("path") if isinstance(entry.get("path"), str) else None
    sources: list[str | Path] = [trace.path, *files_of(cells)]
    if path is not None:
        require_writable(Path(path), overwrite, sources)
    landscape = Landscape(trace, read_cells(cells), by, per, realised, random, level)
    if path is not None:
        shapes, table = None, landscape.by_cell()
        if file and Path(file).suffix.lower() in VECTOR_SUFFIXES:
            _, outlines, crs = read_features(Path(file), entry.get("sheet"))
            shapes = np.asarray(outlines)[landscape.source.cells.rows(landscape.source.entries[0])], crs
        write_map(table, Path(path), overwrite, sources, shapes)
        is_placed = shapes is not None or table.attrs["crs"] or "longitude" in table
        if Path(path).suffix.lower() in (*RASTER_SUFFIXES, ".gpkg") and not is_placed:
            text = (
                f"{path} has no coordinate system, so a GIS cannot place it. Give that of x and y with --crs."
            )
            landscape.file_notes.append(Finding("map_without_crs", text))
    return landscape
