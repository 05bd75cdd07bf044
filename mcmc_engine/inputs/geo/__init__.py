"""Maps as tables, and coordinates in one projection. The extra `geo` is imported on first use."""

from importlib import import_module
from typing import Any

from mcmc_engine.errors import InputError

RASTER_SUFFIXES = (".tif", ".tiff")
VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson")


def library(name: str, place: object, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{place}: {purpose} needs the extra geo. Install it with: pip install 'mcmc-engine[geo]'"
        ) from None
