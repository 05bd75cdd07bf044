import numpy as np
import pandas as pd
import pytest
from support import assert_matches_reference, needs_shared

import mcmc_engine


@needs_shared
@pytest.mark.parametrize("case", ["mallard", "mallard_negbin", "mallard_zip", "large_counts"])
def test_reference_case(case, tmp_path):
    assert assert_matches_reference(case, tmp_path).verdict().converged


def years_of_counts():
    rng = np.random.default_rng(3)
    site, year, visit = np.indices((40, 8, 3)).reshape(3, -1)
    abundance = rng.poisson(np.exp(2 + rng.normal(0, 0.5, (40, 1)) - 0.08 * np.arange(8)))
    counts = pd.DataFrame({"site": site, "year": 2015 + year, "visit": visit})
    counts["count"] = rng.binomial(abundance[site, year], 0.6)
    data = {"counts": {"path": counts[(site != 3) | (year != 2)], "columns": {"period": "year"}}}
    return {"model": "nmixture", "data": data, "sampling": {"seed": 1, "chains": 2}}, abundance


@pytest.mark.parametrize("random", ["(1 | site)", "(1 + I(year - 2018) || site)"])
def test_several_years_recover_the_trend_and_totals(tmp_path, random):
    config, abundance = years_of_counts()
    trace = mcmc_engine.run(
        config | {"formulas": {"abundance": f"~ year + {random}"}}, tmp_path / "run.h5", quiet=True
    )
    summary = trace.summary()
    truth = {"abundance_coef[year]": -0.08, "abundance_sd[site]": 0.5}
    truth |= {f"total_abundance[{2015 + t}]": total for t, total in enumerate(abundance.sum(axis=0))}
    assert ((summary["mean"] - pd.Series(truth)) / summary["sd"]).dropna().abs().tolist() == pytest.approx(
        [0] * 10, abs=3
    )
    assert summary["r_hat"].max() < 1.03
    totals = trace["total_abundance"].values
    assert (trace["abundance"].sum("site").values == totals).all()
    assert trace["growth_rate"].values == pytest.approx(totals[..., 1:] / totals[..., :-1])
    effects = trace["abundance_effects"].mean(("chain", "draw")).values[:40]
    assert np.corrcoef(effects, np.log(abundance.mean(axis=1)))[0, 1] > 0.95


def test_many_sites_are_stored_for_a_share_of_the_draws(tmp_path, monkeypatch):
    monkeypatch.setattr("mcmc_engine.variables.MOST_STORED_WHOLE", 50)
    config, _ = years_of_counts()
    mcmc_engine.run(config, tmp_path / "run.h5", settings={"sampling.draws": 30}, quiet=True)
    trace = mcmc_engine.resume(tmp_path / "run.h5", 100, quiet=True)
    assert trace["abundance"]["draw"].values.tolist() == list(range(0, 100, 7))
    assert (trace["abundance"].sum("site").values == trace["total_abundance"].values[:, ::7]).all()


def test_a_periods_table_orders_dates_and_describes_the_periods(tmp_path):
    config, _ = years_of_counts()
    counts = config["data"]["counts"]["path"].query("year < 2018")
    names, rain = {2015: "wet", 2016: "dry", 2017: "cold"}, {2015: 3.0, 2016: 0.5, 2017: 1.0}
    periods = {"period": ["cold", "late", "wet", "dry"], "time": [5, 9, 0, 1], "rain": [1.0, 7.0, 3.0, 0.5]}
    tables = {
        "apart": {"counts": counts.assign(period=counts.year.map(names)), "periods": pd.DataFrame(periods)},
        "inline": {"counts": counts.assign(period=counts.year, rain=counts.year.map(rain))},
    }
    config["formulas"] = {"abundance": "~ rain", "detection": "~ rain"}
    apart, inline = (
        mcmc_engine.run(config | {"data": data}, tmp_path / f"{name}.h5", quiet=True)
        for name, data in tables.items()
    )
    totals = apart["total_abundance"]
    assert totals["period"].values.tolist() == ["wet", "dry", "cold"]
    assert (totals.values == inline["total_abundance"].values).all()
    slopes = np.polyfit([0, 1, 5], np.log(totals.values.reshape(-1, 3)).T, 1)[0]
    assert apart.derive("total_abundance", trend=True)["mean"][0] == pytest.approx(
        100 * np.expm1(slopes).mean()
    )
