"""A landscape's total and map, against sums written out by hand."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import CASES, EXAMPLES, SHARED, needs_shared

from mcmc_engine.analysis.landscape import from_rates
from mcmc_engine.cli import execute
from mcmc_engine.errors import InputError

SHORT = {"sampling__chains": 2, "sampling__warmup": 300, "sampling__draws": 300}


def flat(trace, name):
    values = trace[name].values
    return values.reshape(-1, *values.shape[2:])


def sums(trace, cells, **request):
    (totals,) = trace.total(cells, draws=True, **request).values()
    return totals.values.reshape(-1, *totals.shape[2:])


def codes(table):
    return {finding.code: finding for finding in table.attrs["findings"]}


def refusal(trace, cells, **request):
    with pytest.raises(InputError) as caught:
        trace.total(cells, **request)
    return str(caught.value)


@pytest.fixture(scope="module")
def cells():
    x, y = np.indices((30, 20)).reshape(2, -1)
    forest = np.random.default_rng(1).uniform(-1, 1.5, x.size).round(3)
    return pd.DataFrame(
        {"x": x, "y": y, "forest": forest, "area": 1 + y % 3, "side": np.where(x < 9, "w", "=e")}
    )


def survey(periods=1, seed=1):
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame({"site": range(60), "forest": np.linspace(-1, 1, 60), "area": rng.uniform(1, 2, 60)})
    sites[["x", "y"]], sites["block"] = rng.uniform(0, 20, (60, 2)), np.arange(60) % 6
    rate = (sites["area"] * np.exp(1 + 0.6 * sites["forest"]) * (rng.random(60) > 0.2)).to_numpy()
    site, period, visit = np.indices((60, periods, 3)).reshape(3, -1)
    abundance = rng.poisson(rate[:, None] * np.exp(-0.1 * np.arange(periods)))
    counts = pd.DataFrame({"site": site, "visit": visit, "count": rng.binomial(abundance[site, period], 0.6)})
    if periods > 1:
        counts["period"], counts["year"] = np.array([2001, 2002, 2004])[period], period
    formulas = {"abundance": "~ forest + offset(log(area))"}
    return {"model": "nmixture", "data": {"counts": counts, "sites": sites}, "formulas": formulas}


@pytest.fixture(scope="module")
def inflated(fit):
    return fit(survey(), options__mixture="ZIP", **SHORT)


def rates(trace, cells):
    return cells["area"].to_numpy() * np.exp(
        flat(trace, "abundance_coef")[:, :2] @ [cells["x"] * 0 + 1, cells["forest"]]
    )


def test_the_expected_total_has_the_zero_inflation_and_the_rates_do_not(inflated, cells, monkeypatch):
    by_cell = rates(inflated, cells) * (1 - flat(inflated, "zero_inflation"))[:, None]
    monkeypatch.setattr(from_rates, "NUMBERS_AT_ONCE", 40_000)
    monkeypatch.setattr(from_rates, "_DESIGN_NUMBERS", 1000)
    np.testing.assert_allclose(sums(inflated, cells), by_cell.sum(axis=1))
    table = inflated.total(cells, by="side", per="area").set_index("side")
    for side, rows in cells.groupby("side").indices.items():
        totals = by_cell[:, rows].sum(axis=1)
        assert table.loc[side, "q50"] == pytest.approx(np.median(totals) / cells["area"][rows].sum())
        beyond = by_cell[:, rows][:, cells["forest"][rows] > 1].sum(axis=1)
        assert table.loc[side, "outside_share"] == pytest.approx(np.median(beyond / totals))
    assert f"{(cells['forest'] > 1).sum()} cells outside" in codes(table)["extrapolation"]
    mapped = inflated.map(cells)
    np.testing.assert_allclose(
        mapped[["q2.5", "q50", "q97.5"]].T, np.quantile(by_cell, [0.025, 0.5, 0.975], 0), 1e-5
    )
    np.testing.assert_allclose(mapped["sd"], by_cell.std(axis=0, ddof=1), 1e-4)
    np.testing.assert_allclose(
        inflated.predict(cells, "abundance")["mean"], rates(inflated, cells).mean(axis=0)
    )


@pytest.mark.parametrize("mixture", ["P", "NB", "ZIP"])
def test_realised_totals_have_their_mixtures_variance(fit, inflated, cells, mixture):
    trace = inflated if mixture == "ZIP" else fit(survey(), options__mixture=mixture, **SHORT)
    rate = variance = rates(trace, cells)
    if mixture == "NB":
        variance = rate + rate**2 / flat(trace, "dispersion")[:, None]
    if mixture == "ZIP":
        zero = flat(trace, "zero_inflation")[:, None]
        variance = rate * (1 - zero) * (1 + zero * rate)
    realised = sums(trace, cells, realised=True)
    scores = (realised - sums(trace, cells)) / np.sqrt(variance.sum(axis=1))
    assert (
        (realised % 1 == 0).all() and abs(scores.mean()) < 0.15 and scores.std() == pytest.approx(1, abs=0.1)
    )


def test_each_cell_is_a_new_site_and_each_period_keeps_its_covariates(fit, cells):
    config = survey(periods=3)
    config["formulas"]["abundance"] = "~ forest + year + offset(log(area)) + (1 | site)"
    trace = fit(config, **SHORT)
    year, sd = flat(trace, "abundance_coef")[:, 2:], flat(trace, "abundance_sd")
    expected = rates(trace, cells).sum(axis=1)[:, None] * np.exp(year * np.arange(3) + sd**2 / 2)
    np.testing.assert_allclose(sums(trace, cells, random="average"), expected)
    ratios = sums(trace, cells) / expected
    assert ratios.mean() == pytest.approx(1, abs=0.02) and 0.01 < ratios.std() < 0.15
    np.testing.assert_allclose(ratios[:, 0], ratios[:, 2])
    long = pd.concat([cells.assign(period=2004, area=2 * cells["area"]), cells.assign(period=2001)[::-1]])
    np.testing.assert_allclose(sums(trace, long, random="average"), expected[:, [0, 2]] * [1, 2])
    assert "there is no row for" in refusal(trace, long[1:])
    assert 'no period "2003"' in refusal(trace, cells.assign(period=2003))


def test_fields_and_shared_effects_enter_as_predict_draws_them(fit, cells):
    config = survey()
    config["formulas"]["abundance"] += " + gp(x, y) + (1 | block)"
    trace, some = fit(config, **SHORT), cells[::7]
    assert "an effect for each block" in refusal(trace, some)
    some = some.assign(block=some["x"] // 3)
    np.testing.assert_allclose(
        sums(trace, some), trace.predict(some, "abundance", draws=True).sum("row").values.ravel()
    )


def test_batches_of_a_landscape_share_one_field(fit, cells, monkeypatch):
    config = survey(periods=3)
    config["formulas"]["abundance"] += " + year + gp(x, y)"
    trace = fit(config, sampling__chains=1, sampling__warmup=60, sampling__draws=50)
    far = cells[::5].assign(x=cells["x"] + 40)
    at_once = sums(trace, far)
    monkeypatch.setattr(from_rates, "NUMBERS_AT_ONCE", 50 * 25)
    monkeypatch.setattr(from_rates, "_DESIGN_NUMBERS", 1000)
    np.testing.assert_allclose(sums(trace, far), at_once)


def test_a_new_site_has_independent_effects_on_two_rates(fit):
    config = survey() | {"formulas": {"abundance": "~ (1 | site)", "detection": "~ (1 | site)"}}
    trace = fit(config, sampling__chains=1, sampling__warmup=60, sampling__draws=50)
    new = pd.DataFrame({"site": [f"new {number}" for number in range(400)]})
    abundance, detection = (
        trace.predict(new, rate, draws=True).values.reshape(-1, len(new))[0]
        for rate in ("abundance", "detection")
    )
    assert abs(np.corrcoef(np.log(abundance), np.log(detection / (1 - detection)))[0, 1]) < 0.2


@pytest.mark.parametrize("dynamics", ["constant", "autoregressive", "no_trend", "trend", "ricker"])
def test_open_totals_follow_the_models_own_simulator(fit, dynamics):
    from mcmc_engine.analysis.draws import JointDraws
    from mcmc_engine.trace import posterior_of

    config = survey(periods=3) | {"model": "open_nmixture", "options": {"dynamics": dynamics, "forecast": 1}}
    if dynamics in ("autoregressive", "ricker"):
        config["data"]["counts"]["period"] = config["data"]["counts"]["year"]
    trace = fit(config, sampling__chains=1, sampling__warmup=60, sampling__draws=150)
    posterior, rng, sites = posterior_of(trace), np.random.default_rng(1), config["data"]["sites"]
    own = np.array(
        [posterior.model.simulate(x, rng).truth["total_abundance"] for x, _ in JointDraws(posterior, 150)]
    )
    for realised in (False, True):
        gaps = sums(trace, sites, realised=realised) - own
        assert (np.abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0) / np.sqrt(len(gaps))).all()
    assert ("realised_total" in codes(trace.total(sites))) == (dynamics == "ricker")


def test_groups_become_individuals_and_units_give_cells_their_size(fit, cells):
    rng = np.random.default_rng(1)
    records = pd.DataFrame({"site": rng.integers(30, size=200), "distance": rng.triangular(0, 0, 100, 200)})
    sites = pd.DataFrame({"site": range(30), "length": rng.uniform(1, 3, 30)})
    config = {
        "model": "nmixture",
        "data": {"counts": records.assign(group_size=1 + rng.poisson(3, 200)), "sites": sites},
        "formulas": {"abundance": "~ offset(log(length))"},
        "options": {
            "distance": {"transect": "line", "truncation": 100},
            "units": {"distance": "m", "length": "km", "area": "km2"},
        },
    }
    trace = fit(config, **SHORT)
    per_km2 = np.exp(flat(trace, "abundance_coef")) / 0.2 * (1 + np.exp(flat(trace, "group_size_coef")))
    expected = per_km2[:, 0] * cells["area"].sum()
    np.testing.assert_allclose(sums(trace, cells), expected)
    assert (sums(trace, cells, realised=True) / expected).mean() == pytest.approx(1, abs=0.002)


def test_a_community_has_a_total_for_each_species(fit, cells):
    config = survey()
    counts = config["data"]["counts"]
    config["data"]["counts"] = pd.concat(
        [counts.assign(bird="jay"), survey(seed=2)["data"]["counts"].assign(bird="owl")]
    )
    config["formulas"]["abundance"] = "~ forest + bird + offset(log(area))"
    trace = fit(config, options__community="bird", options__mixture="ZIP", **SHORT)
    factors = np.exp(flat(trace, "abundance_coef")[:, 2:] * [0, 1]) * (1 - flat(trace, "zero_inflation"))
    np.testing.assert_allclose(sums(trace, cells), rates(trace, cells).sum(axis=1)[:, None] * factors)


def test_memory_does_not_grow_with_draws_times_cells(inflated):
    many = {"forest": np.linspace(-1, 1, 60_000).round(2), "area": 1}
    tracemalloc.start()
    inflated.total(many)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * 60_000 * 600 * 8


def test_doubtful_tables_are_named(inflated, cells, fit):
    assert 'needs the column "forest"' in refusal(inflated, cells.drop(columns="forest"))
    assert "row 3" in refusal(inflated, cells.assign(forest=np.where(cells.index == 2, 9999, 0)))
    assert "repeated_cells" in codes(inflated.total(pd.concat([cells, cells])))
    assert "dominant_cells" in codes(inflated.total(cells.assign(forest=np.where(cells.index == 2, 20, 0))))
    trend = fit(EXAMPLES / "trend_nmixture/config.yaml", sampling__draws=20, sampling__warmup=50)
    assert "no abundance that varies from place to place" in refusal(trend, cells)


def test_the_commands_write_totals_maps_and_a_report(inflated, cells, tmp_path, capsys):
    grid, run = str(tmp_path / "grid.csv"), str(inflated.path)
    cells.to_csv(grid, index=False)
    assert execute(["predict", run, grid, "--total", "--by", "side", "--map", str(tmp_path / "map.png")]) == 0
    printed = "".join(capsys.readouterr())
    assert (
        "Expected animals in the 600 cells of grid.csv, by side" in printed
        and "outside the surveyed" in printed
    )
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert execute(["predict", run, grid, "--map", grid, "--overwrite"]) != 0
    assert execute(["predict", run, grid, "--by", "side"]) != 0
    assert execute(["report", run, "-o", str(tmp_path / "page.html"), "--cells", grid, "--by", "side"]) == 0
    page = (tmp_path / "page.html").read_text()
    for words in (
        "Expected animals in the 600 cells",
        "Total abundance at the 60 sites",
        "at each site: width",
    ):
        assert words in page
    dots = inflated.plot.map().collections[0]
    np.testing.assert_allclose(dots.get_array(), np.sort(np.median(flat(inflated, "abundance"), axis=0)))


def test_the_report_says_why_two_trends_differ(fit, tmp_path):
    config = survey(periods=3)
    counts = config["data"]["counts"]
    counts["count"] = np.random.default_rng(1).poisson(
        np.where(counts["site"] < 4, 60 * 1.5 ** counts["year"], 5 * 0.7 ** counts["year"])
    )
    config["formulas"] = {"abundance": "~ year + (1 | site) + (0 + year | site)"}
    page = fit(config, priors__detection_coef="fixed(0)", **SHORT).report(tmp_path / "page.html").read_text()
    assert "The total at the 60 sites changes by +" in page and "for a typical site, is −" in page
    assert "the sites with most animals weigh most" in page


def test_derive_draws_again_what_the_run_did_not_store(fit, counts_of):
    config = counts_of(np.random.default_rng(1).poisson(3, 4100), 0.6, visits=2)
    trace = fit(config, **SHORT)
    assert trace["abundance"].sizes["draw"] == 100
    again, stored = (
        trace.derive("abundance", sum_over="site", draws=True)["total"].values,
        trace["total_abundance"].values,
    )
    np.testing.assert_array_equal(again[:, ::3], stored[:, ::3])
    # Both share each draw's parameters, and so differ only by the chance of the unseen animals.
    unseen = 4100 * np.exp(flat(trace, "abundance_coef")).mean() * 0.4**2
    gaps = np.delete(again - stored, np.s_[::3], axis=1)
    assert abs(gaps.mean()) < 4 * gaps.std() / 20 and 0.5 < gaps.std() / np.sqrt(2 * unseen) < 2


def test_a_stored_map_says_how_few_draws_it_has(fit):
    trace = fit(
        EXAMPLES / "spatiotemporal/config.yaml", sampling__chains=1, sampling__warmup=100, sampling__draws=50
    )
    cells = pd.read_csv(EXAMPLES / "spatiotemporal/cells.csv")
    assert "5 of the 50 draws" in trace.derive("abundance", by="region", trend=True).attrs["note"]
    assert "few_stored_draws" in codes(trace.total(cells))
    np.testing.assert_allclose(sums(trace, cells), trace["total_abundance"][0, ::10])
    halves = pd.concat(
        [cells.assign(x=cells["x"] + shift, area=cells["area"] / 2) for shift in (-0.25, 0.25)]
    )
    np.testing.assert_allclose(
        sums(trace, halves.drop(columns="cell"), by="region"), trace["region_abundance"][0, ::10]
    )
    assert "times the fitted cell" in refusal(trace, halves.drop(columns="area"))


@needs_shared
def test_the_swiss_great_tits(fit):
    trace = fit(SHARED / "hard/great_tit/zip.yaml", sampling__chains=1, sampling__draws=500)
    swiss = pd.read_csv(SHARED / "hard/great_tit/switzerland.csv").query("elevation <= 2250 and water <= 50")
    assert trace.total(swiss)["q50"][0] == pytest.approx(613_000, rel=0.025)


@needs_shared
def test_the_scrub_jays_give_an_island_total(fit):
    """unmarked's estimates, put into the formula by hand."""
    island, folder = pd.read_csv(CASES / "scrub_jay/island.csv"), CASES / "scrub_jay"
    coefficients = json.loads((folder / "mle.json").read_text())["variables"]["abundance_coef"]
    terms = [np.ones(len(island)), island["chaparral"], island["chaparral"] ** 2, island["elevation"]]
    trace = fit(folder / "config.yaml", sampling__chains=1, sampling__draws=500)
    by_hand = island["area"] @ np.exp(np.dot(coefficients, terms))
    assert trace.total(folder / "island.csv")["q50"][0] == pytest.approx(by_hand, rel=0.08)
