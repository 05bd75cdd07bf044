"""Full disks, closed folders, second writers and damaged files: a clear message, and no draw lost."""

import contextlib
import errno
import os
import shutil
import tempfile
from pathlib import Path

import h5py
import pytest
from advice_guard import follows, got_a_fit
from support import EXAMPLES, command

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.inference import runner
from mcmc_engine.storage import capacity, writer
from mcmc_engine.storage.creation import _PatientFile
from mcmc_engine.storage.reader import FORMAT_VERSION, SLOTS, RunFile
from mcmc_engine.trace import posterior_of

resource = pytest.importorskip("resource")


def run(path, draws=100, **settings):
    settings = {
        f"sampling.{key}": value
        for key, value in {"warmup": 100, "draws": draws, "chains": 2, **settings}.items()
    }
    return mcmc_engine.run(
        EXAMPLES / "nmixture/config.yaml", path, settings=settings, overwrite=True, quiet=True, threads=1
    )


def draws_in(path):
    stored = RunFile(path)
    return {name: stored.read(name).tobytes() for name in stored.variables}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run(tmp_path_factory.mktemp("finished") / "run.h5").path


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copy(finished, tmp_path))


@contextlib.contextmanager
def files_limited_to(size):
    """The system refuses to write past this, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_disk_that_fills_while_a_file_is_laid_out_leaves_the_old_one(finished, copy, share):
    for attempt in (lambda: run(copy), lambda: mcmc_engine.resume(copy, 200, quiet=True)):
        with (
            pytest.raises(InputError, match=r"run.h5: cannot write"),
            files_limited_to(int(share * copy.stat().st_size)),
        ):
            attempt()
        assert copy.read_bytes() == finished.read_bytes()
        assert os.listdir(copy.parent) == [copy.name]


def test_what_a_full_disk_did_not_take_reads_back_as_zeros(tmp_path):
    buffer = bytearray(b"stale")
    with _PatientFile(tmp_path / "file", "w+") as file:
        file.write(b"ab")
        file.seek(0)
        file.readinto(buffer)
    assert buffer == b"ab\0\0\0"


@pytest.mark.parametrize("good_syncs", [2, 7, 14])
def test_a_disk_that_fails_while_sampling_keeps_what_was_committed(
    finished, tmp_path, monkeypatch, good_syncs
):
    allowed = iter(range(good_syncs))

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(runner, "_COMMIT_SECONDS", 0)
        patch.setattr(runner, "_next_size", lambda *_: 10)
        patch.setattr(os, "fsync", fsync)
        run(tmp_path / "run.h5")
    assert RunFile(tmp_path / "run.h5").draws < 100
    assert draws_in(mcmc_engine.resume(tmp_path / "run.h5", quiet=True).path) == draws_in(finished)


@contextlib.contextmanager
def without_privileges():
    """Permissions do not bind root."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)


def test_a_run_in_a_read_only_folder_can_be_read_but_not_lengthened(finished):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(shutil.copy(finished, folder))
        path.chmod(0o444)
        os.chmod(folder, 0o555)
        with without_privileges():
            assert RunFile(path).read("abundance").shape == (2, 100, 80)
            with pytest.raises(InputError, match=r"run.h5: cannot write the run file \(Permission denied\)"):
                mcmc_engine.resume(path, 200, quiet=True)


def test_a_second_writer_is_turned_away_and_a_reader_is_not(finished, copy):
    link = copy.with_name("link.h5")
    link.symlink_to(copy)
    with writer.sole_writer(copy):
        result = command("resume", link, "--draws", 200)
        with pytest.raises(InputError, match="another run is writing"):
            run(copy)
        assert draws_in(copy) == draws_in(finished)
    assert (result.returncode, "another run is writing" in result.stderr) == (2, True)
    assert posterior_of(mcmc_engine.resume(link, 200, quiet=True)).file.draws == 200 and link.is_symlink()


@pytest.mark.parametrize("name", ["counts.csv", "config.yaml"])
def test_a_run_never_replaces_its_own_input(tmp_path, name):
    folder = shutil.copytree(EXAMPLES / "nmixture", tmp_path / "birds")
    with pytest.raises(InputError, match="the run reads this file"):
        mcmc_engine.run(folder / "config.yaml", folder / name, overwrite=True)


def test_an_open_trace_outlives_a_lengthening_but_not_another_run(finished, copy):
    early = RunFile(copy)
    mcmc_engine.resume(copy, 200, quiet=True)
    assert early.read("abundance").tobytes() == draws_in(finished)["abundance"]
    run(copy, seed=2)
    with pytest.raises(InputError, match="another run has replaced this one"):
        early.read("abundance")


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_truncated_file_is_refused_and_left_alone(copy, share):
    copy.write_bytes(content := copy.read_bytes()[: int(share * copy.stat().st_size)])
    for use in (mcmc_engine.open_trace, mcmc_engine.resume):
        with pytest.raises(InputError, match="not a whole run file"):
            use(copy)
    assert copy.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.clear(), "not a run of mcmc-engine"),
        (lambda file: file.attrs.modify("format_version", FORMAT_VERSION + 1), "a newer mcmc-engine"),
        (lambda file: file.attrs.modify("config", "{"), "not a whole run file"),
        (lambda file: file.pop("posterior"), "not a whole run file"),
        (lambda file: file["inputs/tables"].__setitem__(40, 0), "the tables in this file are damaged"),
        (lambda file: file[SLOTS].__setitem__(1, 0), "both checkpoints of chain 1 are damaged"),
    ],
)
def test_a_foreign_or_damaged_file_is_refused(copy, change, message):
    with h5py.File(copy, "r+") as file:
        change(file)
    with pytest.raises(InputError, match=message):
        mcmc_engine.resume(copy, 200, quiet=True)


def test_a_torn_checkpoint_gives_way_to_the_one_before(finished, copy):
    slots = RunFile(copy).latest_slots
    with h5py.File(copy, "r+") as file:
        file[SLOTS][0, slots[0], 100:] = 0
    assert RunFile(copy).draws < 100
    assert draws_in(mcmc_engine.resume(copy, quiet=True).path) == draws_in(finished)


def test_a_repacked_file_is_read_and_can_be_lengthened(finished, copy):
    with h5py.File(copy, "r+") as file:
        file.create_dataset(
            "posterior/abundance", data=file.pop("posterior/abundance")[...], compression="gzip"
        )
    assert draws_in(copy) == draws_in(finished)
    with pytest.raises(InputError, match="repacked") as caught:
        mcmc_engine.resume(copy, quiet=True)
    follows(caught.value)
    longer = mcmc_engine.resume(copy, 150, quiet=True)
    got_a_fit()
    assert (
        posterior_of(longer).file.read("abundance", slice(100)).tobytes() == draws_in(finished)["abundance"]
    )


def test_direct_reading_agrees_with_hdf5(finished):
    stored = RunFile(finished)
    with h5py.File(finished) as file:
        for name, variable in stored.variables.items():
            assert stored.read(name, slice(7, 31)).tobytes() == file[variable.group][name][:, 7:31].tobytes()


@pytest.mark.parametrize(
    ("settings", "memory", "message"),
    [
        ({"draws": 10**8}, 1e9, "sampling.draws: 2 chains of 100,000,000 draws need at least 12.8 GB"),
        ({"chains": 256}, 1e6, "sampling.chains: 256 chains"),
        ({"chains": 256, "draws": 10**8}, 1e15, "and the disk has"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_before_it_starts(tmp_path, monkeypatch, settings, memory, message):
    monkeypatch.setattr(capacity, "memory_bytes", lambda: memory)
    monkeypatch.setattr("mcmc_engine.models.nmixture.NMixture.kernels", None)
    with pytest.raises(InputError, match=message):
        run(tmp_path / "run.h5", **settings)
    assert not os.listdir(tmp_path)
