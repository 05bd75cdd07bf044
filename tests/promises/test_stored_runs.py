"""A run file of every released format opens whole, and goes on in the same posterior."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from store_fixtures import FIXTURES, STOPPED, STUDIES

import mcmc_engine
from mcmc_engine.storage.reader import FORMAT_VERSION

STORED = sorted(FIXTURES.glob("*/*.h5"))
LENGTH = 600


def name_of(path):
    return f"{path.parent.name}-{path.stem}"


def draws_in(path):
    with h5py.File(path) as file:
        groups = [file[name] for name in ("posterior", "fields") if name in file]
        return {name: data[...] for group in groups for name, data in group.items() if not data.is_scale}


def assert_same_posterior(trace, first, study):
    """Each chain's draws from `first` on, against a long run. A chain that froze has no spread."""
    reference = pd.read_csv(FIXTURES / f"posteriors/{study}.csv", index_col=0)
    names = dict.fromkeys(entry.partition("[")[0] for entry in reference.index)
    draws = np.dstack(
        [np.atleast_3d(trace[name].values.reshape(*trace[name].shape[:2], -1)) for name in names]
    )
    draws, mean, sd = draws[:, first:], reference["mean"].to_numpy(), reference["sd"].to_numpy()
    assert (np.abs(draws.mean(axis=(0, 1)) - mean) <= 0.6 * sd + 1e-9).all()
    spreads = draws.std(axis=1)[:, sd > 1e-9] / sd[sd > 1e-9]
    assert spreads.min() > 0.1 and np.abs(np.log(np.median(spreads, axis=1))).max() < 0.25


def test_each_study_has_a_fixture_of_the_present_format():
    assert {path.stem for path in FIXTURES.glob(f"format_{FORMAT_VERSION}/*.h5")} == set(STUDIES)


@pytest.mark.parametrize("stored", [path for path in STORED if path.stem != STOPPED], ids=name_of)
def test_it_opens_summarises_and_goes_on(stored, tmp_path):
    draws, trace = draws_in(stored), mcmc_engine.open_trace(shutil.copy(stored, tmp_path))
    assert set(trace.variables) == set(draws)
    expected = pd.read_csv(stored.with_suffix(".csv"), index_col=0)
    pd.testing.assert_frame_equal(trace.summary()[["mean", "sd"]], expected, rtol=1e-9)
    assert "draws" in str(trace.verdict())

    longer = mcmc_engine.resume(trace.path, LENGTH, quiet=True)
    for name, values in draws.items():
        np.testing.assert_array_equal(longer[name].values[:, : values.shape[1]], values)
        assert longer[name].shape[1] > values.shape[1]
    assert_same_posterior(longer, trace.config["sampling"]["draws"], stored.stem)


@pytest.mark.parametrize("stored", [path for path in STORED if path.stem == STOPPED], ids=name_of)
def test_a_run_stopped_in_warm_up_goes_on(stored, tmp_path):
    trace = mcmc_engine.open_trace(shutil.copy(stored, tmp_path))
    assert "no estimates yet" in trace.verdict().headline
    assert_same_posterior(mcmc_engine.resume(trace.path, LENGTH, quiet=True), 0, STOPPED)


def test_frozen_chains_fail_the_check():
    trace = mcmc_engine.open_trace(FIXTURES / "format_1/nmixture.h5")
    frozen = {name: trace[name].mean(["chain", "draw"]).broadcast_like(trace[name]) for name in trace}
    with pytest.raises(AssertionError):
        assert_same_posterior(frozen, 0, "nmixture")
