"""A run's committed draws as a tidy CSV table, a netCDF file, a NumPy array or ArviZ's groups."""

import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcmc_engine.analysis.comparison import LEAST_THINNED_DRAWS, log_likelihood, units_of
from mcmc_engine.analysis.draws import JointDraws
from mcmc_engine.analysis.outputs import csv_encoding, csv_text, writing
from mcmc_engine.analysis.posterior import Posterior
from mcmc_engine.errors import InputError
from mcmc_engine.variables import Variable

if TYPE_CHECKING:
    import xarray

_ROWS_AT_ONCE = 200_000
_NUMBERS_AT_ONCE = 2_000_000
_MOST_LOG_LIKELIHOODS = 50_000_000  # 400 MB; beyond it, draws are left out evenly


def export(
    trace: Posterior, path: Path, variables: str | Sequence[str] | None, summary: bool, overwrite: bool
) -> Path:
    trace.require_draws()
    suffix = path.suffix.lower()
    if summary and suffix != ".csv":
        raise InputError(f"{path}: a summary is written as .csv. End the name so.")
    if suffix not in (".csv", ".nc", ".npy"):
        raise InputError(
            f"{path}: draws are written as .csv, as .nc for netCDF, or as a .npy array. End the name so."
        )
    names = trace.chosen(variables) if variables or suffix != ".nc" else trace.variables
    chosen = [trace.variable(name) for name in names]
    with writing(path, overwrite, [trace.path]) as partial:
        if suffix == ".nc":
            _write_netcdf(trace, names, partial)
        elif suffix == ".npy":
            _write_array(trace, chosen, partial)
        else:
            tables = _summaries(trace, chosen) if summary else _tidy_draws(trace, chosen)
            with partial.open("w", encoding=csv_encoding(_words(chosen)), newline="") as file:
                for place, table in enumerate(tables):
                    file.write(csv_text(table, header=place == 0))
    return path


def _words(variables: Sequence[Variable]) -> Iterator[str]:
    for variable in variables:
        yield variable.name
        for axis, labels in variable.dimensions.items():
            yield axis
            yield from labels


def common_stride(trace: Posterior, variables: Sequence[Variable]) -> int:
    """Every how many draws all of these variables are stored."""
    return trace.file.field_stride if any(variable.group == "fields" for variable in variables) else 1


def _write_array(trace: Posterior, variables: list[Variable], path: Path) -> None:
    """(chain, draw, quantity) in float64, with the quantities in the order of their summary."""
    run, stride = trace.file, common_stride(trace, variables)
    draws, width = -(-run.draws // stride), sum(variable.size for variable in variables)
    header = {"descr": "<f8", "fortran_order": False, "shape": (trace.chains, draws, width)}
    step = max(1, _NUMBERS_AT_ONCE // max(1, width * trace.chains))
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()
        for first in range(0, draws, step):
            count, pieces = min(step, draws - first), []
            for variable in variables:
                every = 1 if variable.group == "fields" else stride
                values = run.read(variable.name, slice(first * every, (first + count) * every, every))
                pieces.append(values.reshape(trace.chains, count, variable.size))
            for chain, rows in enumerate(np.concatenate(pieces, axis=2, dtype="<f8")):
                file.seek(start + 8 * width * (chain * draws + first))
                file.write(rows.tobytes())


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


def log_likelihood_group(trace: Posterior) -> "xarray.Dataset":
    """Each unit's log-likelihood, as `compare` uses it. ArviZ has no weights, so pooled units repeat."""
    import xarray

    units = units_of(trace)
    copies = np.ones(len(units.labels), int) if units.weights is None else np.rint(units.weights).astype(int)
    if units.weights is not None and not np.array_equal(copies, units.weights):
        raise InputError(f"{trace.path}: ArviZ cannot take units with fractional weights. Use `compare`.")
    most = max(_MOST_LOG_LIKELIHOODS // int(copies.sum()), LEAST_THINNED_DRAWS)
    values = np.repeat(log_likelihood(trace, most), copies, axis=2)
    labels = [
        label if count == 1 else f"{label} ({copy + 1} of {count})"
        for label, count in zip(units.labels, copies)
        for copy in range(count)
    ]
    axes = {"chain": np.arange(trace.chains), "draw": JointDraws(trace, most).numbers, "unit": labels}
    return xarray.Dataset({"data": xarray.DataArray(values, axes, list(axes), attrs={"unit": units.name})})


def _write_netcdf(trace: Posterior, names: Sequence[str], path: Path) -> None:
    import xarray

    about = {"config": json.dumps(trace.config), "versions": json.dumps(trace.file.versions)}
    xarray.Dataset(attrs=about).to_netcdf(path, engine="h5netcdf")
    for group, dataset in datasets(trace, names).items():
        dataset.to_netcdf(path, "a", group=group, engine="h5netcdf")
