"""Reading a run file, which may still be growing. docs/run-file.md gives the format."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.storage.checkpoint import Checkpoint, Manifest, parse_checkpoint, state_arrays
from mcmc_engine.variables import Variable

if TYPE_CHECKING:
    from mcmc_engine.inputs.study import Study

FORMAT = "mcmc-engine run"
FORMAT_VERSION = 1
SLOTS = "checkpoints/slots"


class RunFile:
    """A view of the draws that were committed when it was opened. It holds no file open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Taken first: should the file be replaced in between, direct reading is merely not used.
        self._identity = _identity(path.stat()) if os.path.isfile(path) else (0, 0, 0)
        with self._any_run() as file:
            self._run_id = file.attrs["run_id"]
            self.config: dict[str, Any] = json.loads(file.attrs["config"])
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            contents = json.loads(file["checkpoints/contents"][...].tobytes())
            self.field_stride: int = contents["field_stride"]
            self.manifest: Manifest = contents["manifest"]
            self.variables = {entry["name"]: Variable(**entry) for entry in contents["variables"]}
            # Where each dataset's bytes begin; None in a file that a tool has compressed.
            places = {name: f"{variable.group}/{name}" for name, variable in self.variables.items()}
            self.offsets = {
                name: h5py.h5d.open(file.id, place.encode()).get_offset()
                for name, place in (places | {SLOTS: SLOTS}).items()
            }
            self._take_in(file[SLOTS][...])

    def refresh(self) -> None:
        """Take in what has been committed since."""
        with self.opened() as file:
            self._take_in(file[SLOTS][...])
            identity = _identity(self.path.stat())
        if identity[:2] == self._identity[:2]:
            self._identity = identity

    def _take_in(self, slots: NDArray[np.uint8]) -> None:
        self.checkpoints: list[Checkpoint] = []
        self.latest_slots: list[int] = []
        for chain, pair in enumerate(slots):
            parsed = [parse_checkpoint(slot.tobytes()) for slot in pair]
            whole = [(checkpoint, slot) for slot, checkpoint in enumerate(parsed) if checkpoint]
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
        with self._any_run() as file:
            if file.attrs["run_id"] != self._run_id:
                raise InputError(f"{self.path}: another run has replaced this one. Open the file again.")
            yield file

    @contextmanager
    def _any_run(self) -> Iterator[h5py.File]:
        if not os.path.isfile(self.path):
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
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"{self.path}: you may not read this file. Change its permissions.") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, zlib.error) as error:
            raise InputError(
                f"{self.path}: this is not a whole run file ({error}). Give the .h5 file that `run` wrote; "
                "if this is a copy of it, copy it again."
            ) from None

    def draws_of(self, variable: Variable) -> int:
        return variable.rows(self.draws, self.field_stride)

    def offset_of(self, variable: Variable, chain: int, draw: int) -> int:
        capacity = variable.rows(self.config["sampling"]["draws"], self.field_stride)
        row_bytes = variable.size * np.dtype(variable.dtype).itemsize
        return self.offsets[variable.name] + (chain * capacity + draw) * row_bytes

    def read(self, name: str, draws: slice = slice(None), entries: slice | None = None) -> NDArray[Any]:
        """Committed draws, (chain, draw, ...); entries cuts the first axis after those."""
        variable = self.variables[name]
        rows = range(self.draws_of(variable))[draws]
        is_whole = entries is None or range(variable.shape[0])[entries] == range(variable.shape[0])
        if is_whole and rows.step == 1 and (values := self._read_directly(variable, rows)) is not None:
            return values
        where = (slice(None), slice(rows.start, rows.stop, rows.step), *([entries] if entries else []))
        with self.opened() as file:
            return file[variable.group][name][where]

    def _read_directly(self, variable: Variable, rows: range) -> NDArray[Any] | None:
        """Far quicker than opening HDF5. None if the file has changed since it was indexed."""
        values = np.empty((len(self.checkpoints), len(rows), *variable.shape), variable.dtype)
        if self.offsets[variable.name] is None or not values.size:
            return None
        with suppress(OSError), self.path.open("rb") as file:
            if _identity(os.fstat(file.fileno())) == self._identity:
                for chain, part in enumerate(values):
                    file.seek(self.offset_of(variable, chain, rows.start))
                    if file.readinto(part.data) != part.nbytes:
                        return None
                return values
        return None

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


def _identity(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns
