"""Laying out a run file, with room for every draw, so that its structure never changes afterwards."""

import json
import platform
import sys
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

import mcmc_engine
from mcmc_engine.inputs.table import Table
from mcmc_engine.storage.checkpoint import Checkpoint, Manifest
from mcmc_engine.storage.reader import FORMAT, FORMAT_VERSION
from mcmc_engine.variables import Variable

if TYPE_CHECKING:
    from mcmc_engine.models.base import Model


def lay_out(
    path: Path,
    model: "Model",
    variables: Sequence[Variable],
    manifest: Manifest,
    checkpoints: Sequence[Checkpoint],
) -> None:
    sampling = model.study.config.sampling
    versions = {name: sys.modules[name].__version__ for name in ("numpy", "numba", "h5py")}
    versions |= {"mcmc-engine": mcmc_engine.__version__, "python": platform.python_version()}
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            config=json.dumps(model.resolved_config()),
            versions=json.dumps(versions),
            variables=json.dumps([(variable.group, variable.name) for variable in variables]),
            field_stride=model.field_stride,
        )
        for variable in variables:
            draws = np.arange(0, sampling.draws, model.field_stride if variable.group == "fields" else 1)
            axes = {"chain": np.arange(sampling.chains), "draw": draws, **variable.dimensions}
            data = _allocate(file.require_group(variable.group), variable.name, axes, variable.dtype)
            data.attrs.update(description=variable.description, headline=np.int8(variable.headline))
        observed = file.create_group("observed_data")
        for entry in model.observed:
            _allocate(observed, entry.name, {entry.dimension: np.arange(entry.values.size)}, "float64")[
                ...
            ] = entry.values
        packed = np.frombuffer(_pack_tables(model.study.tables), np.uint8)
        _allocate(file.create_group("inputs"), "tables", {"byte": packed.size}, "uint8")[...] = packed
        group = file.create_group("checkpoints")
        group.attrs["manifest"] = json.dumps(manifest)
        sizes = {"chain": sampling.chains, "slot": 2, "byte": len(checkpoints[0].content)}
        slots = _allocate(group, "slots", sizes, "uint8")
        for chain, checkpoint in enumerate(checkpoints):
            slots[chain] = np.tile(np.frombuffer(checkpoint.content, np.uint8), (2, 1))


def _allocate(group: h5py.Group, name: str, axes: dict[str, Any], dtype: str) -> h5py.Dataset:
    """A contiguous dataset whose bytes are on disk from the start: NaN, or −1, until they are drawn."""
    scales = [_scale(group, axis, labels) for axis, labels in axes.items()]
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    fill = {"f": np.nan, "i": -1, "u": 0}[np.dtype(dtype).kind]
    data = group.create_dataset(name, tuple(map(len, scales)), dtype, fillvalue=fill, dcpl=properties)
    for dimension, axis, scale in zip(data.dims, axes, scales):
        dimension.attach_scale(scale)
        dimension.label = axis
    return data


def _scale(group: h5py.Group, axis: str, labels: Any) -> h5py.Dataset:
    """labels may be a length alone, for an axis that netCDF should see as having no coordinates."""
    if axis in group:
        if (
            len(group[axis]) != (labels if isinstance(labels, int) else len(labels))
            or not group[axis].is_scale
        ):
            raise ValueError(f'the name "{axis}" is given to two different things')
    elif isinstance(labels, int):
        scale = group.create_dataset(axis, (labels,), "f4")
        scale.make_scale(f"This is a netCDF dimension but not a netCDF variable.{labels:10}")
    else:
        coordinates = (
            labels if axis in ("chain", "draw") or group.name == "/observed_data" else _texts(labels)
        )
        group.create_dataset(axis, data=coordinates).make_scale(axis)
    return group[axis]


def _texts(labels: Sequence[str]) -> Any:
    return np.array([str(label).replace("\0", "") for label in labels], h5py.string_dtype())


def _pack_tables(tables: dict[str, Table]) -> bytes:
    stored = {
        name: {
            "source": table.source,
            "unit": table.unit,
            "cautions": table.cautions,
            "lines": table.lines.tolist(),
            "columns": [(key, labels.levels, labels.codes.tolist()) for key, labels in table.columns.items()],
        }
        for name, table in tables.items()
    }
    return zlib.compress(json.dumps(stored, separators=(",", ":")).encode(), 1)
