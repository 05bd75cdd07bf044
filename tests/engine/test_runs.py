"""Running, stopping, killing, resuming and extending."""

import signal
import subprocess
import time

import numpy as np
import pytest
from support import COMMAND, EXAMPLES, environment

import mcmc_engine
from mcmc_engine import InputError
from mcmc_engine.inference import runner
from mcmc_engine.trace import posterior_of

EXAMPLE = EXAMPLES / "nmixture/config.yaml"
# Long enough to be killed several times, in warm-up and in sampling.
LONG = {"sampling.chains": 2, "sampling.warmup": 100_000, "sampling.draws": 2000, "sampling.thin": 100}


def run(path, settings=None, **keywords):
    return mcmc_engine.run(EXAMPLE, path, settings=settings, quiet=True, **keywords)


def assert_same_draws(one, other):
    assert list(posterior_of(one).file.variables) == list(posterior_of(other).file.variables)
    for name in posterior_of(one).file.variables:
        assert posterior_of(one).file.read(name).tobytes() == posterior_of(other).file.read(name).tobytes(), (
            name
        )


def progress(path):
    return (
        sum(c.warmed + c.drawn for c in posterior_of(mcmc_engine.open_trace(path)).file.checkpoints)
        if path.exists()
        else -1
    )


def launch(path, threads):
    """Start the long run or resume it, and return once it has committed something new."""
    before = progress(path)
    start = ["run", EXAMPLE, "-o", path, *(f"--set={key}={value}" for key, value in LONG.items())]
    words = [*COMMAND, *(["resume", path] if path.exists() else start), "--threads", str(threads)]
    process = subprocess.Popen(
        words, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while process.poll() is None and progress(path) <= before:
        time.sleep(0.01)
    return process


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(tmp_path_factory.mktemp("unbroken") / "run.h5", LONG)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_run_killed_at_random_moments_equals_the_unbroken_run(tmp_path, unbroken, threads):
    path, rng, cut_short = tmp_path / "run.h5", np.random.default_rng(threads), 0
    for _ in range(4):
        process = launch(path, threads)
        time.sleep(rng.uniform(0, 0.4))
        process.kill()
        process.communicate()
        cut_short += progress(path) < progress(unbroken.path)
    assert cut_short
    assert_same_draws(mcmc_engine.resume(path, threads=threads, quiet=True), unbroken)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(tmp_path, unbroken, number):
    path = tmp_path / "run.h5"
    process = launch(path, 1)
    while "%" not in process.stderr.readline():
        assert process.poll() is None
    process.send_signal(number)
    said = process.communicate()[1]
    assert process.returncode == 130
    assert f"mcmc-engine resume {path}" in said and "Traceback" not in said
    assert 0 < progress(path) < progress(unbroken.path)
    assert_same_draws(mcmc_engine.resume(path, quiet=True), unbroken)


@pytest.mark.parametrize("sampler", ["auto", "random_walk", "langevin", "nuts"])
def test_draws_depend_on_neither_threads_nor_blocks_nor_stops(tmp_path, monkeypatch, sampler):
    settings = {"sampling.sampler": sampler, "sampling.warmup": 100, "formulas.detection": "~ (1 | visit)"}
    whole = run(tmp_path / "whole.h5", settings | {"sampling.draws": 60}, threads=2)
    monkeypatch.setattr(runner, "_next_size", lambda block: 7)
    commit = runner.RunWriter.commit

    def commit_and_die(writer, checkpoints):
        commit(writer, checkpoints)
        if len(checkpoints):
            raise KeyboardInterrupt

    path, stops = tmp_path / "pieces.h5", 0
    with monkeypatch.context() as patch:
        patch.setattr(runner, "_COMMIT_SECONDS", 0)
        patch.setattr(runner.RunWriter, "commit", commit_and_die)
        while progress(path) < 4 * 120:
            with pytest.raises(KeyboardInterrupt):
                if stops:
                    mcmc_engine.resume(path, threads=1, quiet=True)
                else:
                    run(path, settings | {"sampling.draws": 20}, threads=1)
            stops += 1
    assert stops > 10
    assert_same_draws(mcmc_engine.resume(path, 60, quiet=True), whole)


def test_chains_and_seeds_differ(tmp_path):
    draws = [
        run(tmp_path / f"{seed}.h5", {"sampling.seed": seed})["detection_coef"].values for seed in (1, 2)
    ]
    assert len(np.unique(np.array(draws)[:, :, 0, 0])) == 8


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "precious.h5"
    path.write_text("field notes")
    with pytest.raises(InputError, match="this file exists"):
        run(path)
    assert path.read_text() == "field notes"
    assert run(path, overwrite=True).verdict().converged


def test_resume_needs_the_run_file_alone(tmp_path):
    for source in EXAMPLE.parent.glob("*.*"):
        (tmp_path / source.name).write_bytes(source.read_bytes())
    path = mcmc_engine.run(tmp_path / "config.yaml", quiet=True).path
    assert path == tmp_path / "config.h5"
    for other in set(tmp_path.iterdir()) - {path}:
        other.unlink()
    assert mcmc_engine.resume(path, 1200, quiet=True)["abundance"].shape == (4, 1200, 80)
    with pytest.raises(InputError, match="1,200 draws"):
        mcmc_engine.resume(path, 1100)


def test_target_ess_goes_on_until_it_is_met_or_capped(tmp_path):
    settings = {"sampling.draws": 100, "sampling.target_ess": 1500}
    trace = run(tmp_path / "met.h5", settings)
    assert trace.verdict().converged
    assert trace.summary()[["ess_bulk", "ess_tail"]].min(axis=None) >= 1500
    assert 100 < trace.config["sampling"]["draws"] < trace.config["sampling"]["max_draws"]
    capped = run(tmp_path / "capped.h5", settings | {"sampling.max_draws": 150})
    assert capped["total_abundance"].shape == (4, 150)
    assert not capped.verdict().converged and "max_draws" in str(capped.verdict())


@pytest.mark.parametrize("warmup", [0, 1, 3, 30])
def test_a_very_short_warm_up_runs(tmp_path, warmup):
    trace = run(tmp_path / "run.h5", {"sampling.warmup": warmup, "sampling.chains": 1, "sampling.draws": 50})
    assert trace["detection_coef"].std("draw").min() > 0
    assert not trace.verdict().converged
