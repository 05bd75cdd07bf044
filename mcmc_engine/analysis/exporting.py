"""A run's committed draws as a tidy CSV table or a netCDF file."""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcmc_engine.analysis.outputs import csv_text, writing
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError
from mcmc_engine.variables import Variable

if TYPE_CHECKING:
    import xarray

_ROWS_AT_ONCE = 200_000


def export(
    trace: Posterior, path: Path, variables: str | Sequence[str] | None, summary: bool, overwrite: bool
) -> Path:
    trace.require_draws()
    suffix = path.suffix.lower()
    if suffix != ".csv" and (summary or suffix != ".nc"):
        formats = (
            "a summary is written as .csv" if summary else "draws are written as .csv, or as .nc for netCDF"
        )
        raise InputError(f"{path}: {formats}. End the name so.")
    names = trace.chosen(variables) if variables or suffix == ".csv" else trace.variables
    chosen = [trace.variable(name) for name in names]
    with writing(path, overwrite, [trace.path]) as partial:
        if suffix == ".nc":
            _write_netcdf(trace, names, partial)
        else:
            tables = _summaries(trace, chosen) if summary else _tidy_draws(trace, chosen)
            with partial.open("w", encoding="utf-8", newline="") as file:
                for place, table in enumerate(tables):
                    file.write(csv_text(table, header=place == 0))
    return path


def entry_labels(variable: Variable, among: Sequence[Variable]) -> pd.DataFrame:
    """A row for each entry: its variable, and a column for each axis of any of the variables."""
    axes = dict.fromkeys(axis for other in among for axis in other.dimensions)
    rows = list(itertools.product(*variable.dimensions.values()))
    own = dict(zip(variable.dimensions, zip(*rows)))
    columns = {"variable": [variable.name] * len(rows)} | {axis: own.get(axis, "") for axis in axes}
    return pd.DataFrame(columns, dtype="category")


def _summaries(trace: Posterior, variables: list[Variable]) -> Iterator[pd.DataFrame]:
    for variable in variables:
        summary = trace.summary(variable.name).reset_index(drop=True)
        yield pd.concat([entry_labels(variable, variables), summary], axis=1)


def _tidy_draws(trace: Posterior, variables: list[Variable]) -> Iterator[pd.DataFrame]:
    run = trace.file
    for variable in (variable for variable in variables if variable.size):
        labels, stride = (
            entry_labels(variable, variables),
            run.field_stride if variable.group == "fields" else 1,
        )
        step = max(1, _ROWS_AT_ONCE // (variable.size * trace.chains))
        for first in range(0, run.draws_of(variable), step):
            block = run.read(variable.name, slice(first, first + step))
            chain, draw, entry = np.indices((*block.shape[:2], variable.size)).reshape(3, -1)
            table = labels.take(entry).reset_index(drop=True)
            table.insert(0, "chain", chain)
            table.insert(1, "draw", (first + draw) * stride)
            yield table.assign(value=block.ravel())


def datasets(trace: Posterior, names: Sequence[str]) -> "dict[str, xarray.Dataset]":
    """These variables, the sample statistics and the data, in ArviZ's groups."""
    import xarray

    groups = {}
    for group in ("posterior", "sample_stats", "fields"):
        found = {
            name: trace[name].astype(bool) if name == "diverging" else trace[name]
            for name, variable in trace.file.variables.items()
            if variable.group == group and (name in names or group == "sample_stats")
        }
        if found:
            groups[group] = xarray.Dataset(found)
    return groups | {"observed_data": xarray.Dataset(trace.file.observed())}


def _write_netcdf(trace: Posterior, names: Sequence[str], path: Path) -> None:
    import xarray

    about = {"config": json.dumps(trace.config), "versions": json.dumps(trace.file.versions)}
    xarray.Dataset(attrs=about).to_netcdf(path, engine="h5netcdf")
    for group, dataset in datasets(trace, names).items():
        dataset.to_netcdf(path, "a", group=group, engine="h5netcdf")
