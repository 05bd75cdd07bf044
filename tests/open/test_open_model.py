import json

import numpy as np
import pandas as pd
import pytest
from calibrations.open import CONFIGS
from open import dense
from open.studies import changed, log_likelihood, refusal, values_of
from scipy import special, stats
from support import CASES, model_of, needs_shared

from mcmc_engine.inference.calibration import gradient_error, with_tables
from mcmc_engine.inference.target import Target
from mcmc_engine.models.loading import build_model

COEFFICIENTS = {"abundance_coef": 1.2, "survival_coef": 0.5, "recruitment_coef": 0.1, "detection_coef": 0.2}


def study(periods=(1, 2, 4), **more):
    rows = [(site, period, visit) for site in ("007", "7") for period in periods for visit in (1, 2)]
    counts = pd.DataFrame(rows, columns=["site", "period", "visit"])
    counts["count"] = np.resize([2, 1, 0, 3, 4, np.nan, 1, 1, 5, 2, 0, 0], len(rows))
    tables = {
        name: pd.DataFrame(more.pop(name)) for name in ("periods_", "sites", "site_periods") if name in more
    }
    data = {"counts": counts} | {name.rstrip("_"): table for name, table in tables.items()}
    return {"model": "open_nmixture", "data": data, **more}


def by_dense(config, periods, step):
    """step(site, period left) is a transition matrix."""
    counts, total = config["data"]["counts"].dropna(), 0.0
    for site, rows in counts.groupby("site"):
        own = periods[site] if isinstance(periods, dict) else periods
        visits = [[(y, special.expit(0.2)) for y in rows["count"][rows.period == period]] for period in own]
        start = stats.poisson.pmf(np.arange(50), np.exp(1.2))
        total += dense.smooth(start, [step(site, period) for period in own[:-1]], visits)[0]
    return total


def constant(logit=0.5):
    return dense.transition(50, special.expit(logit), lambda m: np.exp(0.1) + 0 * m)


@needs_shared
@pytest.mark.parametrize("dynamics", ["constant", "autoreg", "notrend", "trend", "ricker", "gompertz"])
def test_log_likelihood_is_unmarkeds(dynamics):
    theirs = json.loads((CASES / "warbler_open/unmarked.json").read_text())
    counts = pd.read_csv(CASES / "warbler_open/counts.csv").query("period >= 2006")
    rates = theirs["dynamics"][{"autoreg": "autoregressive", "notrend": "no_trend"}.get(dynamics, dynamics)]
    model = model_of(
        {
            "model": "open_nmixture",
            "data": {"counts": counts, "sites": str(CASES / "warbler_open/sites.csv")},
            "formulas": theirs["formulas"] | ({"immigration": "~ 1"} if "immigration_coef" in rates else {}),
            "options": {"dynamics": dynamics, "mixture": "P"},
        }
    )
    assert log_likelihood(model, **theirs, **rates) == pytest.approx(rates["log_likelihood"], abs=1e-6)


def test_a_skipped_period_takes_its_step_and_a_step_reads_the_period_that_it_leaves():
    snow = {(site, period): period - 0.3 * len(site) for site in ("007", "7") for period in (1, 2, 3)}
    table = [{"site": site, "period": period, "snow": value} for (site, period), value in snow.items()]
    config = study(site_periods=table, formulas={"survival": "~ snow"})
    expected = by_dense(config, [1, 2, 3, 4], lambda *unit: constant(0.5 - 0.4 * snow[unit]))
    model = model_of(config)
    assert log_likelihood(model, **COEFFICIENTS | {"survival_coef": [0.5, -0.4]}) == pytest.approx(expected)
    assert "reads the covariates of the period that it leaves" in " ".join(model.describe())


@pytest.mark.parametrize("dynamics", ["autoregressive", "ricker", "gompertz"])
def test_every_rate_of_a_step_takes_covariates(dynamics):
    snow = {(site, period): period / 2 - 0.3 * len(site) for site in ("007", "7") for period in (1, 2, 3)}
    table = [{"site": site, "period": period, "snow": value} for (site, period), value in snow.items()]
    rates = ("survival", "recruitment") if dynamics == "autoregressive" else ("capacity", "growth")
    slopes = dict(zip((*rates, "immigration"), ([1.0, 0.4], [-1.0, 0.3], [-0.5, -0.6])))

    def step(*unit):
        first, gain, inflow = (np.exp(a + b * snow[unit]) for a, b in slopes.values())
        if dynamics == "autoregressive":
            return dense.transition(50, first / (1 + first), lambda m: gain * m + inflow)
        f = np.log1p if dynamics == "gompertz" else np.positive
        return dense.transition(50, 0, lambda m: m * np.exp(gain * (1 - f(m) / f(first))) + inflow)

    config = study(site_periods=table, formulas=dict.fromkeys(slopes, "~ snow"))
    model = model_of(config | {"options": {"dynamics": dynamics}})
    found = log_likelihood(model, **COEFFICIENTS | {f"{rate}_coef": x for rate, x in slopes.items()})
    assert found == pytest.approx(by_dense(config, [1, 2, 3, 4], step))
    assert gradient_error(model) < 1e-3


def test_a_site_never_visited_adds_nothing_to_the_likelihood_and_its_mean_to_the_total():
    model = model_of(study(sites={"site": ["007", "7", "unseen"], "area": 1}))
    assert log_likelihood(model, **COEFFICIENTS) == pytest.approx(
        by_dense(study(), [1, 2, 3, 4], lambda *_: constant())
    )
    target, rng = Target(model), np.random.default_rng(1)
    target.values[:] = values_of(model, **COEFFICIENTS)
    draws = [target.draw_states(rng) for _ in range(2000)]
    unseen = model.variables[1].dimensions["site"].index("unseen")
    stay = special.expit(0.5) ** np.arange(4)
    expected = np.exp(1.2) * stay + np.exp(0.1) * (1 - stay) / (1 - stay[1])
    assert np.mean([draw["abundance"][unseen] for draw in draws], axis=0) == pytest.approx(expected, abs=0.15)
    assert all((draw["abundance"].sum(axis=0) == draw["total_abundance"]).all() for draw in draws)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("NB", "negative_binomial"), ("ZIP", "zero_inflated_poisson"), ("P", "poisson")]
)
def test_unmarkeds_names_of_the_mixtures(theirs, ours):
    assert model_of(study(options={"mixture": theirs})).options.mixture == ours


@pytest.mark.parametrize("dynamics", ["constant", "no_trend"])
def test_dated_periods_equal_the_steps_between_them(dynamics):
    options = {"dynamics": dynamics}
    dated = study("acb", periods_={"period": list("abc"), "time": [7, 10, 8]}, options=options)
    expected = log_likelihood(model_of(study(options=options)), **COEFFICIENTS)
    assert log_likelihood(model_of(dated), **COEFFICIENTS) == pytest.approx(expected)


def test_dates_give_rates_per_year():
    dates = {"period": [1, 2, 4], "date": ["2019-01-01", "2023-01-01", "2023-07-02"]}
    config = study(periods_=dates, options={"dynamics": "trend"})
    gaps = {1: 4.0, 2: 182 / 365.25}
    expected = by_dense(
        config, [1, 2, 4], lambda _, t: dense.transition(50, 0, lambda m: m * np.exp(-0.1 * gaps[t]))
    )
    assert log_likelihood(model_of(config), **COEFFICIENTS, growth_coef=-0.1) == pytest.approx(expected)


def test_sites_form_and_dissolve():
    config = study(sites={"site": ["007", "7"], "first_period": [2, None], "last_period": [None, 2]})
    assert "outside the site's first_period" in refusal(config)
    config["data"]["counts"] = config["data"]["counts"][2:10]
    model = model_of(config)
    expected = by_dense(config, {"007": [2, 3, 4], "7": [1, 2]}, lambda *_: constant())
    assert log_likelihood(model, **COEFFICIENTS) == pytest.approx(expected)
    drawn = Target(model).draw_states(np.random.default_rng(1))["abundance"]
    assert drawn[0, 0] == drawn[1, 2:].sum() == 0 < drawn[0, 1]


def test_row_order_does_not_matter_and_ten_follows_nine():
    config = study((9, 10, 12))
    model = model_of(config)
    config["data"]["counts"] = config["data"]["counts"].sample(frac=1, random_state=1)
    assert log_likelihood(model_of(config), **COEFFICIENTS) == log_likelihood(model, **COEFFICIENTS)
    assert model.variables[1].dimensions == {"site": ["007", "7"], "period": ["9", "10", "11", "12"]}


def test_a_forecast_follows_future_covariates():
    config = study(
        periods_={"period": range(1, 6), "snow": [0, 1, 0, 9, -9]}, formulas={"survival": "~ snow"}
    )
    model = model_of(config | {"options": {"forecast": 2}})
    target, rng = Target(model), np.random.default_rng(1)
    target.values[:] = values_of(model, **COEFFICIENTS | {"survival_coef": [0, -5]})
    for _ in range(20):
        drawn = target.draw_states(rng)
        assert not drawn["survivors"][:, -2].any()
        assert (drawn["survivors"][:, -1] == drawn["abundance"][:, -2]).all()
        assert (drawn["survivors"] + drawn["recruits"] == drawn["abundance"][:, 1:]).all()
        assert (drawn["abundance"].sum(axis=0) == drawn["total_abundance"]).all()
    assert 'no row to give "snow"' in refusal(config | {"options": {"forecast": 3}})


@pytest.mark.parametrize("name", CONFIGS)
def test_simulated_tables_are_readable_and_the_gradient_is_right(name):
    template, rng = model_of(CONFIGS[name]()), np.random.default_rng(2)
    simulation = template.simulate(template.parameters.values_from(template.draw_prior(rng)), rng)
    model = build_model(with_tables(template.study, simulation.tables))
    assert model.parameters.prior_texts() == template.parameters.prior_texts()
    assert gradient_error(model, points=2, spread=0.1) < 1e-3


@pytest.mark.parametrize("dynamics", ["no_trend", "trend"])
def test_gradient_over_uneven_steps(dynamics):
    config = study(periods_={"period": [1, 2, 4], "time": [0, 0.3, 2.9]}, options={"dynamics": dynamics})
    assert gradient_error(model_of(config)) < 1e-3


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (changed(study(), "counts", 1, visit=1), "rows 1, 2"),
        (changed(study(), "counts", 3, count=-1), "row 4"),
        (study((1,)), "Use the model nmixture"),
        (study((1, 2, 2019)), "after 2 comes 2019"),
        (study(("1", "01", "2")), "are one number"),
        (study(sites={"site": ["7"]}), '"007" is not in'),
        (study(sites={"site": ["7", "007"], "first_period": [1, 9]}), 'row 2, column "first_period"'),
        (study(sites={"site": ["7", "007"], "first_period": [1, 4], "last_period": [4, 2]}), "comes before"),
        (study(periods_={"period": [1, 2]}), '"4" is not in'),
        (study(periods_={"period": [1, 2, 4], "time": [1, 2, 2]}), "two periods have one time"),
        (study(periods_={"period": [1, 2, 4], "time": [1, 2, 3]}, options={"forecast": 1}), "needs 1 more"),
        (
            study(periods_={"period": [1, 2, 4], "time": [1, 2, 4]}, options={"dynamics": "ricker"}),
            '"ricker" has no form for steps',
        ),
        (study(formulas={"immigration": "~ 1"}), "plays no part"),
    ],
)
def test_bad_input_is_explained(config, message):
    assert message in refusal(config)


def test_a_level_that_only_the_last_period_has_gets_no_survival_coefficient():
    config = study((1, 2, 3), formulas={"survival": "~ weather"})
    config["data"]["counts"]["weather"] = config["data"]["counts"].period.map({1: "dry", 2: "wet", 3: "icy"})
    assert model_of(config).parameters.rates["survival"].design.names == ["Intercept", "weather[wet]"]


def test_uneven_labels_without_times_get_a_caution():
    for periods, cautions in (
        ((1, 1.5, 4), 1),
        (("2019-05-01", "2020-05-03", "2022-05-01"), 1),
        ((1, 2, 4), 0),
    ):
        assert sum("unevenly" in text for text in model_of(study(periods)).study.cautions) == cautions
