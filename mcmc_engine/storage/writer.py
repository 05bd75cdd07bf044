"""Writing a run file so that a kill at any moment loses nothing that was committed.

A file is laid out under another name and then moved into place. From then on HDF5's own structures
are never written: draws go straight to their bytes, and once they are on disk, a checkpoint goes to
the older of its chain's two slots.
"""

import os
import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from numpy.typing import NDArray

from mcmc_engine.errors import InputError
from mcmc_engine.models.base import Model
from mcmc_engine.storage.capacity import require_room
from mcmc_engine.storage.checkpoint import CHECKSUMS, Checkpoint, seal
from mcmc_engine.storage.creation import Contents, lay_out
from mcmc_engine.storage.files import cannot_write, replace_file
from mcmc_engine.storage.reader import SLOTS, RunFile
from mcmc_engine.variables import Variable


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kept = "Any draws that were committed are kept for `mcmc-engine resume`."
        raise InputError(f"{cannot_write(path, 'the run file', error)} {kept}") from None


def _beside(path: Path, suffix: str) -> Path:
    real = Path(os.path.realpath(path))
    return real.with_name(f".{real.name}.{suffix}")


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The lock is a file beside the run, which outlasts the run file's being replaced by a longer one."""
    with _explaining(path):
        if not path.parent.is_dir():
            raise InputError(
                f"{path}: the folder {path.parent} does not exist. Create it, or choose another."
            )
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file for the run, such as {path / 'run.h5'}.")
        lock = filelock.FileLock(_beside(path, "lock"), timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{path}: another run is writing this file. Wait for it, or stop it first."
            ) from None
    try:
        with suppress(OSError):
            _beside(path, "partial").unlink()  # left by a kill
        yield
    finally:
        if os.name == "posix":
            with suppress(OSError):
                Path(lock.lock_file).unlink()
        lock.release()


def is_being_written(path: Path) -> bool:
    lock = _beside(path, "lock")
    try:
        if lock.exists():
            with filelock.FileLock(lock, timeout=0):
                pass
    except OSError as error:
        return isinstance(error, filelock.Timeout)
    return False


def create_run_file(
    path: Path,
    model: Model,
    contents: Contents,
    checkpoints: Sequence[Checkpoint],
    earlier: RunFile | None = None,
) -> RunFile:
    """Replace whatever is at the path in one step, carrying over the draws of an earlier, shorter run."""
    partial = _beside(path, "partial")
    with _explaining(path):
        try:
            require_room(path, model, contents.variables, contents.draws)
            sealed = [
                seal(checkpoint, _checksums(earlier, chain, contents.variables))
                for chain, checkpoint in enumerate(checkpoints)
            ]
            lay_out(partial, model, contents, sealed)
            run = RunFile(partial)
            with RunWriter(run, path) as writer:
                if earlier:
                    writer.copy_draws(earlier)
                    shutil.copymode(path, partial)
                writer.sync()
            replace_file(partial, Path(os.path.realpath(path)))
            _sync_folder(partial.parent)
        finally:
            partial.unlink(missing_ok=True)
    run.path, run.verified = path, set(run.variables)
    return run


def _checksums(earlier: RunFile | None, chain: int, variables: Sequence[Variable]) -> NDArray[np.uint32]:
    """Of the draws that are carried over."""
    if earlier is None:
        return np.zeros(len(variables), np.uint32)
    for variable in variables:
        earlier.verify(variable.name)
    return np.array([earlier.checksum(variable.name, chain) for variable in variables], np.uint32)


def _sync_folder(folder: Path) -> None:
    """So that the new name outlasts a power cut. Windows and some network drives cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class RunWriter(ExitStack):
    def __init__(self, run: RunFile, shown: Path | None = None) -> None:
        """shown is the name for messages, while the file still has another."""
        super().__init__()
        self._shown = shown or run.path
        self.run, self._slots = run, list(run.latest_slots)
        if run.offsets[SLOTS] is None or any(
            v.size and run.offsets[name] is None for name, v in run.variables.items()
        ):
            raise InputError(
                f"{run.path}: a tool has repacked this file, so it cannot be written in place. Lengthen it "
                "with --draws, which writes it anew."
            )
        self._checksums = [run.state(chain)[CHECKSUMS].copy() for chain in range(len(run.checkpoints))]
        with _explaining(run.path):
            self._file = self.enter_context(run.path.open("r+b", buffering=0))

    def _write(self, offset: int, content: Any) -> None:
        with _explaining(self._shown):
            self._file.seek(offset)
            rest = memoryview(content).cast("B")
            while rest:
                rest = rest[self._file.write(rest) :]

    def _write_rows(self, variable: Variable, chain: int, first: int, rows: NDArray[Any]) -> None:
        if rows.size:
            assert first + len(rows) <= variable.rows(
                self.run.config["sampling"]["draws"], self.run.field_stride
            )
            self._write(self.run.offset_of(variable, chain, first), rows)

    def write_draws(self, chain: int, first: int, draws: Mapping[str, NDArray[Any]]) -> None:
        """Each of the file's variables by name, from the chain's next draw on."""
        checksums = self._checksums[chain]
        for place, (name, variable) in enumerate(self.run.variables.items()):
            rows = _as_stored(draws[name], variable)
            self._write_rows(variable, chain, variable.rows(first, self.run.field_stride), rows)
            checksums[place] = zlib.crc32(rows.reshape(-1).data, int(checksums[place]))

    def seal(self, chain: int, checkpoint: Checkpoint) -> Checkpoint:
        """Call it once the draws before the checkpoint, and no later ones, have been written."""
        return seal(checkpoint, self._checksums[chain])

    def copy_draws(self, earlier: RunFile) -> None:
        for name, variable in earlier.variables.items():
            for chain in range(len(earlier.checkpoints)):
                first = 0
                for piece in earlier.pieces(name, chain):
                    self._write_rows(variable, chain, first, piece)
                    first += len(piece)

    def sync(self) -> None:
        with _explaining(self._shown):
            os.fsync(self._file.fileno())

    def commit(self, checkpoints: dict[int, Checkpoint]) -> None:
        if not checkpoints:
            return
        self.sync()
        for chain, checkpoint in checkpoints.items():
            slot = 1 - self._slots[chain]
            self._write(
                self.run.offsets[SLOTS] + (2 * chain + slot) * len(checkpoint.content), checkpoint.content
            )
            self._slots[chain] = slot
        self.sync()


def _as_stored(rows: NDArray[Any], variable: Variable) -> NDArray[Any]:
    """Numbers beyond an integer type's range are held at its largest, which the verdict reports."""
    try:
        with np.errstate(invalid="raise", over="ignore"):
            return rows.astype(variable.dtype, order="C")
    except FloatingPointError:
        largest = np.iinfo(variable.dtype).max
        inside = np.abs(rows) < largest
        return np.where(inside, np.where(inside, rows, 0).astype(variable.dtype), largest).astype(
            variable.dtype, order="C"
        )
