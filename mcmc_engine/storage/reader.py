"""Reading a run file, which may still be growing. docs/run-file.md gives the format."""

import json
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.storage.checkpoint import CHECKSUMS, Checkpoint, Manifest, parse_checkpoint, state_arrays
from mcmc_engine.variables import Variable

FORMAT = "mcmc-engine run"
FORMAT_VERSION = 2
SLOTS = "checkpoints/slots"
_PIECE_BYTES = 1 << 23
_WORTH_SELECTING_BYTES = 1 << 22  # less is read whole in the time that it takes to open HDF5


class RunFile:
    """A view of the draws that were committed when it was opened. It holds no file open."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # Taken first: should the file be replaced in between, direct reading is merely not used.
        self._identity = _identity(path.stat()) if os.path.isfile(path) else (0, 0, 0)
        with self._any_run() as file:
            self.run_id = file.attrs["run_id"]
            self.format_version = int(file.attrs["format_version"])
            self.config: dict[str, Any] = json.loads(file.attrs["config"])
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            contents = json.loads(file["checkpoints/contents"][...].tobytes())
            self.field_stride: int = contents["field_stride"]
            self.manifest: Manifest = contents["manifest"]
            # Format 1 has none of these four.
            self.package: str | None = contents.get("package")
            self.codings: dict[str, Any] = contents.get("codings", {})
            self.seams: list[dict[str, Any]] = contents.get("seams", [])
            self.search: dict[str, Any] | None = contents.get("search")
            self.variables = {entry["name"]: Variable(**entry) for entry in contents["variables"]}
            # Where each dataset's bytes begin; None in a file that a tool has compressed.
            places = {name: f"{variable.group}/{name}" for name, variable in self.variables.items()}
            self.offsets = {
                name: h5py.h5d.open(file.id, place.encode()).get_offset()
                for name, place in (places | {SLOTS: SLOTS}).items()
            }
            self._take_in(file[SLOTS][...])
        self.verified: set[str] = set()  # the variables whose checksums need no further look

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
            if file.attrs["run_id"] != self.run_id:
                raise InputError(f"{self.path}: another run has replaced this one. Open the file again.")
            yield file

    @contextmanager
    def _any_run(self) -> Iterator[h5py.File]:
        if not os.path.isfile(self.path):
            raise InputError(
                f"{self.path}: there is no such run file. Check the path, or start one with `run`."
            )
        try:
            # Given a Python file, HDF5 neither locks it nor compares its flags with those of other readers.
            with self.path.open("rb") as disk, h5py.File(disk, "r") as file:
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
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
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
        self.verify(name)
        rows = range(self.draws_of(variable))[draws]
        is_whole = entries is None or range(variable.shape[0])[entries] == range(variable.shape[0])
        chains, covered = range(len(self.checkpoints)), range(rows.start, rows.stop)
        is_small = 8 * len(chains) * len(covered) * variable.size < _WORTH_SELECTING_BYTES
        if is_whole and (rows.step == 1 or is_small):
            values = self._read_directly(variable, covered, chains)
            if values is not None:
                return np.ascontiguousarray(values[:, :: rows.step])
        where = (slice(None), slice(rows.start, rows.stop, rows.step), *([entries] if entries else []))
        with self.opened() as file:
            return file[variable.group][name][where]

    def _read_directly(self, variable: Variable, rows: range, chains: Sequence[int]) -> NDArray[Any] | None:
        """Far quicker than opening HDF5. None if the file has changed since it was indexed."""
        values = np.empty((len(chains), len(rows), *variable.shape), variable.dtype)
        if self.offsets[variable.name] is None or not values.size:
            return None
        with suppress(OSError), self.path.open("rb") as file:
            if _identity(os.fstat(file.fileno())) == self._identity:
                for chain, part in zip(chains, values):
                    file.seek(self.offset_of(variable, chain, rows.start))
                    if file.readinto(part.data) != part.nbytes:
                        return None
                return values
        return None

    def pieces(self, name: str, chain: int) -> Iterator[NDArray[Any]]:
        """All of one chain's draws up to its checkpoint, a few megabytes at a time."""
        variable = self.variables[name]
        stop = variable.rows(self.checkpoints[chain].drawn, self.field_stride)
        step = max(1, _PIECE_BYTES // (8 * variable.size + 1))
        for first in range(0, stop, step):
            rows = range(first, min(first + step, stop))
            values = self._read_directly(variable, rows, [chain])
            if values is None:
                with self.opened() as file:
                    values = file[variable.group][name][chain : chain + 1, rows.start : rows.stop]
            yield np.ascontiguousarray(values[0], variable.dtype)

    def checksum(self, name: str, chain: int) -> int:
        found = 0
        for piece in self.pieces(name, chain):
            found = zlib.crc32(piece.reshape(-1).data, found)
        return found

    def verify(self, name: str) -> None:
        """Refuse draws that are not the bytes that were written. Format 1 has no checksums."""
        if name in self.verified or self.format_version == 1:
            return
        place = list(self.variables).index(name)
        for chain in range(len(self.checkpoints)):
            if self.checksum(name, chain) != self.state(chain)[CHECKSUMS][place]:
                raise InputError(
                    f"{self.path}: the draws of {name} in chain {chain} have been damaged or changed "
                    "since they were written. Restore a copy of the file, or run again."
                )
        self.verified.add(name)

    def last_draw(self, chain: int) -> dict[str, NDArray[Any]]:
        """The chain's last committed draw of each variable in /posterior; nothing if it has none."""
        drawn = self.checkpoints[chain].drawn
        if not drawn:
            return {}
        with self.opened() as file:
            names = [name for name, variable in self.variables.items() if variable.group == "posterior"]
            return {name: file["posterior"][name][chain, drawn - 1] for name in names}

    def observed(self) -> dict[str, tuple[str, NDArray[Any]]]:
        """Each observed variable's dimension and values."""
        with self.opened() as file:
            found = {name: data for name, data in file["observed_data"].items() if not data.is_scale}
            return {name: (data.dims[0].label, data[...]) for name, data in found.items()}

    def state(self, chain: int) -> dict[str, Any]:
        return state_arrays(self.checkpoints[chain], self.manifest)

    def packed_tables(self) -> bytes:
        with self.opened() as file:
            return file["inputs/tables"][...].tobytes()


def _identity(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns
