"""The tutorial's steps, on the shipped example of each model."""

import runpy

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, ROOT

import mcmc_engine
from mcmc_engine.analysis.priors import priors_and_posteriors
from mcmc_engine.analysis.timing import timing
from mcmc_engine.models.registry import built_in_names
from mcmc_engine.trace import posterior_of

SHORT = ["-q", "--threads=1", "--set=sampling={chains: 2, warmup: 200, draws: 60, seed: 1}"]


@pytest.mark.parametrize("name", built_in_names())
def test_each_step_works(name, tmp_path):
    analyse = runpy.run_path(str(ROOT / "scripts" / "analyse_cases.py"))["analyse"]
    every_map = ["--set=options.map_stride=1"] * (name == "spatiotemporal")  # so few draws cannot be thinned
    assert analyse(EXAMPLES / name / "config.yaml", tmp_path / name, SHORT + every_map)
    assert (tmp_path / name / "first.html").read_text(encoding="utf-8").count("<img") >= 8


def test_a_trend_follows_the_dates_of_the_periods(fit):
    dates = pd.to_datetime(["2019-01-01", "2019-07-01", "2021-07-01"])
    periods = pd.DataFrame({"period": [1, 2, 3], "date": dates.strftime("%Y-%m-%d")})
    site, period, visit = np.indices((6, 3, 2)).reshape(3, -1)
    counts = pd.DataFrame(
        {"site": site, "period": period + 1, "visit": visit, "count": 5 + site % 3 - period + visit}
    )
    config = {"model": "open_nmixture", "data": {"counts": counts, "periods": periods}}
    trace = fit(config, sampling__draws=50, sampling__warmup=100, sampling__chains=1)
    years = (dates - dates[0]).days / 365.25
    slopes = np.polyfit(years, np.log(trace["total_abundance"].values[0]).T, 1)[0]
    assert trace.derive("total_abundance", trend=True)["mean"][0] == pytest.approx(
        100 * np.expm1(slopes).mean()
    )
    assert timing(posterior_of(trace), "period", ["1", "2", "3"]).unit == "year"


def test_another_studys_estimate_is_not_said_to_repeat_its_prior(tmp_path):
    trace = mcmc_engine.run(EXAMPLES / "spatiotemporal/config.yaml", tmp_path / "run.h5", quiet=True)
    assert (
        max(s.overlap() for s in priors_and_posteriors(posterior_of(trace)) if s.variable == "availability")
        > 0.85
    )
    assert not any("availability" in warning for warning in trace.verdict().warnings)
