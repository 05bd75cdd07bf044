"""A run file of every released format opens whole, and can be lengthened."""

import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from support import ROOT

import mcmc_engine
from mcmc_engine.models import built_in_names
from mcmc_engine.storage.reader import FORMAT_VERSION

FIXTURES = ROOT / "tests/fixtures"


def test_each_model_has_a_fixture_of_the_present_format():
    assert {path.stem for path in FIXTURES.glob(f"format_{FORMAT_VERSION}/*.h5")} == set(built_in_names())


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("*/*.h5")), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_it_opens_summarises_and_extends(stored, tmp_path):
    with h5py.File(stored) as file:
        groups = [file[name] for name in ("posterior", "fields") if name in file]
        draws = {name: data[...] for group in groups for name, data in group.items() if not data.is_scale}
    trace = mcmc_engine.open_trace(shutil.copy(stored, tmp_path))
    assert set(trace.variables) == set(draws)
    expected = pd.read_csv(stored.with_suffix(".csv"), index_col=0)
    pd.testing.assert_frame_equal(trace.summary()[["mean", "sd"]], expected, rtol=1e-9)
    assert "draws" in str(trace.verdict())

    longer = mcmc_engine.resume(trace.path, 200, quiet=True)
    for name, values in draws.items():
        np.testing.assert_array_equal(longer[name].values[:, : values.shape[1]], values)
        assert longer[name].shape[1] > values.shape[1]
    # The chains go on from where they were, in the same posterior.
    after = longer.summary()
    assert ((after["mean"] - expected["mean"]).abs() <= 3 * after["sd"] + 1e-9).all()
