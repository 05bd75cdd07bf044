"""Batches on a real Dask scheduler and workers, all started here on the loopback interface."""

import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from batch.scheme import assert_same_runs, slow_settings, wait_for_half_done_run, write_scheme
from support import COMMAND, environment

from mcmc_engine import InputError, run_batch
from mcmc_engine.storage.reader import RunFile
from mcmc_engine.storage.writer import is_being_written

distributed = pytest.importorskip("distributed")


@pytest.fixture
def scheduler():
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=no_dashboard) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def start_worker(scheduler, tmp_path_factory):
    workers = []

    def start(prelude="pass"):
        code = f"{prelude}; from distributed.cli.dask_worker import main; main()"
        words = [sys.executable, "-c", code, scheduler, "--host", "127.0.0.1"]
        words += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
        workers.append(subprocess.Popen(words, env=environment(), cwd=tmp_path_factory.mktemp("worker")))
        return workers[-1]

    yield start
    for worker in workers:
        worker.kill()
        worker.wait()


def test_a_killed_worker_changes_nothing(tmp_path, monkeypatch, capsys, scheduler, start_worker):
    monkeypatch.chdir(tmp_path)
    config, _ = write_scheme(tmp_path, ["Wren", "Owl"])
    with open("counts.csv", "a") as file:
        file.write("1,1,Typo,3?\n")
    keywords = {"by": "species", "settings": slow_settings(config)}
    here = run_batch(config, "here", threads=1, quiet=True, **keywords)
    victim = start_worker()
    with ThreadPoolExecutor() as pool:
        batch = pool.submit(run_batch, config, "there", scheduler=scheduler, **keywords)
        try:
            wait_for_half_done_run(tmp_path / "there")
            victim.kill()
        finally:
            start_worker()
        there = batch.result()
    assert "1 resumed" in capsys.readouterr().err
    assert there.set_index("species").loc["Typo", "status"] == "bad input"
    pd.testing.assert_frame_equal(here.drop(columns="message"), there.drop(columns="message"))
    assert_same_runs(tmp_path / "here", tmp_path / "there")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_stops_the_workers_before_it_says_so(tmp_path, scheduler, start_worker):
    config, _ = write_scheme(tmp_path, ["Wren"])
    start_worker()
    words = [*COMMAND, "batch", config, "-o", tmp_path / "there", "--scheduler", scheduler]
    words += ["--set", "sampling.draws=20000", "--set", "sampling.thin=2000"]  # for many minutes
    drawn = 0
    for _ in range(2):  # the second time, the same command must go on with the same file
        batch = subprocess.Popen(words, env=environment(), stderr=subprocess.PIPE, text=True)
        try:
            wait_for_half_done_run(tmp_path / "there", beyond=drawn)
            batch.send_signal(signal.SIGINT)
            said = batch.communicate(timeout=120)[1]
        finally:
            batch.kill()
        assert batch.returncode == 130 and "Stopped, and saved" in said and "Traceback" not in said
        assert not is_being_written(tmp_path / "there/birds.h5")
        drawn = sum(checkpoint.drawn for checkpoint in RunFile(tmp_path / "there/birds.h5").checkpoints)


def test_a_worker_with_another_dask_is_named(tmp_path, scheduler, start_worker):
    config, _ = write_scheme(tmp_path)
    start_worker(
        "import distributed.versions as v; real = v.get_package_info; "
        "v.get_package_info = lambda names: real(names) | {'distributed': '2024.8.0'}"
    )
    with pytest.raises(InputError, match=r"the worker tcp://127.0.0.1:\d+ has 2024.8.0. Install the same"):
        run_batch(config, by="species", scheduler=scheduler)


def test_an_address_without_a_scheduler(tmp_path):
    import dask

    config, _ = write_scheme(tmp_path)
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run_batch(config, by="species", scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
