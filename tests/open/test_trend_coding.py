"""In the trend model the period is the unit that visits repeat, so scale() weighs each period once."""

import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT, model_of

import mcmc_engine
from mcmc_engine.trace import posterior_of

# A run of the first release on COUNTS, with the formula "~ scale(rain)".
FORMAT_1 = ROOT / "tests/fixtures/scaled_trend_format_1.h5"
VISITS = [5, 1, 2, 6, 1, 3]
RAIN = np.array([0.5, 9.0, 4.0, 1.0, 7.0, 3.0])
COUNTS = pd.DataFrame(
    {
        "period": np.repeat(np.arange(1, 7), VISITS),
        "visit": np.concatenate([np.arange(1, 1 + visits) for visits in VISITS]),
        "rain": np.repeat(RAIN, VISITS),
        "count": [31, 28, 33, 30, 27, 12, 24, 21, 33, 30, 35, 29, 31, 34, 17, 27, 30, 25],
    }
)


def scaled_over(sample, values):
    return (values - sample.mean()) / sample.std(ddof=1)


def coded(model, counts, **more):
    config = {"model": model, "data": {"counts": counts}, "formulas": {"detection": "~ scale(rain)"}}
    design = model_of(config | more).parameters.rates["detection"].design
    return design.matrix[:, 1]


def test_a_covariate_of_the_period_is_coded_as_nmixture_codes_one_of_the_site():
    ours = coded("trend_nmixture", COUNTS)
    np.testing.assert_allclose(ours, scaled_over(RAIN, COUNTS["rain"]))
    np.testing.assert_allclose(ours, coded("nmixture", COUNTS.rename(columns={"period": "site"})))


def test_it_is_coded_alike_under_a_protocol():
    passes = pd.concat([COUNTS.assign(**{"pass": 1}), COUNTS.assign(**{"pass": 2, "count": 5})])
    ours = coded("trend_nmixture", passes, options={"removal": {"passes": 2}})
    assert np.unique(ours) == pytest.approx(scaled_over(RAIN, np.sort(RAIN)))


def test_a_covariate_of_the_visit_is_scaled_over_the_counts():
    rain = np.arange(len(COUNTS)) % 7.0
    np.testing.assert_allclose(coded("trend_nmixture", COUNTS.assign(rain=rain)), scaled_over(rain, rain))


def test_a_run_of_format_1_keeps_its_coding_over_the_counts(tmp_path):
    def assert_coded_over_counts(trace):
        intercept, slope = np.moveaxis(trace["detection_coef"].to_numpy(), -1, 0)
        expected = 1 / (1 + np.exp(-intercept - slope * scaled_over(COUNTS["rain"], 8.0)))
        np.testing.assert_allclose(trace.predict({"rain": [8.0]}, draws=True)[..., 0], expected)
        design = posterior_of(trace).model.parameters.rates["detection"].design
        np.testing.assert_allclose(design.matrix[:, 1], scaled_over(COUNTS["rain"], COUNTS["rain"]))

    path = shutil.copy(FORMAT_1, tmp_path)
    assert_coded_over_counts(mcmc_engine.open_trace(path))
    for draws in (20, 30):  # the first rewrites the file in the present format, and the second reads that
        assert_coded_over_counts(mcmc_engine.resume(path, draws, quiet=True))
        assert_coded_over_counts(mcmc_engine.open_trace(path))
