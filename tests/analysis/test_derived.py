import numpy as np
import pandas as pd
import pytest

from mcmc_engine import InputError
from mcmc_engine.cli import execute

NORTH, SOUTH = "@north", "<b>south</b>"


@pytest.fixture
def regional(monitored, monitoring):
    """Totals and densities of each region, (chain, draw, period), by plain selection."""
    result = {}
    for region, sites in monitoring["data"]["sites"].groupby("region"):
        total = monitored["abundance"].sel(site=list(sites["site"])).sum("site")
        result[region] = total, total / sites["area"].sum()
    return result


def test_totals_and_densities_by_region(monitored, regional):
    totals = monitored.derive("abundance", by="region", draws=True)["total"]
    densities = monitored.derive("abundance", by="region", per="area", draws=True)["density"]
    table = monitored.derive("abundance", by="region", per="site").set_index(["region", "period"])
    for region, (total, density) in regional.items():
        np.testing.assert_array_equal(totals.sel(region=region), total)
        np.testing.assert_allclose(densities.sel(region=region), density)
        assert table.loc[(region, "2012"), "q97.5"] == pytest.approx(
            np.quantile(total.sel(period="2012") / 6, 0.975)
        )


def test_summing_over_sites_gives_the_model_s_own_total(monitored):
    summed = monitored.derive("abundance", sum_over="site", draws=True)["total"]
    np.testing.assert_array_equal(summed, monitored["total_abundance"])


def test_change_between_periods(monitored):
    before, after = (monitored["total_abundance"].sel(period=year).values for year in ("2009", "2010"))
    table = monitored.derive("total_abundance", between=(2009, 2010)).set_index("quantity")
    expected = {
        "difference": after - before,
        "ratio": after / before,
        "percent_change": 100 * (after - before) / before,
    }
    for name, draws in expected.items():
        np.testing.assert_allclose(
            table.loc[name, ["q2.5", "q97.5"]], np.quantile(draws, [0.025, 0.975]), atol=1e-9
        )
    assert table["p_decline"].iloc[0] == (after < before).mean()


def test_ratio_between_groups_in_each_period(monitored, regional):
    ratios = monitored.derive("abundance", by="region", per="area", between=(NORTH, SOUTH), draws=True)[
        "ratio"
    ]
    np.testing.assert_allclose(ratios, regional[SOUTH][1] / regional[NORTH][1])


@pytest.mark.parametrize("years", [[2008, 2009, 2010, 2012, 2013], [2009, 2010, 2012]])
def test_a_trend_is_the_regression_of_logs_on_uneven_years(monitored, regional, years):
    totals = regional[NORTH][0].sel(period=list(map(str, years))).values.reshape(-1, len(years))
    slopes = np.polyfit(years, np.log(totals).T, 1)[0]
    between = None if len(years) == 5 else (years[0], years[-1])
    table = monitored.derive("abundance", by="region", trend=True, between=between).set_index(
        ["region", "quantity"]
    )
    yearly, overall = table.loc[NORTH, "percent_per_step"], table.loc[NORTH, "percent_overall"]
    assert yearly["mean"] == pytest.approx(100 * np.expm1(slopes).mean())
    assert overall["mean"] == pytest.approx(100 * np.expm1(slopes * np.ptp(years)).mean())
    assert yearly["p_decline"] == pytest.approx((slopes < -1e-12).mean(), abs=0.002)


def test_empty_periods_give_finite_answers_and_a_note(fit):
    counts = pd.DataFrame({"site": "A", "period": np.repeat([1, 2, 3], 3), "visit": [1, 2, 3] * 3})
    trace = fit({"model": "nmixture", "data": {"counts": counts.assign(count=[0, 0, 0, 2, 2, 2, 4, 4, 3])}})
    trend, change = (
        trace.derive("total_abundance", trend=True),
        trace.derive("total_abundance", between=(1, 3)),
    )
    slopes = np.polyfit([1, 2, 3], np.log(trace["total_abundance"].values.reshape(-1, 3) + 0.5).T, 1)[0]
    assert trend["mean"][0] == pytest.approx(100 * np.expm1(slopes).mean())
    assert trend.attrs["note"].startswith("0.5 was added")
    assert change["q50"][1] == np.inf
    assert "no mean" in change.attrs["note"]


@pytest.mark.parametrize(
    ("variable", "keywords", "message"),
    [
        ("abundance", {"by": "regoin"}, 'Did you mean "region"'),
        ("abundance", {"by": "observer"}, "does not give one value for each site"),
        ("abundance", {"per": "region"}, "is not a number"),
        ("abundance", {"sum_over": "year"}, 'no axis "year"'),
        ("total_abundance", {"between": (2008, 2011)}, 'no axis has both "2008" and "2011"'),
        ("total_abundance", {"between": (2013, 2008), "trend": True}, "Give an earlier period"),
        ("total_abundance", {"sum_over": "period", "trend": True}, "one number"),
        ("abundance_effects", {"trend": True}, "--along"),
    ],
)
def test_bad_requests_are_explained(monitored, variable, keywords, message):
    with pytest.raises(InputError, match=message):
        monitored.derive(variable, **keywords)


def test_the_command_gives_the_same_table(monitored, tmp_path):
    words = [
        "abundance",
        "--by",
        "region",
        "--per",
        "area",
        "--between",
        "2008",
        "2013",
        "-o",
        str(tmp_path / "x.csv"),
    ]
    assert execute(["derive", str(monitored.path), *words]) == 0
    expected = monitored.derive("abundance", by="region", per="area", between=(2008, 2013))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "x.csv").iloc[:, 2:], expected.iloc[:, 2:])
