"""Published values, reference posteriors, local maxima, checks of fit, and rates that cannot be separated."""

import json

import numpy as np
import pandas as pd
import pytest
from calibrations.captures import CONFIGS
from scipy import optimize
from support import CASES, EXAMPLES, assert_matches_reference, model_of, needs_shared

import mcmc_engine
from mcmc_engine.inference.calibration import calibration_ranks, uniformity
from mcmc_engine.inference.target import Target

SHORT = {"chains": 2, "warmup": 300, "draws": 200, "seed": 1}


@needs_shared
@pytest.mark.parametrize("case", ["dipper", "three_sites", "cottontail"])
def test_a_case_matches_its_references(case, tmp_path):
    assert_matches_reference(case, tmp_path)
    reference, fit = (
        json.loads((CASES / case / "mle.json").read_text()),
        mcmc_engine.fit_mle(CASES / case / "config.yaml"),
    )
    assert fit.log_likelihood == pytest.approx(reference["log_likelihood"], abs=1e-4)
    for name, values in reference["variables"].items():
        np.testing.assert_allclose(fit.estimates["estimate"].filter(like=name), values, atol=1e-4)


@needs_shared
def test_the_dippers_give_the_published_figures():
    config = {"model": "cjs", "data": {"histories": str(CASES / "dipper/histories.csv")}}
    fit = mcmc_engine.fit_mle(config)
    assert -2 * fit.log_likelihood == pytest.approx(666.84, abs=0.005)
    np.testing.assert_allclose(1 / (1 + np.exp(-fit.estimates["estimate"])), [0.560, 0.903], atol=5e-4)
    by_period = mcmc_engine.fit_mle(
        config | {"formulas": {"survival": "~ 0 + period", "recapture": "~ 0 + period"}}
    )
    assert by_period.rank == 11 and len(by_period.redundant) == 2


def going_round(states):
    """Most animals move on each period, and few are caught but in periods a whole round apart."""
    rng, size, periods = np.random.default_rng(1), len(states), 3 * len(states) + 1
    is_main = np.arange(periods) % size == 0
    state, alive = rng.integers(size, size=600), np.ones(600, bool)
    marks = [np.array(list(states))[state]]
    for t in range(1, periods):
        alive &= rng.random(600) < 0.9
        state = (state + (rng.random(600) < 0.92)) % size
        caught = alive & (rng.random(600) < (0.7 if is_main[t] else 0.01))
        marks.append(np.where(caught, np.array(list(states))[state], "0"))
    tables = {
        "histories": pd.DataFrame({"history": ["".join(row) for row in zip(*marks)]}),
        "periods": pd.DataFrame({"period": range(periods), "main": 1 * is_main}),
    }
    return {
        "model": "cjs",
        "data": tables,
        "formulas": {"recapture": "~ main"},
        "options": {"states": list(states)},
    }


@pytest.mark.parametrize("states", ["AB", "ABC"])
def test_the_search_finds_the_better_of_two_maxima(states, tmp_path):
    config = going_round(states) | {"sampling": SHORT}
    target = Target(model_of(config), with_prior=False)

    def minus(position):
        gradient = np.zeros(position.size)
        return -target.density(position, gradient), -gradient

    plain = optimize.minimize(minus, target.position.copy(), jac=True, method="L-BFGS-B")
    starts = np.random.default_rng(2).normal(0, 2, (30, target.position.size))
    best = -min(optimize.minimize(minus, start, jac=True, method="L-BFGS-B").fun for start in starts)
    assert best > -plain.fun + 10, "a plain climb must end on the lesser maximum"
    assert mcmc_engine.fit_mle(config).log_likelihood == pytest.approx(best, abs=0.01)
    trace = mcmc_engine.run(config, tmp_path / "run.h5", quiet=True)
    assert trace["transition"].sel(move="A→B").min() > 0.7


def marked_animals(transients=0.0, trap_happy=0.0):
    rng, first = np.random.default_rng(3), np.arange(1500) % 6
    seen, alive = np.arange(8) == first[:, None], rng.random(first.size) >= transients
    for t in range(1, 8):
        alive &= (t <= first) | (rng.random(first.size) < 0.8)
        seen[:, t] |= alive & (t > first) & (rng.random(first.size) < 0.35 + trap_happy * seen[:, t - 1])
    return pd.DataFrame({"history": ["".join(row) for row in seen.astype(int).astype(str)]})


def misfits(folder, model, histories, **formulas):
    config = {"model": model, "data": {"histories": histories}, "formulas": formulas, "sampling": SHORT}
    table = mcmc_engine.run(config, folder / "run.h5", quiet=True, overwrite=True).goodness_of_fit(400)
    return set(table.index[table["p_value"] < 0.025])


def test_the_checks_tell_transients_from_trap_response(tmp_path):
    assert misfits(tmp_path, "cjs", marked_animals()) == set()
    assert misfits(tmp_path, "cjs", marked_animals(transients=0.4)) - {"m-array"} == {"transients"}
    assert misfits(tmp_path, "cjs", marked_animals(transients=0.4), survival="~ since_marking_class") == set()
    assert "trap response" in misfits(tmp_path, "cjs", marked_animals(trap_happy=0.35))


def test_the_checks_of_a_closed_population_find_differences_between_animals(tmp_path):
    rng = np.random.default_rng(4)
    seen = rng.logistic(size=(400, 8)) < rng.normal(-1, 1.2, (400, 1))
    table = pd.DataFrame(
        {"history": ["".join(row) for row in seen[seen.any(axis=1)].astype(int).astype(str)]}
    )
    assert "frequencies of capture" in misfits(tmp_path, "closed_captures", table)
    assert misfits(tmp_path, "closed_captures", table, detection="~ (1 | animal)") == set()


BY_PERIOD = {"formulas.survival": "~ period"}


@pytest.mark.parametrize(
    ("example", "settings", "expected"),
    [
        ("cjs/config", BY_PERIOD, []),
        ("cjs/multistate", {}, []),
        ("cjs/recoveries", {}, []),
        (
            "cjs/config",
            BY_PERIOD | {"formulas.recapture": "~ period"},
            ["survival[2023→2024]", "recapture[2024]"],
        ),
        ("cjs/config", BY_PERIOD | {"formulas.recapture": "~ (1 | period)"}, []),
        (
            "jolly_seber/config",
            BY_PERIOD | {"formulas.detection": "~ period"},
            ["survival[2023→2024]", "detection[2017]", "detection[2024]"],
        ),
        (
            "closed_captures/config",
            {"formulas.detection": "~ occasion * recaptured"},
            [f"detection[{occasion}]" for occasion in range(1, 8)],
        ),
    ],
)
def test_the_rates_that_cannot_be_separated_are_the_known_ones(example, settings, expected):
    assert model_of(EXAMPLES / f"{example}.yaml", settings).not_separable == expected


@pytest.mark.parametrize(
    "name", ["live and dead", "jolly_seber with a covariate", "closed, with a random effect"]
)
def test_ranks_are_uniform(name):
    assert uniformity(calibration_ranks(CONFIGS[name](), 40, spacing=3, warmup=200)).min() > 0.001


def test_the_odds_of_a_move_are_never_shown_as_its_probability():
    fit = mcmc_engine.fit_mle(going_round("ABC"))
    odds = fit.rates().query("rate == 'transition_odds'")["estimate"].to_numpy()[:2]
    shown = fit.abundance()["estimate"]
    assert "transition" not in set(fit.rates()["rate"])
    np.testing.assert_allclose(
        shown.filter(like="transition[A→"), np.append(1, odds) / (1 + odds.sum()), rtol=1e-3
    )
