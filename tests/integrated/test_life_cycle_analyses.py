"""Sensitivities, the LTRE and scenarios, against what can be worked out by hand."""

import re

import numpy as np
import pandas as pd
import pytest
from calibrations.integrated import study
from calibrations.life_cycle import flows
from scipy import stats

import mcmc_engine
from mcmc_engine import InputError, cli

SAMPLING = {"chains": 1, "warmup": 200, "draws": 3000, "seed": 1}
YOUNG, ADULT = 0.5, 0.7


def fitted(folder, counts, food, productivity, **priors):
    """Two stages with a known survival, and productivity exp(food)."""
    cycle = {
        "stages": ["young", "adult"],
        "moves": flows("chance", ("young", "adult", "survival[0]"), ("adult", "adult", "survival[1]")),
        "births": flows("mean", ("adult", "young", "productivity")),
        "counted": ["adult"],
    }
    config = {
        "model": "integrated",
        "data": {
            "counts": pd.DataFrame({"year": range(len(counts)), "count": counts}),
            "years": pd.DataFrame({"year": range(len(food)), "food": food}),
        },
        "formulas": {"survival": "~ 0 + age", "productivity": productivity},
        "options": {"life_cycle": cycle},
        "priors": {"survival_coef": [f"fixed({stats.logistic.ppf(s)})" for s in (YOUNG, ADULT)], **priors},
        "sampling": SAMPLING,
    }
    return mcmc_engine.run(config, folder / "run.h5", quiet=True)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """So many animals that chance plays no part. With the trace come productivity and the stages."""
    born, stages = np.array([0.5, 0.8, 0.6, 0.7, 0.55, 0.75, 0.65]), [np.array([6e6, 1e7])]
    for rate in born:
        stages.append(np.array([[0, rate], [YOUNG, ADULT]]) @ stages[-1])
    counts = np.round(stages)[:, 1]
    trace = fitted(
        tmp_path_factory.mktemp("large"),
        counts,
        np.log(born),
        "~ 0 + food",
        productivity_coef="fixed(1)",
        initial_rate="lognormal(16, 1)",
    )
    return trace, born, np.array(stages)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    priors = {"productivity_coef": "fixed(-0.6)", "productivity_sd": "fixed(0.5)"}
    return fitted(tmp_path_factory.mktemp("small"), [14, 12, 13, 10, 11], [0], "~ (1 | year)", **priors)


def medians(table, quantity):
    return table[table["quantity"] == quantity].set_index("of")["q50"]


def test_sensitivities_equal_those_of_the_quadratic(large):
    def growth(young, adult, born):
        return (adult + np.sqrt(adult**2 + 4 * young * born)) / 2

    table, rates = large[0].sensitivities(), np.array([YOUNG, ADULT, large[1].mean()])
    slopes = [(growth(*rates + step) - growth(*rates - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert medians(table, "growth_rate").item() == pytest.approx(growth(*rates))
    assert medians(table, "sensitivity").to_list() == pytest.approx(slopes)
    assert medians(table, "elasticity").to_list() == pytest.approx(slopes * rates / growth(*rates))
    assert medians(table, "flow_elasticity").sum() == pytest.approx(1)
    assert medians(table, "stable_share")["young"] == pytest.approx(rates[2] / (rates[2] + growth(*rates)))
    worth = medians(table, "reproductive_value")
    assert worth["young"] / worth["adult"] == pytest.approx(YOUNG / growth(*rates))


def test_the_ltre_equals_koons_formula(large):
    trace, born, stages = large
    total = stages.sum(axis=1)
    adults = stages[:-1, 1] / total[:-1]
    slopes = np.array([adults.mean(), ADULT + born.mean() - YOUNG])
    parts = slopes * (np.cov(born, adults) @ slopes)
    table = trace.ltre()
    assert medians(table, "variance").item() == pytest.approx((total[1:] / total[:-1]).var(ddof=1), rel=0.01)
    assert medians(table, "contribution")[["productivity", "stage structure"]].to_list() == pytest.approx(
        parts, rel=0.03
    )
    assert abs(medians(table, "share")["chance and the rest"]) < 0.1


def test_scenarios_follow_the_matrix(large):
    trace, _, stages = large
    actions = {
        "boxes": {"rates": {"productivity": {"times": 1.5}}, "during": 8},
        "wires": {"rates": {"survival[1]": {"odds": 2}}},
        "both ages": {"rates": {"survival": {"plus": 0.4}}},
        "moved": [{"release": {"young": 2e6}, "during": 7}, {"remove": {"adult": 1e6}, "during": [8, 9]}],
        "fed": {"covariates": {"food": [0.5, 0, 0]}},
    }
    result = trace.scenarios({"years": 3, "covariates": {"food": 0}, "scenarios": actions})

    def adults(young=YOUNG, adult=ADULT, born=(1, 1, 1), added=((0, 0),) * 3):
        now = stages[-1]
        for rate, more in zip(born, added):
            now = np.array([[0, rate], [young, adult]]) @ (now + more)
        return now[1]

    expected = [
        adults(),
        adults(born=(1, 1.5, 1)),
        adults(adult=1.4 / 1.7),
        adults(young=0.9, adult=1),
        adults(added=((2e6, 0), (0, -1e6), (0, -1e6))),
        adults(born=(np.exp(0.5), 1, 1)),
    ]
    assert result.table["mean"].to_list() == pytest.approx(expected, rel=1e-3)
    assert any("survival[1] would leave its range in 100%" in note for note in result.notes)


def test_scenarios_are_paired(small):
    actions = {
        "same": {"rates": {"productivity": {"times": 1}}},
        "better": {"rates": {"productivity": {"times": 1.1}}},
    }
    pairs = small.scenarios({"scenarios": actions}).pairs.set_index(["scenario", "against"])
    assert pairs.loc[("same", "no action"), "p_same"] == 1
    assert (
        pairs.loc[("better", "no action"), "p_fewer"]
        == 0
        < 0.6
        < pairs.loc[("better", "no action"), "p_more"]
    )


def test_extinction_risk_equals_that_of_the_branching_process(small):
    steady = {"steady": {"rates": {"productivity": {"variance": 0}}}}
    result = small.scenarios({"years": 30, "threshold": 5, "scenarios": steady})
    young = adult = 0.0  # the chance that one animal's line has ended
    for _ in range(30):
        young, adult = (
            1 - YOUNG + YOUNG * adult,
            (1 - ADULT + ADULT * adult) * np.exp(np.exp(-0.6) * (young - 1)),
        )
    stages = small["stage_abundance"].values[0, :, :, -1]
    risks = result.table.set_index("scenario")
    assert risks.loc["steady", "p_extinct"] == pytest.approx(
        (young ** stages[:, 0] * adult ** stages[:, 1]).mean(), abs=0.03
    )
    assert risks.loc["steady", "sd"] < 0.7 * risks.loc["no action", "sd"]
    assert (risks["p_below_threshold"] > risks["p_extinct"]).all()


def test_no_action_equals_the_forecast_under_density_dependence(tmp_path):
    config = study(density_dependence="productivity", forecast=6) | {"sampling": SAMPLING}
    config["priors"] |= {"productivity_coef": "fixed(1)", "density_coef": "fixed(-1)"}
    trace = mcmc_engine.run(config, tmp_path / "run.h5", quiet=True)
    forecast, row = trace["abundance"].values[0], trace.scenarios({}).table.iloc[0]
    assert [row["mean"], row["sd"]] == pytest.approx(
        [forecast[:, -1].mean(), forecast[:, -1].std()], rel=0.06
    )
    productivity = trace["forecast_rates"].sel(forecast_rate="productivity").values[0]
    assert productivity == pytest.approx(np.exp(1 - (forecast[:, -7:-1] / 20 - 1)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"rates": {"survival[2]": {"times": 2}}}, "Choose from: survival[0], survival[1], productivity"),
        ({"rates": {"productivity": 1.2}}, "this must hold keys"),
        ({"rates": {"productivity": {"odds": 2}}}, "has no odds"),
        ({"rates": {"survival": {"set": 1.2}}}, "from 0 to 1"),
        ({"rates": {"survival": {"variance": 2}}}, "has no random effects"),
        ({"release": {"adults": 2}}, 'Did you mean "adult"?'),
        ({"release": {"adult": 2.5}}, "whole number"),
        ({"release": {"adult": 2}, "during": [2030, 2031]}, "from 4 to 13"),
        ({"relase": {"adult": 2}}, 'Did you mean "release"?'),
        (None, "must change something"),
    ],
)
def test_a_bad_scenario_is_refused(small, action, message):
    with pytest.raises(InputError, match=re.escape(message)):
        small.scenarios({"scenarios": {"a": action}})


def test_covariates_of_some_years_leave_the_others_to_the_table(tmp_path):
    priors = {"productivity_coef": "fixed(1)", "initial_rate": "lognormal(16, 1)"}
    trace = fitted(tmp_path, [1e7, 1e7], np.log([0.6] * 4), "~ 0 + food", **priors)
    table = trace.scenarios(
        {"years": 3, "scenarios": {"fed": {"covariates": {"food": 0}, "during": 2}}}
    ).table
    assert table["mean"][1] - table["mean"][0] == pytest.approx(1e7 * 0.4 * YOUNG, rel=0.01)


def test_a_scenario_needs_the_coming_covariates(large):
    with pytest.raises(InputError, match="productivity cannot be projected"):
        large[0].scenarios({})


def test_commands_and_report(small, tmp_path, capsys):
    actions, page = tmp_path / "actions.yaml", tmp_path / "page.html"
    actions.write_text("scenarios:\n  <b>$more$: {release: {adult: 2}}\n")
    for words in (
        ["sensitivities"],
        ["ltre"],
        ["scenarios", str(actions), "-o", str(tmp_path / "years.csv")],
    ):
        assert cli.execute([words[0], str(small.path), *words[1:]]) == 0
    assert "p_extinct" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "years.csv")) == 22
    assert cli.execute(["scenarios", str(small.path), str(actions), "--report", str(page)]) == 0
    text = page.read_text(encoding="utf-8")
    assert all(
        words in text
        for words in ("The life cycle", "transient LTRE", "One against another", "&lt;b&gt;$more$")
    )
