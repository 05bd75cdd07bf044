"""Reading a run file, which may still be growing. docs/run-file.md gives the format."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.storage.checkpoint import Checkpoint, parse_checkpoint, state_arrays
from mcmc_engine.variables import Variable

if TYPE_CHECKING:
    from mcmc_engine.inputs.study import Study

FORMAT = "mcmc-engine run"
FORMAT_VERSION = 1


class RunFile:
    """A view of the draws that were committed when it was opened. It holds no file open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.opened() as file:
            self.config: dict[str, Any] = json.loads(file.attrs["config"])
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            self.field_stride = int(file.attrs["field_stride"])
            self.variables = {
                name: _variable(file, group, name) for group, name in json.loads(file.attrs["variables"])
            }
            self.manifest = json.loads(file["checkpoints"].attrs["manifest"])
        self.refresh()

    def refresh(self) -> None:
        """Take in what has been committed since."""
        with self.opened() as file:
            slots = [
                [parse_checkpoint(slot.tobytes()) for slot in pair] for pair in file["checkpoints/slots"]
            ]
        self.checkpoints: list[Checkpoint] = []
        self.latest_slots: list[int] = []
        for chain, pair in enumerate(slots):
            whole = [(checkpoint, slot) for slot, checkpoint in enumerate(pair) if checkpoint]
            if not whole:
                raise InputError(
                    f"{self.path}: both checkpoints of chain {chain} are damaged. Restore a copy, or run "
                    "again."
                )
            self.checkpoints.append(max(whole)[0])
            self.latest_slots.append(max(whole)[1])
        self.draws = min(checkpoint.drawn for checkpoint in self.checkpoints)

    @contextmanager
    def opened(self) -> Iterator[h5py.File]:
        if not self.path.is_file():
            raise InputError(
                f"{self.path}: there is no such run file. Check the path, or start one with `run`."
            )
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                if str(file.attrs.get("format")) != FORMAT:
                    raise InputError(
                        f"{self.path}: this HDF5 file is not a run of mcmc-engine. Check the path."
                    )
                if file.attrs["format_version"] > FORMAT_VERSION:
                    raise InputError(f"{self.path}: a newer mcmc-engine wrote this run. Upgrade to open it.")
                yield file
        except (OSError, KeyError) as error:
            raise InputError(
                f"{self.path}: this is not a whole run file ({error}). Give the .h5 file that `run` wrote; "
                "if this is a copy of it, copy it again."
            ) from None

    def draws_of(self, variable: Variable) -> int:
        return variable.rows(self.draws, self.field_stride)

    def read(self, name: str, draws: slice = slice(None), entries: slice | None = None) -> NDArray[Any]:
        """Committed draws, (chain, draw, ...); entries cuts the first axis after those."""
        variable = self.variables[name]
        where = (slice(None), slice(*draws.indices(self.draws_of(variable))), *([entries] if entries else []))
        with self.opened() as file:
            return file[variable.group][name][where]

    def observed(self) -> dict[str, tuple[str, NDArray[Any]]]:
        """Each observed variable's dimension and values."""
        with self.opened() as file:
            found = {name: data for name, data in file["observed_data"].items() if not data.is_scale}
            return {name: (data.dims[0].label, data[...]) for name, data in found.items()}

    def state(self, chain: int) -> dict[str, Any]:
        return state_arrays(self.checkpoints[chain], self.manifest)

    def study(self) -> "Study":
        from mcmc_engine.inputs.config import Origin, check_config
        from mcmc_engine.inputs.study import Study
        from mcmc_engine.inputs.table import Labels, Table

        with self.opened() as file:
            stored = json.loads(zlib.decompress(file["inputs/tables"][...].tobytes()))
        tables = {}
        for name, table in stored.items():
            columns = {
                key: Labels(levels, np.array(codes, np.int64)) for key, levels, codes in table["columns"]
            }
            tables[name] = Table(table["source"], columns, np.array(table["lines"], np.int64), table["unit"])
            tables[name].cautions = table.get("cautions", [])
        return Study(check_config(self.config, Origin(str(self.path))), tables)


def _variable(file: h5py.File, group: Any, name: str) -> Variable:
    data = file[group][name]
    axes = [dimension.label for dimension in data.dims][2:]
    dimensions = {axis: list(file[group][axis].asstr()[...]) for axis in axes}
    headline = bool(data.attrs["headline"])
    return Variable(name, dict(dimensions), data.dtype.name, data.attrs["description"], headline, group)
