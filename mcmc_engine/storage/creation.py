"""Laying out a run file, with room for every draw, so that its structure never changes afterwards."""

import hashlib
import io
import json
import platform
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

import mcmc_engine
from mcmc_engine.models.base import Model
from mcmc_engine.models.registry import package_of
from mcmc_engine.storage.checkpoint import CHECKSUMS, Checkpoint, Manifest
from mcmc_engine.storage.reader import FORMAT, FORMAT_VERSION
from mcmc_engine.storage.study import pack_coding, pack_tables
from mcmc_engine.variables import Variable


@dataclass
class Contents:
    """What a run file has room for."""

    draws: int
    variables: Sequence[Variable]
    field_stride: int
    manifest: Manifest  # without the checksums
    seams: list[dict[str, Any]]
    search: dict[str, Any] | None = None  # what the search for modes found


def lay_out(path: Path, model: Model, contents: Contents, checkpoints: Sequence[Checkpoint]) -> None:
    """The checkpoints are sealed."""
    variables, chains = contents.variables, len(checkpoints)
    versions = {name: sys.modules[name].__version__ for name in ("numpy", "numba", "h5py")}
    versions |= {"mcmc-engine": mcmc_engine.__version__, "python": platform.python_version()}
    config, tables = model.resolved_config(), pack_tables(model.study.tables)
    config["sampling"]["draws"] = contents.draws
    described = [
        vars(variable)
        | {"dimensions": {axis: _texts(labels) for axis, labels in variable.dimensions.items()}}
        for variable in variables
    ]
    index = {
        "field_stride": int(contents.field_stride),
        "manifest": [*contents.manifest, [CHECKSUMS, np.dtype(np.uint32).str, [len(variables)]]],
        "variables": described,
        "package": package_of(type(model)),
        "codings": {name: pack_coding(rate.design.coding) for name, rate in model.parameters.rates.items()},
        "seams": contents.seams,
        "search": contents.search,
    }
    slots = np.array([[np.frombuffer(checkpoint.content, np.uint8)] * 2 for checkpoint in checkpoints])
    with _PatientFile(path, "w+") as disk, h5py.File(disk, "w") as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            run_id=_run_id(config, tables),
            config=json.dumps(config),
            versions=json.dumps(versions),
        )
        groups = {
            name: _Group(file, name) for name in dict.fromkeys(variable.group for variable in variables)
        }
        for variable, entry in zip(variables, described):
            draws = np.arange(0, contents.draws, contents.field_stride if variable.group == "fields" else 1)
            axes = {"chain": np.arange(chains), "draw": draws, **entry["dimensions"]}
            data = groups[variable.group].allocate(variable.name, axes, variable.dtype)
            if variable.description:
                h5py.Dataset(data).attrs["description"] = variable.description
        observed = _Group(file, "observed_data")
        for each in model.observed:
            observed.store(
                each.name, {each.dimension: np.arange(each.values.size)}, each.values.astype(float)
            )
        _Group(file, "inputs").store("tables", {"byte": len(tables)}, np.frombuffer(tables, np.uint8))
        group, text = _Group(file, "checkpoints"), json.dumps(index, separators=(",", ":")).encode()
        group.store("contents", {"character": len(text)}, np.frombuffer(text, np.uint8))
        group.store("slots", dict(zip(("chain", "slot", "byte"), slots.shape)), slots)


class _PatientFile(io.FileIO):
    """Keeps a failed write to itself until it is closed, since HDF5 crashes the process on a full disk."""

    _failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        """HDF5 reads labels back, and would follow whatever a short read left in its buffer as pointers."""
        whole = memoryview(buffer).cast("B")
        count = super().readinto(whole) or 0
        whole[count:] = bytes(len(whole) - count)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._failure:
            raise self._failure


def _run_id(config: dict[str, Any], tables: bytes) -> str:
    """The same for two files whose draws are the same, as far as both go."""
    lasting = config | {"sampling": config["sampling"] | {"draws": None}}
    return hashlib.sha256(json.dumps(lasting, sort_keys=True).encode() + tables).hexdigest()[:16]


class _Group:
    """Datasets with netCDF's dimension scales. h5py's low-level calls halve the cost of a small run file."""

    def __init__(self, file: h5py.File, name: str) -> None:
        self._group = file.create_group(name)
        self._scales: dict[str, Any] = {}

    def allocate(self, name: str, axes: dict[str, Any], dtype: Any) -> Any:
        """A contiguous dataset whose bytes are on disk from the start: NaN, or −1, until they are drawn."""
        scales = [self._scale(axis, labels) for axis, labels in axes.items()]
        data = self._create(name, tuple(scale.shape[0] for scale in scales), np.dtype(dtype))
        for index, scale in enumerate(scales):
            h5py.h5ds.attach_scale(data, scale, index)
        for index, axis in enumerate(axes):
            h5py.h5ds.set_label(data, index, axis.encode())
        return data

    def store(self, name: str, axes: dict[str, Any], values: NDArray[Any]) -> None:
        self.allocate(name, axes, values.dtype).write(
            h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(values)
        )

    def _create(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], early: bool = True) -> Any:
        if self._group.id.links.exists(name.encode()):
            raise ValueError(f'the name "{name}" is given to two different things')
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_obj_track_times(False)
        if early:
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_value(np.array({"f": np.nan, "i": -1, "u": 0}[dtype.kind], dtype))
        kind, space = h5py.h5t.py_create(dtype, logical=True), h5py.h5s.create_simple(shape)
        return h5py.h5d.create(self._group.id, name.encode(), kind, space, properties)

    def _scale(self, axis: str, labels: Any) -> Any:
        """labels may be a length alone, for an axis that netCDF should see as having no coordinates."""
        length = labels if isinstance(labels, int) else len(labels)
        if axis in self._scales and self._scales[axis].shape == (length,):
            return self._scales[axis]
        if isinstance(labels, int):
            scale = self._create(axis, (length,), np.dtype("f4"), early=False)
            title = f"This is a netCDF dimension but not a netCDF variable.{length:10}"
        else:
            values = np.array(labels, h5py.string_dtype()) if isinstance(labels, list) else labels
            scale, title = self._create(axis, (length,), values.dtype, early=False), axis
            scale.write(h5py.h5s.ALL, h5py.h5s.ALL, values)
        h5py.h5ds.set_scale(scale, title.encode())
        self._scales[axis] = scale
        return scale


def _texts(labels: Sequence[str]) -> list[str]:
    return [str(label).replace("\0", "") for label in labels]
